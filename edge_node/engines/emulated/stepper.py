"""The emulated GPU: the paper's padded batches, or with a latency profile continuous batching."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from edge_node.engines.base import Vitals
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.model.shape import shape_of
from tpmppo.simulator.engine import ContinuousEngine, EngineRequest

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


class ContinuousStepper(ContinuousEngine[EmulatedRequest], Stepper):
    """The simulator's engine, driven by the event loop's clock: one timer, set for its next event."""

    def __init__(
        self, latency: LatencyProfile, memory: KvMemory, tick_s: float, max_requests: int | None = None
    ) -> None:
        ContinuousEngine.__init__(self, latency, memory.capacity_tokens, max_requests, tick_s)
        Stepper.__init__(self, memory, tick_s)
        self._max_sequences = max_requests
        # A request reaches the engine's queue `fixed_s` after it arrives. Until then it is here.
        self._due_s: OrderedDict[EmulatedRequest, float] = OrderedDict()
        self._timer: asyncio.Handle | None = None
        self._timer_s = math.inf

    @property
    def waiting(self) -> list[EmulatedRequest]:
        return [*self._queue, *self._due_s]

    def vitals(self) -> Vitals:
        held_tokens = sum(self.memory.reserved_tokens(request.context_tokens) for request in self.running)
        # The engine counts its room in tokens. Rounded up to whole blocks, they may exceed the capacity.
        used_tokens = min(held_tokens - self.prefixes.shared_tokens, self.memory.capacity_tokens)
        counters = self.generated_tokens, self.prefix_hit_tokens, self.preemptions
        return Vitals(used_tokens, *counters, self._max_sequences)

    def _arrived(self, request: EmulatedRequest) -> None:
        self._due_s[request] = asyncio.get_running_loop().time() + self.latency.fixed_s
        self._await_next_event()

    def _left(self, request: EmulatedRequest) -> None:
        if request.tokens_left and self._due_s.pop(request, None) is None:
            self.abort(request, min(asyncio.get_running_loop().time(), self.next_event_s))
            self._await_next_event()

    def _on_event(self) -> None:
        self._timer, self._timer_s = None, math.inf
        for request in self.advance_streams():
            request.advanced.set()
        self._await_next_event()

    def _await_next_event(self) -> None:
        """Submit the requests that are due by the next event, and set the timer for that event."""
        while self._due_s and next(iter(self._due_s.values())) <= self.next_event_s:
            self.submit(*self._due_s.popitem(last=False))
        if self._timer_s != self.next_event_s:
            if self._timer:
                self._timer.cancel()
            self._timer_s = self.next_event_s
            if self._timer_s < math.inf:
                self._timer = asyncio.get_running_loop().call_at(self._timer_s, self._on_event)
