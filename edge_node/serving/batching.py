"""When a request may enter the engine, and when its answer may leave: static or continuous batching."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from edge_node.latency.correction import Correction
from edge_node.latency.progress import ProgressEstimator
from edge_node.serving.downlink import Downlink
from edge_node.serving.job import Job
from edge_node.serving.ledger import KvLedger
from tpmppo.model.latency import inference_s
from tpmppo.model.shape import shape_of


@dataclass(slots=True)
class Resources:
    """What a node's requests share."""

    ledger: KvLedger
    correction: Correction
    progress: ProgressEstimator
    downlink: Downlink
    clock: Callable[[], float]


class Batcher(Protocol):
    async def enter(self, job: Job) -> None:
        """The job's prompt is here. Returns when the engine may have it, or raises `oom`."""

    async def deliver(self, job: Job) -> None:
        """The engine has finished the job. Returns when its downlink is solved."""

    def leave(self, job: Job) -> None:
        """The job has ended, at any stage, and its blocks are free."""


class StaticBatch:
    """The paper's batch: it starts when all its prompts are here, and is sent when all its outputs are."""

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
        await self._started.wait()
        if not self._fits:
            raise self._resources.ledger.out_of_memory()

    async def deliver(self, job: Job) -> None:
        self._resources.progress.leave(job)
        self._running.remove(job)
        self._lengths += job.lengths
        self._outputs.append(job)
        job.ready_at_s = self._resources.clock()
        self._send_if_finished()
        # A stream has been sent already, and has nothing to wait for.
        if job.first_token_at_s is None:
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
        correction, shape = self._resources.correction, shape_of(self._lengths)
        predicted_s = inference_s(correction.base, shape)
        for job in self._outputs:
            job.decode_steps = int(shape.longest_output) - 1
            job.infer_first_token(correction.base.prefill_s(shape) / (predicted_s or 1.0))
        # A job that was aborted took time that the prediction knows nothing of.
        if len(self._lengths) == sum(len(job.lengths) for job in self._gathered):
            correction.observe(predicted_s, self._resources.clock() - self._gathered[0].started_at_s)
        self._sent.set()


class ContinuousBatcher:
    """Each request runs and is sent by itself. Without free blocks it queues, until its deadline."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._queue: dict[Job, asyncio.Event] = {}

    def admit(self, job: Job) -> None:
        if self._resources.ledger.memory.holds(max(job.total_tokens)):
            self._queue[job] = asyncio.Event()
            self._reserve_in_order()

    async def enter(self, job: Job) -> None:
        if turn := self._queue.get(job):
            try:
                await asyncio.wait_for(turn.wait(), job.deadline_at_s - self._resources.clock())
            except TimeoutError:
                raise self._resources.ledger.out_of_memory() from None
        if job not in self._resources.ledger:
            raise self._resources.ledger.out_of_memory()

    async def deliver(self, job: Job) -> None:
        spent = self._resources.progress.leave(job)
        assert spent is not None
        predicted_s = spent.predicted_s(job.output_tokens)
        self._resources.correction.observe(predicted_s, spent.elapsed_s)
        self._resources.downlink.send([job])
        job.infer_first_token(min(spent.prefill_s / (predicted_s or 1.0), 1.0))

    def leave(self, job: Job) -> None:
        self._queue.pop(job, None)
        self._reserve_in_order()

    def _reserve_in_order(self) -> None:
        while (first := next(iter(self._queue), None)) and self._resources.ledger.reserve([first]):
            self._queue.pop(first).set()
