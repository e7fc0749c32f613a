"""When a request may enter the engine, and when its answer may leave: static or continuous batching."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from edge_node.latency.correction import Correction, Sample
from edge_node.latency.prefix_hits import PrefixHits
from edge_node.latency.progress import ProgressEstimator
from edge_node.serving.downlink import Downlink
from edge_node.serving.job import Job
from edge_node.serving.ledger import KvLedger
from tpmppo.model.latency import inference_s
from tpmppo.model.shape import shape_of


@dataclass(slots=True)
class Resources:
    """What a node's requests share. `samples` wait for the engine's next count of prefix hits."""

    ledger: KvLedger
    correction: Correction
    progress: ProgressEstimator
    hits: PrefixHits
    downlink: Downlink
    clock: Callable[[], float]
    samples: list[tuple[list[Job], Sample]] = field(default_factory=list)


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
        latency, now_s = correction.latency, self._resources.clock()
        for job in self._outputs:
            job.decode_steps = int(shape.longest_output) - 1
            job.infer_first_token(latency.prefill_s(shape) / (inference_s(latency, shape) or 1.0))
        # A job that was aborted took time that the prediction knows nothing of.
        if len(self._lengths) == sum(len(job.lengths) for job in self._gathered):
            elapsed_s, decode_s = now_s - self._gathered[0].started_at_s, correction.base.decode_s(shape)
            self._resources.samples.append((self._gathered, Sample(now_s, elapsed_s, 0.0, decode_s)))
        self._sent.set()


class ContinuousBatcher:
    """Each request goes straight to the engine, and is sent by itself. A full engine queues or preempts."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    async def enter(self, job: Job) -> None:
        if not self._resources.ledger.memory.holds(max(job.total_tokens)):
            raise self._resources.ledger.out_of_memory()

    async def deliver(self, job: Job) -> None:
        resources = self._resources
        resources.samples.append(([job], resources.progress.finish(job)))
        resources.downlink.send([job])
        if job.first_token_at_s is None:
            job.first_token_at_s = min(job.prefilled_at_s + resources.correction.call_s, job.ready_at_s)

    def leave(self, job: Job) -> None:
        pass
