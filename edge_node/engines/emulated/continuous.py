"""The emulated GPU for a latency profile: the simulator's engine, driven by the event loop's clock."""

import asyncio
import math
from collections import OrderedDict

from edge_node.engines.base import Vitals
from edge_node.engines.emulated.stepper import EmulatedRequest, Stepper
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory
from tpmppo.simulator.engine import ContinuousEngine


class ContinuousStepper(ContinuousEngine[EmulatedRequest], Stepper):
    """Keeps one timer, set for the engine's next event."""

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
