"""Follows the jobs on an engine, and turns their times into samples that correct its latency model."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from edge_node.latency.correction import Correction, Sample
from edge_node.latency.prefix_hits import PrefixHits
from edge_node.serving.job import Job
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.progress import ProgressEstimator, prefill_s
from tpmppo.model.shape import BatchShape

# The weight that the earlier streams keep in the mean of tokens per event, so it covers about the last 20.
_MEMORY = 0.95
# A sample is dropped if cache hits that are in doubt could change its time by more than this share.
_MOST_DOUBT = 0.1


@dataclass(slots=True)
class _Start:
    """A job's predicted wait for earlier prefills, and the estimator's counters as its decoding began."""

    queued_s: float
    decoding_s: float
    steps: float
    may_have_queued: bool = False


class SpeedObserver:
    """`hit_tokens` is the engine's count of prefix hits so far."""

    def __init__(
        self, latency: PaperLatency | LatencyProfile, hit_tokens: int, clock: Callable[[], float]
    ) -> None:
        self.correction, self.hits = Correction(latency, clock), PrefixHits(hit_tokens)
        self.estimator = ProgressEstimator(latency, clock)
        self._clock, self._last_left_at_s = clock, clock()
        self._starts: dict[Job, _Start] = {}
        self._samples: list[tuple[list[Job], Sample]] = []  # They wait for the next count of prefix hits.
        self._streamed_tokens = self._streamed_events = 1.0

    @property
    def jobs(self) -> Collection[Job]:
        """Those on the engine."""
        return self._starts.keys()

    @property
    def longest_stall_s(self) -> float:
        """How long a healthy engine may go without a token.

        That is the time to prefill all that it holds with no cache hit, at its measured speed or slower.
        """
        uncached_s = prefill_s(self.correction.base, self.estimator.on_engine.values(), cached=False)
        return uncached_s * max(self.correction.prefill_slowdown, 1.0)

    def start(self, job: Job) -> None:
        self.hits.expect(job)
        queued_s = self.estimator.start(job.progress)
        self._starts[job] = _Start(queued_s, self.estimator.decoding_s, self.estimator.steps)

    def first_token(self, job: Job) -> None:
        start, progress = self._starts[job], job.progress
        self.estimator.first_token(progress)
        start.decoding_s, start.steps = self.estimator.decoding_s, self.estimator.steps
        due_at_s = job.arrived_at_s + progress.started_s + start.queued_s + progress.prefill_s
        start.may_have_queued = self._last_left_at_s > due_at_s

    def advance(self) -> None:
        """Bring each job's progress up to date. A stream's tokens follow from its events."""
        self.estimator.advance()
        tokens_per_event = self._streamed_tokens / self._streamed_events
        for job in self._starts:
            if job.events:
                each_tokens = job.events * tokens_per_event / len(job.progress.prompt_tokens)
                job.progress.generated_tokens = min(
                    max(each_tokens, 1.0), job.progress.spec.max_output_tokens
                )

    def finished(self, job: Job) -> None:
        """A job that ran by itself has its answer. Its own prefill is added once its cache hits are known."""
        estimator, progress, start = self.estimator, job.progress, self._starts[job]
        now_s = estimator.advance()
        decoding_s, steps = estimator.decoding_s - start.decoding_s, estimator.steps - start.steps
        step_s = decoding_s / steps if steps else estimator.step_s()
        if job.events:
            tokens = min(job.output_tokens, progress.spec.max_output_tokens) * len(progress.prompt_tokens)
            self._streamed_tokens = _MEMORY * self._streamed_tokens + tokens
            self._streamed_events = _MEMORY * self._streamed_events + job.events
        sample = Sample(
            ended_at_s=now_s,
            elapsed_s=progress.age_s - progress.started_s,
            prefill_s=start.queued_s / self.correction.prefill_slowdown,
            decode_s=job.decode_steps * step_s,
            stalls_s=max(progress.age_s - progress.first_token_s - decoding_s, 0.0),
            first_token_s=progress.first_token_s - progress.started_s if job.events else None,
            may_have_queued=start.may_have_queued,
            step_s=step_s,
        )
        self._samples.append(([job], sample))

    def batch_finished(self, jobs: list[Job], shape: BatchShape[float]) -> None:
        """A static batch has all its answers."""
        now_s, first = self._clock(), jobs[0]
        elapsed_s = now_s - first.arrived_at_s - first.progress.started_s
        self._samples.append((jobs, Sample(now_s, elapsed_s, 0.0, self.correction.base.decode_s(shape))))

    def stop(self, job: Job) -> None:
        """The job leaves the engine, with or without an answer."""
        if self._starts.pop(job, None):
            self.estimator.stop(job.progress)
            self._last_left_at_s = self._clock()

    def check(self, hit_tokens: int | None, asked_at_s: float) -> int:
        """Learn from the samples that this count of prefix hits covers. Returns how many there were."""
        correction, estimator = self.correction, self.estimator
        estimator.advance()
        self.hits.check(hit_tokens, asked_at_s)
        samples = [each for each in self._samples if each[1].ended_at_s <= asked_at_s]
        del self._samples[: len(samples)]
        for jobs, sample in samples:
            prompts = [job.progress for job in jobs]
            doubtful_s = max(map(_doubtful_share, jobs)) * prefill_s(correction.base, prompts, cached=False)
            if doubtful_s <= _MOST_DOUBT * sample.elapsed_s:
                own_s = prefill_s(correction.base, prompts)
                correction.observe(sample._replace(prefill_s=sample.prefill_s + own_s))
        correction.forget_stale(idle=not estimator.requests)
        estimator.prefill_slowdown = correction.prefill_slowdown
        estimator.decode_slowdown = correction.decode_slowdown
        return len(samples)


def _doubtful_share(job: Job) -> float:
    """The choices of one prompt may share its prefill, and no count of hits shows whether they did."""
    prompts = job.progress.prompt_tokens
    return 1.0 if len(set(prompts)) < len(prompts) else job.doubtful_share
