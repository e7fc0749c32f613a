"""The node's requests: each is admitted once, and ends in exactly one report, whichever way it goes."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass

from edge_node.engines.base import Vitals
from edge_node.latency.correction import Correction
from edge_node.latency.prefix_hits import PrefixHits
from edge_node.latency.progress import ProgressEstimator, prefill_s
from edge_node.serving.batching import Batcher, ContinuousBatcher, Resources, StaticBatch
from edge_node.serving.downlink import Downlink
from edge_node.serving.job import Job
from edge_node.serving.ledger import KvLedger
from edge_node.serving.tickets import Tickets
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.model.outcome import Outcome
from tpmppo.model.scenario import Batching
from tpmppo.protocol.generate import outcome_of_error
from tpmppo.protocol.internal import Announcement, Report, RequestProgress
from tpmppo.service.errors import ApiError

DEFAULT_GRACE_S = 0.25
# A ticket outlasts the grace time by this much, if its deadline does. A static node stays busy meanwhile.
LATE_S = 1.5
# A sample is dropped if cache hits that are in doubt could change its time by more than this share.
_MOST_DOUBT = 0.1
# Continuous schedulers stretch forecasts themselves. With more, an erratic engine's light load is rejected.
_MOST_CONTINUOUS_MARGIN = 1.2


@dataclass(slots=True)
class _ActiveJob:
    job: Job
    batching: Batcher
    uploaded_at_s: float  # as planned; under static batching, for its whole batch
    expiry: asyncio.TimerHandle
    # Set while a route serves the job; moving this timeout to the past interrupts that route.
    interrupt: asyncio.Timeout | None = None
    aborted_with: ApiError | None = None


class Worker:
    """`resources` exists once the engine has been ready. Setting `changed` asks for an early heartbeat."""

    def __init__(self, name: str, grace_s: float, clock: Callable[[], float]) -> None:
        self.name = name
        self.clock = clock
        self.resources: Resources | None = None
        self.downlink = Downlink(clock)
        self.reports: list[Report] = []
        self.changed, self.idle = asyncio.Event(), asyncio.Event()
        self.idle.set()
        self._grace_s = grace_s
        self._tickets = Tickets()
        self._active: dict[str, _ActiveJob] = {}
        self._batching: Batching = "static"  # as last announced

    @property
    def margin(self) -> float:
        """The factor by which the controller should stretch this node's times."""
        margin = self.resources.correction.margin if self.resources else 1.0
        return margin if self._batching == "static" else min(margin, _MOST_CONTINUOUS_MARGIN)

    def reset(self, latency: PaperLatency | LatencyProfile, memory: KvMemory, vitals: Vitals) -> None:
        """Start afresh on an engine that has become ready. The node must be idle."""
        correction = Correction(latency, self.clock)
        progress, hits = ProgressEstimator(correction, self.clock), PrefixHits(vitals.prefix_hit_tokens or 0)
        self.resources = Resources(KvLedger(memory), correction, progress, hits, self.downlink, self.clock)
        self._continuous = ContinuousBatcher(self.resources)

    def admit(self, announcement: Announcement) -> None:
        assert self.resources is not None
        admissions, static = announcement.requests, announcement.batching == "static"
        if static and self._active:
            raise ApiError(409, "busy", "This node is still running a batch.")
        if any(admission.request_id in self._active for admission in admissions):
            raise ApiError(409, "announced_twice", "This node already has one of these requests.")
        if not admissions:
            return
        self._batching, now_s = announcement.batching, self.clock()
        jobs = [Job.announced(admission, announcement.slot, now_s) for admission in admissions]
        batching = StaticBatch(jobs, self.resources) if static else self._continuous
        batch_upload_s = max(admission.uplink_s for admission in admissions)
        for job in jobs:
            upload_s = batch_upload_s if static else job.admission.uplink_s
            valid_s = upload_s + self._grace_s
            valid_s = max(valid_s, min(valid_s + LATE_S, job.admission.remaining_s))
            expiry = asyncio.get_running_loop().call_later(valid_s, self._expire, job)
            self._active[job.admission.request_id] = _ActiveJob(job, batching, now_s + upload_s, expiry)
            self._tickets.issue(job)
        self.idle.clear()

    @asynccontextmanager
    async def serving(self, ticket: str) -> AsyncIterator[Job]:
        """Claim a ticket. Leaving the block ends its job: answered, unless by an exception."""
        job = self._tickets.claim(ticket)
        active = self._active[job.admission.request_id]
        active.expiry.cancel()
        unanswered: Outcome | None = Outcome.FAILED
        try:
            try:
                async with asyncio.timeout(None) as active.interrupt:
                    yield job
            except TimeoutError as interruption:
                raise active.aborted_with or interruption from None
            unanswered = None
        except ApiError as error:
            unanswered = outcome_of_error(error.code)
            raise
        except asyncio.CancelledError:
            unanswered = Outcome.CANCELLED
            raise
        finally:
            self._end(active, unanswered)

    @asynccontextmanager
    async def on_engine(self, job: Job) -> AsyncIterator[None]:
        """Wait for the job's turn, run the block, which calls `job.finished`, and solve the downlink."""
        assert self.resources is not None
        active = self._active[job.admission.request_id]
        batching, wait_s = active.batching, max(active.uploaded_at_s - self.clock(), 0.0) + self._grace_s
        grace = asyncio.get_running_loop().call_later(wait_s, self._start_without_absent, batching)
        try:
            await batching.enter(job)
        finally:
            grace.cancel()
        job.started_at_s = self.clock()
        self.resources.hits.expect(job)
        self.resources.progress.join(job)
        yield
        job.decode_steps = max(job.output_tokens - 1, 0)
        await batching.deliver(job)

    def knows(self, ticket: str) -> bool:
        return ticket in self._tickets

    def first_token(self, job: Job) -> None:
        assert self.resources is not None
        self.resources.progress.first_token(job)

    def abort(self, request_id: str, error: ApiError) -> None:
        active = self._active.get(request_id)
        if active is None or active.aborted_with:
            return
        active.aborted_with = error
        if active.interrupt:
            active.interrupt.reschedule(0)
        else:
            self._tickets.close(active.job, error)
            self._end(active, outcome_of_error(error.code))

    def abort_all(self, status: int, code: str, detail: str) -> None:
        for request_id in list(self._active):
            self.abort(request_id, ApiError(status, code, detail))

    def progress(self) -> list[RequestProgress]:
        """How far each job has come. The ledger follows it."""
        if self.resources is None:
            return []
        estimator, rows = self.resources.progress, {}
        now_s = estimator.advance()
        for job in (active.job for active in self._active.values()):
            generated = estimator.generated_tokens(job)
            decoding_s = max(now_s - job.prefilled_at_s, 0.0) if generated else 0.0
            row = rows[job] = job.admission.progress(now_s - job.announced_at_s, decoding_s)
            row.generated_tokens, row.prefill_left = generated, estimator.prefill_left(job)
            row.cached_share = job.cached_share
        if self._batching == "continuous":
            self.resources.ledger.follow({job: row.generated_tokens for job, row in rows.items()})
        return list(rows.values())

    def check_against(self, vitals: Vitals, new_preemptions: int, asked_at_s: float) -> None:
        """Hold the prefix hits and the ledger to the engine's own counts, and correct the latency model."""
        resources = self.resources
        assert resources is not None
        resources.hits.check(vitals.prefix_hit_tokens, asked_at_s)
        if self._batching == "continuous" and vitals.kv_used_tokens is not None:
            self.progress()
            jobs = [active.job for active in self._active.values() if active.job.started_at_s]
            resources.ledger.check(vitals.kv_used_tokens, [j for j in jobs if j.prefilled_by(asked_at_s)])
        samples = [each for each in resources.samples if each[1].ended_at_s <= asked_at_s]
        del resources.samples[: len(samples)]
        resources.ledger.learn_headroom(new_preemptions, len(samples))
        for jobs, sample in samples:
            base, doubtful_share = resources.correction.base, max(map(_doubtful_share, jobs))
            if doubtful_share * prefill_s(base, jobs, cached=False) <= _MOST_DOUBT * sample.elapsed_s:
                resources.correction.observe(
                    sample._replace(prefill_s=sample.prefill_s + prefill_s(base, jobs))
                )
        resources.correction.forget_stale(idle=not self._active)

    def _start_without_absent(self, batch: Batcher) -> None:
        """A prompt has waited for the grace time. Those that have not come make a batch of their own."""
        assert self.resources is not None
        absent = [each for each in self._active.values() if each.batching is batch and not each.interrupt]
        if not absent:
            return
        late_batch = StaticBatch([active.job for active in absent], self.resources)
        for active in absent:
            active.batching = late_batch
            batch.leave(active.job)

    def _expire(self, job: Job) -> None:
        detail = (
            f"The ticket has expired: a node waits for a prompt for its upload time, a grace time of "
            f"{self._grace_s:g} s (--grace-s), and up to {LATE_S:g} s more if its deadline allows. "
            "Get a new one, and call /generate once uplink_s has passed."
        )
        self.abort(job.admission.request_id, ApiError(410, "ticket_expired", detail))

    def _end(self, active: _ActiveJob, unanswered: Outcome | None) -> None:
        assert self.resources is not None
        job = active.job
        del self._active[job.admission.request_id]
        active.expiry.cancel()
        self.resources.ledger.free(job)
        self.resources.progress.leave(job)
        active.batching.leave(job)
        job.ended = True
        self.reports.append(job.report(self.name, unanswered))
        # The controller sees a proxied answer end, so that report can wait. A static node is wanted at once.
        if unanswered or not job.proxied or self._batching == "static":
            self.changed.set()
        if not self._active:
            self.idle.set()


def _doubtful_share(job: Job) -> float:
    """The choices of one prompt may share its prefill, and no count of hits shows whether they did."""
    return 1.0 if len(set(job.prompt_tokens)) < len(job.prompt_tokens) else job.doubtful_share
