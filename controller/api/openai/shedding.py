"""Load shedding: just after a request was rejected for lack of room, those as large are rejected at once.

That spares their users the wait, and the engines the counting of their prompts.
"""

from collections import deque
from collections.abc import Callable
from operator import le

from tpmppo.model.spec import Spec

REMEMBERED_S = 1.0
_REMEMBERED = 64


class LoadShedder:
    """It sheds only while `holding()` says that other requests are held, so it leaves no node idle.

    Each method takes a spec with estimated sizes, and the prompt tokens that no node has cached.
    """

    def __init__(self, clock: Callable[[], float], holding: Callable[[], bool]) -> None:
        self._clock, self._holding = clock, holding
        self._rejected: deque[tuple[float, Spec, int]] = deque(maxlen=_REMEMBERED)

    def rejected(self, spec: Spec, uncached_tokens: int) -> None:
        """The scheduler had no capacity for it."""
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
    """Only requests for the same model, with as many sequences, can be compared."""
    return (
        (spec.model, len(spec.prompt_tokens)) == (other.model, len(other.prompt_tokens))
        and sum(spec.prompt_tokens) >= sum(other.prompt_tokens)
        and uncached_tokens >= other_uncached_tokens
        and spec.max_output_tokens >= other.max_output_tokens
        and all(map(le, spec.limits, other.limits))
    )
