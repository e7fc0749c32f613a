"""How far each running job has come. A stream shows it; for a whole answer the latency model tells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from edge_node.latency.correction import Correction, Sample
from edge_node.serving.job import Job
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.shape import shape_of, uniform_shape

# An answer's tokens per event fade over some 20 later ones.
_MEMORY = 0.95


def prefill_s(latency: PaperLatency | LatencyProfile, jobs: Sequence[Job], *, cached: bool = True) -> float:
    """The engine's time for these jobs' prompts, without the fixed cost of a call."""
    if isinstance(latency, PaperLatency):
        return latency.prefill_s(shape_of((prompt, 1) for job in jobs for prompt in job.prompt_tokens))
    return sum(latency.prompt_s(p, p * job.cached_share * cached) for job in jobs for p in job.prompt_tokens)


@dataclass(slots=True)
class _Start:
    """A job's prefill, and the estimator's two counters as its decoding starts."""

    queued_s: float
    prefill_s: float
    decoding_s: float
    steps: float
    may_have_queued: bool = False


class ProgressEstimator:
    """Models the engine as the simulator does: prefills go in turn, and stall the decoding."""

    def __init__(self, correction: Correction, clock: Callable[[], float]) -> None:
        self._correction, self._clock = correction, clock
        self._starts: dict[Job, _Start] = {}
        self._advanced_at_s = self._stalled_until_s = self._last_left_at_s = clock()
        # The time spent decoding so far, and the steps that the base model would have taken in it.
        self._decoding_s = self._steps = 0.0
        self._streamed_tokens = self._streamed_events = 1.0

    @property
    def longest_stall_s(self) -> float | None:
        """How long the engine may go without a token, or None if it is idle.

        That is a prefill of all that it holds, with no cache hit, and never faster than the base model.
        """
        if not self._starts:
            return None
        uncached_s = prefill_s(self._correction.base, list(self._starts), cached=False)
        return uncached_s * max(self._correction.prefill_slowdown, 1.0)

    def join(self, job: Job) -> None:
        now_s = self.advance()
        own_s = prefill_s(self._correction.base, [job]) * self._correction.prefill_slowdown
        queued_s = max(self._stalled_until_s - now_s, 0.0)
        job.prefilled_at_s = self._stalled_until_s = now_s + queued_s + own_s
        self._starts[job] = _Start(queued_s, own_s, self._decoding_s, self._steps)

    def first_token(self, job: Job) -> None:
        """A stream has begun."""
        start, due_s = self._starts[job], job.prefilled_at_s
        job.first_token_at_s = self._end_prefill(job)
        start.decoding_s, start.steps = self._decoding_s, self._steps
        start.may_have_queued = self._last_left_at_s > due_s

    def finish(self, job: Job) -> Sample:
        """What the job's time teaches. Its own prefill is left out, as its cache hits may be unknown yet."""
        now_s, start = self.advance(), self._starts[job]
        decoding_s, steps = self._decoding_s - start.decoding_s, self._steps - start.steps
        if job.events:
            self._streamed_tokens = _MEMORY * self._streamed_tokens + job.output_tokens * len(
                job.prompt_tokens
            )
            self._streamed_events = _MEMORY * self._streamed_events + job.events
        step_s = decoding_s / steps if steps else self._step_s()
        return Sample(
            ended_at_s=now_s,
            elapsed_s=now_s - job.started_at_s,
            prefill_s=start.queued_s / self._correction.prefill_slowdown,
            decode_s=job.decode_steps * step_s,
            stalls_s=max(now_s - job.prefilled_at_s - decoding_s, 0.0),
            first_token_s=job.prefilled_at_s - job.started_at_s if job.events else None,
            may_have_queued=start.may_have_queued,
            step_s=step_s,
        )

    def leave(self, job: Job) -> None:
        if job in self._starts:
            self._last_left_at_s = self._end_prefill(job)
            del self._starts[job]

    def generated_tokens(self, job: Job) -> int:
        """As of the last `advance`. A request that still runs has at least one token to come."""
        if (start := self._starts.get(job)) is None:
            return job.output_tokens if job.ready_at_s else 0
        if job.events:
            tokens = job.events * self._streamed_tokens / self._streamed_events / len(job.prompt_tokens)
        elif job.streamed or self._advanced_at_s <= job.prefilled_at_s:
            return 0
        else:
            tokens = 1 + (self._steps - start.steps) / self._correction.decode_slowdown
        return max(min(int(tokens), job.admission.max_output_tokens - 1), 1)

    def prefill_left(self, job: Job) -> float:
        """The share of its prefill that is still to come, as of the last `advance`."""
        if (start := self._starts.get(job)) is None:
            return 0.0 if job.ready_at_s else 1.0
        left_s = job.prefilled_at_s - self._advanced_at_s
        return min(left_s / start.prefill_s, 1.0) if left_s > 0 and start.prefill_s else 0.0

    def advance(self) -> float:
        """Move to the present, and return it."""
        now_s = self._clock()
        decoding_s = now_s - max(self._advanced_at_s, self._stalled_until_s)
        self._advanced_at_s = now_s
        if self._starts and decoding_s > 0:
            self._steps += decoding_s / self._step_s()
            self._decoding_s += decoding_s
        return now_s

    def _end_prefill(self, job: Job) -> float:
        """If that comes sooner than predicted, so does the end of the stall."""
        now_s = self.advance()
        self._stalled_until_s -= self.prefill_left(job) * self._starts[job].prefill_s
        if not job.events:
            job.prefilled_at_s = now_s
        return now_s

    def _step_s(self) -> float:
        sequences = tokens = 0
        for job in self._starts:
            sequences += len(job.prompt_tokens)
            tokens += sum(job.prompt_tokens) + self.generated_tokens(job) * len(job.prompt_tokens)
        return self._correction.base.decode_s(uniform_shape(sequences, tokens / sequences, 2.0))
