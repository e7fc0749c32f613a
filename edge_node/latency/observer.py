"""Follows the jobs on an engine, and turns their times into samples that correct its latency model."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from edge_node.latency.correction import Correction, Sample
from edge_node.latency.live_fit import GUESS, LiveFit
from edge_node.latency.prefix_hits import PrefixHits
from edge_node.serving.job import Job
from tpmppo.model.latency import LatencyProfile, PaperLatency, inference_s
from tpmppo.model.progress import ProgressEstimator, prefill_s
from tpmppo.model.shape import BatchShape, shape_of

# The weight that the earlier streams keep in the mean of tokens per event, so it covers about the last 20.
_MEMORY = 0.95
# A sample is dropped if cache hits that are in doubt could change its time by more than this share.
_MOST_DOUBT = 0.1
_LEAST_LOAD_S, _FIRST_LOAD_S = 0.1, 1.0  # The second stands until a load has been timed.


@dataclass(slots=True)
class _Start:
    """A job's predicted wait for earlier prefills, and the estimator's counters as its decoding began."""

    queued_s: float
    decoding_s: float
    steps: float
    correction: Correction  # The one by whose profile its steps are counted.
    may_have_queued: bool = False


class SpeedObserver:
    """`hit_tokens` is the engine's count of prefix hits so far. Without a `latency`, it fits one to the jobs.

    `load_s` is how long the model takes to load whenever it is not `loaded`.
    """

    def __init__(
        self, latency: PaperLatency | LatencyProfile | None, hit_tokens: int, clock: Callable[[], float]
    ) -> None:
        self.correction, self.hits = Correction(latency or GUESS, clock), PrefixHits(hit_tokens)
        self.estimator = ProgressEstimator(latency or GUESS, clock)
        self.loaded, self.load_s = True, _FIRST_LOAD_S
        self._live_fit = None if latency else LiveFit(clock)
        self._clock, self._last_left_at_s = clock, clock()
        self._starts: dict[Job, _Start] = {}
        self._samples: list[tuple[list[Job], Sample]] = []  # They wait for the next count of prefix hits.
        self._streamed_tokens = self._streamed_events = 1.0

    @property
    def jobs(self) -> Collection[Job]:
        """Those on the engine."""
        return self._starts.keys()

    @property
    def known(self) -> bool:
        return self.correction.base is not GUESS

    @property
    def longest_stall_s(self) -> float:
        """How long a healthy engine may go without a token.

        That is the time to prefill all that it holds with no cache hit, at its measured speed or slower.
        """
        uncached_s = prefill_s(self.correction.base, self.estimator.on_engine.values(), cached=False)
        return uncached_s * max(self.correction.prefill_slowdown, 1.0) + (0.0 if self.loaded else self.load_s)

    def measured(self, profile: LatencyProfile) -> None:
        """The engine has been measured, which is better than any fit to its jobs."""
        self._live_fit = None
        self._start_from(profile)

    def forget(self) -> None:
        """Drop a speed that was fitted to the jobs. There must be none on the engine."""
        if self._live_fit:
            self._live_fit = LiveFit(self._clock)
            self._start_from(GUESS)

    def start(self, job: Job) -> None:
        self.hits.expect(job)
        queued_s = self.estimator.start(job.progress)
        self._starts[job] = _Start(queued_s, self.estimator.decoding_s, self.estimator.steps, self.correction)
        job.cold = not self.loaded
        if self._live_fit:
            self._live_fit.start(job)

    def first_token(self, job: Job) -> None:
        start, progress = self._starts[job], job.progress
        self.estimator.first_token(progress)
        start.decoding_s, start.steps = self.estimator.decoding_s, self.estimator.steps
        due_at_s = job.arrived_at_s + progress.started_s + start.queued_s + progress.prefill_s
        start.may_have_queued = self._last_left_at_s > due_at_s
        if job.cold:
            self._time_load(job, shape_of((prompt, 1) for prompt in progress.prompt_tokens))

    def advance(self) -> None:
        """Bring each job's progress up to date. A stream's tokens follow from its events."""
        self.estimator.advance()
        for job in self._starts:
            self._follow_stream(job)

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
        if not job.cold and start.correction is self.correction:
            self._samples.append(([job], sample))

    def batch_finished(self, jobs: list[Job], shape: BatchShape[float]) -> None:
        """A static batch has all its answers."""
        now_s, first = self._clock(), jobs[0]
        elapsed_s = now_s - first.arrived_at_s - first.progress.started_s
        if not first.cold:
            self._samples.append((jobs, Sample(now_s, elapsed_s, 0.0, self.correction.base.decode_s(shape))))

    def stop(self, job: Job) -> None:
        """The job leaves the engine, with or without an answer."""
        if job not in self._starts:
            return
        self.estimator.stop(job.progress)
        self._follow_stream(job)
        if job.cold and job.usage and not job.events:
            self._time_load(job, shape_of(job.lengths))
        del self._starts[job]
        self._last_left_at_s = self._clock()
        if self._live_fit and (profile := self._live_fit.stop(job)):
            self._start_from(profile)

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

    def _follow_stream(self, job: Job) -> None:
        if job.events:
            progress, tokens = job.progress, job.events * self._streamed_tokens / self._streamed_events
            each_tokens = max(tokens / len(progress.prompt_tokens), 1.0)
            progress.generated_tokens = min(each_tokens, progress.spec.max_output_tokens)

    def _time_load(self, job: Job, done: BatchShape[float]) -> None:
        """The first job has waited for all of the load. What it has `done` since is not part of that."""
        is_first = (
            job is next(iter(self._starts))
            and self._last_left_at_s <= job.arrived_at_s + job.progress.started_s
        )
        if is_first and (job.events or self.known):
            elapsed_s = job.progress.age_s - job.progress.started_s
            self.load_s = max(elapsed_s - inference_s(self.correction.latency, done), _LEAST_LOAD_S)
        self.loaded = True

    def _start_from(self, profile: LatencyProfile) -> None:
        estimator = self.estimator
        estimator.advance()
        self.correction, estimator.latency = Correction(profile, self._clock), profile
        estimator.prefill_slowdown = estimator.decode_slowdown = 1.0
        self._samples.clear()


def _doubtful_share(job: Job) -> float:
    """The choices of one prompt may share its prefill, and no count of hits shows whether they did."""
    prompts = job.progress.prompt_tokens
    return 1.0 if len(set(prompts)) < len(prompts) else job.doubtful_share
