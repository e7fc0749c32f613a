"""Noticing vLLM's `--max-num-seqs`, which it does not publish, from how its queue behaves."""

import math
from collections import deque
from collections.abc import Sequence
from statistics import median_low

from edge_node.engines.vllm.metrics import Rank

_SIGHTINGS = 4
# The metrics leave out the requests that ended in the last step, so a full engine may show a few less.
_JUST_ENDED_SHARE = 1 / 32
_LEAST_FREE_SHARE = 0.1
FIRST_LIFETIME_S, _LONGEST_LIFETIME_S = 60.0, 960.0


class SequenceLimit:
    """A rank is at its limit if requests wait though its cache has room, and those that start only take
    the places of those that end. The limit is then the most that a rank has ever run.

    A guess expires, since a controller that obeys it would never show it to be too low. One that is found
    again lasts twice as long.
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
        elif prompt_tokens != self._prompt_tokens:  # Else the queue may be waiting for one long prefill.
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
    """Room is enough for two more sequences of the size of those that run."""
    if not (rank.waiting and rank.running):
        return False
    return 1 - rank.kv_usage >= max(_LEAST_FREE_SHARE, 2 * rank.kv_usage / rank.running)
