"""A first latency profile from users' own requests, for an engine that has not been idle to be measured."""

from collections import deque
from collections.abc import Callable
from dataclasses import astuple

import numpy as np
from scipy.optimize import nnls

from edge_node.serving.job import Job
from tpmppo.model.latency import LatencyProfile

# A small CPU. Until an engine's speed is known, a node follows its requests' progress by this.
GUESS = LatencyProfile(fixed_s=0.05, prefill_s_per_token=2e-3, step_s=0.05, generated_s_per_token=2.5e-3)
_GUESS_WEIGHT = 0.03  # Of each of the guess's proportions, where one answer has the weight 1.
_FIRST_FIT_ANSWERS = 3  # The fit is made again each time that the answers have doubled,
_MOST_ANSWERS_APART = 256  # or after so many.
_SHORTEST_S = 1e-6


class LiveFit:
    """A request's time is linear in the profile's costs, given what else the engine did meanwhile."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock, self._as_of_s = clock, clock()
        self._sequences, self._sequence_seconds, self._prompt_tokens = 0, 0.0, 0.0
        # For each job: the prompt tokens up to its own that had no token yet, and the two sums as it started.
        self._starts: dict[Job, tuple[float, float, float]] = {}
        self._rows: deque[list[float]] = deque(maxlen=2 * _MOST_ANSWERS_APART)
        self._answers, self._next_fit = 0, _FIRST_FIT_ANSWERS

    def start(self, job: Job) -> None:
        self._count(len(job.lengths))
        self._prompt_tokens += _uncached_tokens(job)
        ahead = [other for other in self._starts if other.progress.streamed and not other.events]
        self._starts[job] = (
            sum(map(_uncached_tokens, (job, *ahead))),
            self._prompt_tokens,
            self._sequence_seconds,
        )

    def stop(self, job: Job) -> LatencyProfile | None:
        """Returns a new profile, if one is due."""
        self._count(-len(job.lengths))
        prefilled_tokens, prompt_tokens, sequence_seconds = self._starts.pop(job)
        progress, steps = job.progress, job.decode_steps
        if job.cold or not job.usage or (elapsed_s := progress.age_s - progress.started_s) < _SHORTEST_S:
            return None
        sequences = (self._sequence_seconds - sequence_seconds) / elapsed_s
        prefill = np.array([1, prefilled_tokens, 0, 0, 0, 0])
        decode = np.array([0, self._prompt_tokens - prompt_tokens, steps, 0, steps * sequences, 0])
        first_token_s = progress.first_token_s - progress.started_s
        if job.events and steps:
            parts = [(prefill, first_token_s), (decode, elapsed_s - first_token_s)]
        else:
            parts = [(prefill + decode, elapsed_s)]
        self._rows.extend((terms / seconds).tolist() for terms, seconds in parts if seconds > _SHORTEST_S)
        self._answers += 1
        if self._answers < self._next_fit:
            return None
        self._next_fit += min(self._answers, _MOST_ANSWERS_APART)
        return self._fit()

    def _fit(self) -> LatencyProfile:
        """Scale the guess, then find a factor for each of its costs, by least squares on relative error."""
        rows, costs = np.array(self._rows), np.array(astuple(GUESS))
        costs /= np.median(rows @ costs)
        terms = np.vstack([rows * costs, _GUESS_WEIGHT * np.eye(len(costs))])
        factors, _ = nnls(terms, np.append(np.ones(len(rows)), np.full(len(costs), _GUESS_WEIGHT)))
        return LatencyProfile(*(np.maximum(factors, _GUESS_WEIGHT) * costs).tolist())

    def _count(self, sequences: int) -> None:
        now_s = self._clock()
        self._sequence_seconds += self._sequences * (now_s - self._as_of_s)
        self._sequences, self._as_of_s = self._sequences + sequences, now_s


def _uncached_tokens(job: Job) -> float:
    return sum(job.progress.prompt_tokens) * (1 - job.progress.cached_share)
