"""Load shedding: under overload, a request like one that was just rejected is rejected at once.

That spares its user the wait, and the engines the counting of its prompt.
"""

from collections import deque
from collections.abc import Callable
from operator import le
from typing import NamedTuple

from tpmppo.model.outcome import Limits

REMEMBERED_S = 1.0
_REMEMBERED = 64


class RequestSize(NamedTuple):
    """A request's estimated size. Sizes compare only within a `kind`: a model and a number of sequences."""

    kind: tuple[str | None, int]
    prompt_size: int
    uncached_size: int  # less what some node has cached
    cap: int
    limits: Limits

    def needs_at_least(self, other: "RequestSize") -> bool:
        larger = self.prompt_size >= other.prompt_size and self.cap >= other.cap
        larger &= self.uncached_size >= other.uncached_size
        return larger and all(map(le, self.limits, other.limits)) and self.kind == other.kind


class LoadShedder:
    """Sheds only while `holding()`, when other requests are held. So shedding leaves no node idle."""

    def __init__(self, clock: Callable[[], float], holding: Callable[[], bool]) -> None:
        self._clock, self._holding = clock, holding
        self._rejected: deque[tuple[float, RequestSize]] = deque(maxlen=_REMEMBERED)

    def rejected(self, size: RequestSize) -> None:
        """The scheduler had no capacity for it."""
        self._rejected.append((self._clock(), size))

    def placed(self, size: RequestSize) -> None:
        """There is room again for requests up to this one."""
        kept = [(at_s, other) for at_s, other in self._rejected if not size.needs_at_least(other)]
        self._rejected = deque(kept, maxlen=_REMEMBERED)

    def sheds(self, size: RequestSize) -> bool:
        while self._rejected and self._clock() - self._rejected[0][0] > REMEMBERED_S:
            self._rejected.popleft()
        return self._holding() and any(size.needs_at_least(other) for _, other in self._rejected)
