"""Load shedding: just after a request was rejected for lack of room, those as large are rejected at once.

That spares their users the wait, and the engines the counting of their prompts.
"""

from collections import deque
from collections.abc import Callable
from operator import le

from tpmppo.model.spec import Spec

REMEMBERED_S = 1.0
_REMEMBERED = 64
_EARLY_SHARE = 0.5  # Of the time for which the request could have waited.


class LoadShedder:
    """It sheds only while `holding()` says that other requests are held, so it leaves no node idle.

    Each method takes a spec with estimated sizes, and the prompt tokens that no node has cached.
    """

    def __init__(self, clock: Callable[[], float], holding: Callable[[], bool]) -> None:
        self._clock, self._holding = clock, holding
        self._rejected: deque[tuple[float, Spec, int]] = deque(maxlen=_REMEMBERED)

    def rejected(self, spec: Spec, uncached_tokens: int, waited_s: float) -> None:
        """The scheduler had no capacity for it. Only an early rejection shows overload, and not a burst."""
        if not spec.patient and waited_s < _EARLY_SHARE * spec.longest_wait_s:
            self._rejected.append((self._clock(), spec, uncached_tokens))

    def placed(self, spec: Spec, uncached_tokens: int) -> None:
        """There is room again for requests up to this size."""
        for each in [each for each in self._rejected if _needs_at_least(spec, uncached_tokens, *each[1:])]:
            self._rejected.remove(each)

    def sheds(self, spec: Spec, uncached_tokens: int) -> bool:
        while self._rejected and self._clock() - self._rejected[0][0] > REMEMBERED_S:
            self._rejected.popleft()
        return self._holding() and any(
            _needs_at_least(spec, uncached_tokens, *each[1:]) for each in self._rejected
        )


def _needs_at_least(spec: Spec, uncached_tokens: int, other: Spec, other_uncached_tokens: int) -> bool:
    """Only a tenant's own requests are compared, if they are for one model and have as many sequences."""
    return (
        (spec.tenant, spec.model, len(spec.prompt_tokens))
        == (other.tenant, other.model, len(other.prompt_tokens))
        and spec.priority <= other.priority
        and spec.patient == other.patient
        and sum(spec.prompt_tokens) >= sum(other.prompt_tokens)
        and uncached_tokens >= other_uncached_tokens
        and spec.max_output_tokens >= other.max_output_tokens
        and all(map(le, spec.limits, other.limits))
    )
