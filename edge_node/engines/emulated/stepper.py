"""The emulated GPU's interface, and its implementation for the paper's padded batches."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from edge_node.engines.base import Vitals
from tpmppo.model.latency import PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.model.shape import shape_of
from tpmppo.simulator.engine import EngineRequest

# An idle engine waits this long, so that requests sent together share a prefill.
_GATHER_S = 0.001


@dataclass(slots=True, eq=False)
class EmulatedRequest(EngineRequest):
    """One sequence. `advanced` is set whenever it has new tokens."""

    advanced: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def tokens_left(self) -> int:
        return self.output_tokens - self.generated_tokens


class Stepper(ABC):
    """An emulated GPU: it gives its requests their tokens in real time, as fast as a latency model says.

    Each step is timed from the modelled end of the one before, so a late timer causes no drift.
    Steps shorter than `tick_s` are taken several at a time, to keep the emulation cheap.
    """

    def __init__(self, memory: KvMemory, tick_s: float) -> None:
        self.memory, self.tick_s = memory, tick_s
        self.requests: list[EmulatedRequest] = []
        self.generated_tokens = 0

    @contextmanager
    def holding(self, request: EmulatedRequest) -> Iterator[None]:
        """Run a request. Leaving the block before its last token aborts it."""
        self.requests.append(request)
        self._arrived(request)
        try:
            yield
        finally:
            self.requests.remove(request)
            self._left(request)

    @abstractmethod
    def vitals(self) -> Vitals: ...

    @abstractmethod
    def _arrived(self, request: EmulatedRequest) -> None: ...

    @abstractmethod
    def _left(self, request: EmulatedRequest) -> None: ...


class PaddedStepper(Stepper):
    """The paper's GPU: new requests share one prefill, and finished ones stay in the batch as padding."""

    def __init__(self, latency: PaperLatency, memory: KvMemory, tick_s: float) -> None:
        super().__init__(memory, tick_s)
        self.latency = latency
        self._task: asyncio.Task[None] | None = None

    def vitals(self) -> Vitals:
        lengths = [(r.input_tokens, r.generated_tokens) for r in self.requests]
        return Vitals(int(self.memory.batch_tokens(lengths)), self.generated_tokens)

    def _arrived(self, request: EmulatedRequest) -> None:
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._run(asyncio.get_running_loop().time()))

    def _left(self, request: EmulatedRequest) -> None:
        if self._task and not self.requests:
            self._task.cancel()
            self._task = None

    async def _run(self, time_s: float) -> None:
        await asyncio.sleep(_GATHER_S)
        batch: list[EmulatedRequest] = []
        while unfinished := [request for request in self.requests if request.tokens_left > 0]:
            if joining := [request for request in unfinished if not request.generated_tokens]:
                batch, steps = unfinished, 1
                time_s += self.latency.prefill_s(shape_of((r.input_tokens, 1) for r in joining))
            else:
                steps = max(int(self.tick_s / self._decode_s(batch, 1)), 1)
                steps = min(steps, *(request.tokens_left for request in unfinished))
                time_s += self._decode_s(batch, steps)
            await asyncio.sleep(time_s - asyncio.get_running_loop().time())
            for request in joining or batch:
                request.generated_tokens += steps
                request.advanced.set()
                self.generated_tokens += steps

    def _decode_s(self, batch: list[EmulatedRequest], steps: int) -> float:
        return self.latency.decode_s(shape_of((r.context_tokens - 1, steps + 1) for r in batch))
