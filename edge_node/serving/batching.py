"""The two batching modes on a node: when a request may enter the engine, and when its answer may leave."""

import asyncio
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from edge_node.latency.observer import SpeedObserver
from edge_node.serving.downlink import Downlink
from edge_node.serving.job import Job
from edge_node.serving.ledger import KvLedger
from tpmppo.model.latency import inference_s
from tpmppo.model.scenario import Batching
from tpmppo.model.shape import shape_of


@dataclass(slots=True)
class Resources:
    """What a node's requests share. `grace_s` is how long a batch waits for a prompt that is late."""

    ledger: KvLedger
    speed: SpeedObserver
    downlink: Downlink
    grace_s: float
    clock: Callable[[], float]


class StaticBatch:
    """The paper's batch: it starts when all its prompts are here, and is sent when all its outputs are."""

    exclusive: ClassVar[bool] = True
    most_margin: ClassVar[float] = math.inf

    def __init__(self, jobs: Sequence[Job], resources: Resources) -> None:
        self._resources = resources
        self._absent, self._gathered = set(jobs), list[Job]()
        self._running, self._outputs = set[Job](), list[Job]()
        self._lengths: list[tuple[int, int]] = []
        self._started, self._sent = asyncio.Event(), asyncio.Event()
        self._fits = resources.ledger.reserve(jobs)

    async def enter(self, job: Job) -> None:
        self._absent.remove(job)
        self._gathered.append(job)
        self._start_if_gathered()
        wait_s = max(job.admitted_at_s + job.upload_s - self._resources.clock(), 0.0)
        grace = asyncio.get_running_loop().call_later(wait_s + self._resources.grace_s, self._split_off_late)
        try:
            await self._started.wait()
        finally:
            grace.cancel()
        if not self._fits:
            raise self._resources.ledger.out_of_memory()

    async def deliver(self, job: Job) -> None:
        self._resources.speed.stop(job)
        self._running.remove(job)
        self._lengths += job.lengths
        self._outputs.append(job)
        job.ready_s = job.progress.age_s
        self._send_if_finished()
        if not job.events:  # A stream has been sent already, and has nothing to wait for.
            await self._sent.wait()

    def leave(self, job: Job) -> None:
        if not self._started.is_set():
            self._absent.discard(job)
            self._gathered = [other for other in self._gathered if other is not job]
            self._start_if_gathered()
        elif job in self._running:
            self._running.remove(job)
            self._send_if_finished()
        elif job in self._outputs:
            self._outputs.remove(job)

    def _split_off_late(self) -> None:
        """The grace time is over, so the jobs whose prompts have not come make a batch of their own."""
        if late := [job for job in self._absent if not job.interrupt]:
            batch = StaticBatch(late, self._resources)
            for job in late:
                job.batch = batch
                self.leave(job)

    def _start_if_gathered(self) -> None:
        if self._absent or not self._gathered:
            return
        ledger = self._resources.ledger
        if ledger.memory.padded:  # The paper's test is on the true lengths, which come with the prompts.
            self._fits = ledger.reserve(self._gathered)
        self._running = set(self._gathered)
        self._started.set()

    def _send_if_finished(self) -> None:
        if self._running or not self._outputs:
            return
        self._resources.downlink.send(self._outputs)
        speed, shape = self._resources.speed, shape_of(self._lengths)
        latency = speed.correction.latency
        prefill_share = latency.prefill_s(shape) / (inference_s(latency, shape) or 1.0)
        for job in self._outputs:
            job.decode_steps, progress = int(shape.longest_output) - 1, job.progress
            if not job.events:  # No first token was seen, so the latency model splits the batch's time.
                on_engine_s = job.ready_s - progress.started_s
                progress.first_token_s = progress.started_s + prefill_share * on_engine_s
        # If a job was aborted, the batch's time does not match its answered lengths, and teaches nothing.
        if len(self._lengths) == sum(len(job.lengths) for job in self._gathered):
            speed.batch_finished(self._gathered, shape)
        self._sent.set()


class ContinuousBatch:
    """Each request goes straight to the engine, and is sent by itself. A full engine queues or preempts."""

    exclusive: ClassVar[bool] = False
    # Continuous schedulers add a margin of their own, so a larger one here would starve an erratic engine.
    most_margin: ClassVar[float] = 1.2

    def __init__(self, jobs: Sequence[Job], resources: Resources) -> None:
        self._resources = resources

    async def enter(self, job: Job) -> None:
        spec, ledger = job.progress.spec, self._resources.ledger
        if not ledger.memory.holds(max(spec.prompt_tokens) + spec.max_output_tokens):
            raise ledger.out_of_memory()

    async def deliver(self, job: Job) -> None:
        speed, progress = self._resources.speed, job.progress
        speed.finished(job)
        self._resources.downlink.send([job])
        if not job.events:  # The prediction of its first token left out the time of the call.
            progress.first_token_s = min(progress.first_token_s + speed.correction.call_s, job.ready_s)

    def leave(self, job: Job) -> None:
        pass


BATCHES: dict[Batching, type[StaticBatch | ContinuousBatch]] = {
    "static": StaticBatch,
    "continuous": ContinuousBatch,
}
