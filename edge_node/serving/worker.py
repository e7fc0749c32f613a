"""The node's jobs: each is admitted once, and ends in exactly one report, whichever way it goes."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager

from edge_node.engines.base import Vitals
from edge_node.latency.observer import SpeedObserver
from edge_node.serving.batching import BATCHES, Resources
from edge_node.serving.downlink import Downlink
from edge_node.serving.job import Job
from edge_node.serving.ledger import KvLedger
from edge_node.serving.tickets import Tickets
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.model.outcome import Outcome
from tpmppo.model.progress import Progress
from tpmppo.protocol.base import Usage
from tpmppo.protocol.generate import outcome_of_error
from tpmppo.protocol.internal import Announcement, NodeWork, Report
from tpmppo.service.errors import ApiError
from tpmppo.service.tasks import Interrupt

DEFAULT_GRACE_S = 0.25
# A ticket stays valid this much longer than the grace time, if its deadline allows.
LATE_S = 1.5


class Worker:
    """`resources` exists once the engine has been ready. `batch_kind` is that of the cell's batching mode.

    `on_report` gets the report of every job, except that of an answered proxied one, which its call returns.
    `on_change` is called whenever the node's status may have changed, and `on_admit` as it takes work.
    """

    def __init__(self, name: str, grace_s: float, clock: Callable[[], float]) -> None:
        self.name, self.clock = name, clock
        self.batch_kind = BATCHES["continuous"]
        self.resources: Resources | None = None
        self.downlink, self.tickets = Downlink(clock), Tickets()
        self.jobs: dict[str, Job] = {}
        self.answers = 0
        self.probed_at_s = -math.inf  # When the node last had a request of its own on the engine.
        self.on_report: Callable[[Report], None] = lambda report: None
        self.on_change: Callable[[], None] = lambda: None
        self.on_admit: Callable[[], None] = lambda: None
        self.idle = asyncio.Event()
        self.idle.set()
        self._grace_s = grace_s

    @property
    def on_engine(self) -> Collection[Job]:
        return self.resources.speed.jobs if self.resources else ()

    @property
    def sequences(self) -> int:
        """Those on the engine."""
        return sum(len(job.progress.prompt_tokens) for job in self.on_engine)

    @contextmanager
    def probing(self) -> Iterator[None]:
        """Meanwhile the engine's counts include requests of the node's own."""
        self.probed_at_s = math.inf
        try:
            yield
        finally:
            self.probed_at_s = self.clock()

    def reset(self, latency: PaperLatency | LatencyProfile | None, memory: KvMemory, vitals: Vitals) -> None:
        """Start afresh on an engine that has become ready. The node must be idle."""
        speed = SpeedObserver(latency, vitals.prefix_hit_tokens or 0, self.clock)
        self.resources = Resources(KvLedger(memory), speed, self.downlink, self._grace_s, self.clock)

    def admit(self, requests: Sequence[Progress], *, estimated: bool = False) -> list[Job]:
        """Take all of these requests as one batch, or raise a 409.

        If their links are only `estimated`, an upload is waited for until its request's deadline.
        """
        assert self.resources is not None
        if self.batch_kind.exclusive and self.jobs:
            raise ApiError(409, "busy", "This node is still running a batch.")
        if any(request.id in self.jobs for request in requests):
            raise ApiError(409, "announced_twice", "This node already has one of these requests.")
        now_s, jobs = self.clock(), list[Job]()
        for each in requests:
            together = requests if self.batch_kind.exclusive else [each]
            upload_s = max(other.uplink_s for other in together)
            job = Job(each, now_s, now_s - each.age_s, upload_s, each.spec.max_output_tokens)
            if estimated and upload_s:
                job.upload_s = max(upload_s, *(other.spec.slo_s - other.age_s for other in together))
                job.estimated = bool(each.uplink_s)
            jobs.append(job)
        batch = self.batch_kind(jobs, self.resources)
        for job in jobs:
            job.batch, self.jobs[job.progress.id] = batch, job
        self.resources.speed.estimator.add(*requests)
        self.idle.clear()
        self.on_admit()
        return jobs

    def expect(self, announcement: Announcement) -> None:
        """Admit requests whose prompts are still to come. Each expires if its prompt is too late."""
        self.downlink.bits_per_token = announcement.bits_per_token
        for job in self.admit(announcement.requests, estimated=announcement.estimated):
            progress = job.progress
            valid_s = job.upload_s + self._grace_s
            valid_s = max(valid_s, min(valid_s + LATE_S, progress.spec.slo_s - progress.age_s))
            job.expiry = asyncio.get_running_loop().call_later(valid_s, self._expire, job)
            if ticket := announcement.tickets.get(progress.id):
                self.tickets.issue(ticket, job)

    @asynccontextmanager
    async def serving(self, job: Job) -> AsyncIterator[None]:
        """The job's prompt is here. Leaving the block ends the job: answered, unless by an exception."""
        if job.expiry:
            job.expiry.cancel()
        if job.estimated:
            job.progress.uplink_s = self.clock() - job.admitted_at_s
        unanswered: Outcome | None = Outcome.FAILED
        try:
            async with Interrupt() as job.interrupt:
                yield
            unanswered = None
        except ApiError as error:
            unanswered = outcome_of_error(error.code)
            raise
        except asyncio.CancelledError:
            unanswered = Outcome.CANCELLED
            raise
        finally:
            self._end(job, unanswered)

    async def start(self, job: Job) -> None:
        """Wait until the job's batch lets it on the engine."""
        assert self.resources is not None
        await job.batch.enter(job)
        job.progress_at_s = self.clock()
        self.resources.speed.start(job)

    async def finish(self, job: Job, usage: Usage) -> None:
        """The engine has answered. Wait until the job's batch lets the answer go."""
        assert self.resources is not None
        job.finished(usage, self.resources.ledger.memory.context_tokens)
        await job.batch.deliver(job)

    def abort(self, job: Job, error: ApiError) -> None:
        if job.interrupt:
            job.interrupt.throw(error)
        else:
            self.tickets.close(job, error)
            self._end(job, outcome_of_error(error.code))

    def abort_all(self, status: int, code: str, detail: str, spared: Collection[Job] = ()) -> None:
        for job in [job for job in self.jobs.values() if job not in spared]:
            self.abort(job, ApiError(status, code, detail))

    def work(self) -> NodeWork:
        """How far each job has come by now. Under continuous batching this also updates the KV ledger."""
        if self.resources is None:
            return NodeWork()
        ledger, speed = self.resources.ledger, self.resources.speed
        speed.advance()
        if not self.batch_kind.exclusive:
            ledger.follow(self.jobs.values())
        memory = ledger.reserved_tokens, ledger.shared_tokens, ledger.headroom_tokens
        return NodeWork(dict(speed.estimator.requests), *memory, self.downlink.busy_s)

    def check_against(self, vitals: Vitals, new_preemptions: int, asked_at_s: float) -> None:
        """Correct the latency model and the ledger by the engine's own counts."""
        assert self.resources is not None
        ledger = self.resources.ledger
        answers = self.resources.speed.check(vitals.prefix_hit_tokens, asked_at_s)
        if (
            not self.batch_kind.exclusive
            and vitals.kv_used_tokens is not None
            and self.probed_at_s < asked_at_s
        ):
            self.work()
            ledger.check(vitals.kv_used_tokens, [j for j in self.jobs.values() if j.prefilled_by(asked_at_s)])
        ledger.learn_headroom(new_preemptions, answers)

    def _expire(self, job: Job) -> None:
        detail = (
            f"The ticket has expired: a node waits for a prompt for its upload time, a grace time of "
            f"{self._grace_s:g} s (--grace-s), and up to {LATE_S:g} s more if its deadline allows. "
            "Get a new one, and call /generate once uplink_s has passed."
        )
        self.abort(job, ApiError(410, "ticket_expired", detail))

    def _end(self, job: Job, unanswered: Outcome | None) -> None:
        assert self.resources is not None
        del self.jobs[job.progress.id]
        if job.expiry:
            job.expiry.cancel()
        speed, correction = self.resources.speed, self.resources.speed.correction
        self.resources.ledger.free(job)
        speed.stop(job)
        speed.estimator.remove(job.progress.id)
        job.batch.leave(job)
        self.answers += job.usage is not None
        report = job.end(self.name, unanswered)
        if not self.jobs:
            self.idle.set()
        if unanswered or job.ticket:
            self.on_report(report)
        if speed.correction is not correction or job.cold:  # Its speed is newly known, or its model loaded.
            self.on_change()
