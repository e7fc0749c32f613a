"""How many sequences an engine takes at once, learned from its refusals with 429 or 503."""

import math

FIRST_HOLD_S, _LONGEST_HOLD_S = 1.0, 64.0
_MOST_DOUBLINGS = 10


class RequestLimit:
    """A limit holds for the engine's `Retry-After`, or a second. Then it rises ever faster, since the engine
    may have been short of something else. Whenever the same limit is found again, it holds twice as long.

    A limit of 0 is a pause.
    """

    def __init__(self) -> None:
        self._limit, self._hold_s, self._until_s = 0, FIRST_HOLD_S, -math.inf
        self._earlier = self._limit, self._hold_s

    def refused(self, limit: int, retry_after_s: float, now_s: float) -> None:
        """The engine has refused to have more than `limit` sequences."""
        if now_s >= self._until_s:  # The refusals of one burst count as one.
            self._earlier = self._limit, self._hold_s
        earlier_limit, earlier_hold_s = self._earlier
        self._hold_s = (
            min(2 * earlier_hold_s, _LONGEST_HOLD_S) if limit == earlier_limit > 0 else FIRST_HOLD_S
        )
        self._limit, self._until_s = limit, now_s + min(max(self._hold_s, retry_after_s), _LONGEST_HOLD_S)

    def paused_s(self, now_s: float) -> float:
        """For how much longer the engine should get nothing."""
        return 0.0 if self._limit else max(self._until_s - now_s, 0.0)

    def sequences(self, now_s: float) -> int | None:
        """The most to send it, once any pause is over. None if it has refused nothing lately."""
        if now_s < self._until_s:
            return max(self._limit, 1)
        doublings = (now_s - self._until_s) / FIRST_HOLD_S
        return self._limit + (1 << int(doublings)) if doublings < _MOST_DOUBLINGS else None
