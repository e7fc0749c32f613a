"""Inferring vLLM's `--max-num-seqs`, which it does not publish, from how its queue behaves."""

import math
from collections import deque
from collections.abc import Sequence
from statistics import median_low

from edge_node.engines.vllm.metrics import Rank

_SIGHTINGS = 4  # How many readings must show a queue despite free memory.
# The metrics leave out the requests that ended in the last step, so a full engine may show a few less.
_JUST_ENDED_SHARE = 1 / 32
_LEAST_FREE_SHARE = 0.1
FIRST_LIFETIME_S, _LONGEST_LIFETIME_S = 60.0, 960.0


class SequenceLimit:
    """Guesses that the limit is the most sequences that a rank has ever run, once the rank stays at that
    number while requests wait and its cache has room.

    A guess expires, because a controller that obeys it would never find out that it is too low. Each time
    that the same limit is found again, it lasts twice as long.
    """

    def __init__(self) -> None:
        self._most_running = self._prompt_tokens = 0
        self._sightings: deque[int] = deque(maxlen=_SIGHTINGS)
        self._lifetime_s, self._expires_s = FIRST_LIFETIME_S, -math.inf

    def observe(self, ranks: Sequence[Rank], now_s: float) -> int | None:
        """The most sequences that all ranks together run at once, or None while that is not known."""
        fullest = max(ranks, key=lambda rank: rank.running)
        if fullest.running > self._most_running:
            self._most_running = fullest.running
            self._lifetime_s, self._expires_s = FIRST_LIFETIME_S, -math.inf

        prompt_tokens = sum(rank.prompt_tokens for rank in ranks)
        if not _queues_despite_room(fullest):
            self._sightings.clear()
        elif prompt_tokens != self._prompt_tokens:  # If not, one long prefill may be blocking the queue.
            self._sightings.append(fullest.running)
        self._prompt_tokens = prompt_tokens

        if now_s >= self._expires_s and self._is_at_a_plateau():
            self._expires_s = now_s + self._lifetime_s
            self._lifetime_s = min(2 * self._lifetime_s, _LONGEST_LIFETIME_S)
        return self._most_running * len(ranks) if now_s < self._expires_s else None

    def _is_at_a_plateau(self) -> bool:
        full = self._most_running * (1 - _JUST_ENDED_SHARE)
        return len(self._sightings) == _SIGHTINGS and median_low(self._sightings) >= full


def _queues_despite_room(rank: Rank) -> bool:
    """Whether requests wait although the cache has room for two more sequences of the mean size."""
    if not (rank.waiting and rank.running):
        return False
    return 1 - rank.kv_usage >= max(_LEAST_FREE_SHARE, 2 * rank.kv_usage / rank.running)
