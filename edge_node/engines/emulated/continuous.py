"""The emulated GPU of a latency profile. It is the simulator's `ContinuousEngine` in real time."""

import asyncio
from bisect import bisect_left

from edge_node.engines.base import Vitals
from edge_node.engines.emulated.stepper import EmulatedRequest, Stepper
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory
from tpmppo.model.shape import cached_tokens
from tpmppo.simulator.prefix_cache import PrefixCache


class ContinuousStepper(Stepper):
    """Requests start first come, first served, as the cache has room, and each prefill stalls the others.

    When the cache fills, the newest request is preempted: it goes back to the head of the queue.
    A request's prompt and output must fit the cache.
    """

    latency: LatencyProfile

    def __init__(self, latency: LatencyProfile, memory: KvMemory, tick_s: float) -> None:
        super().__init__(memory, tick_s)
        self.latency = latency
        self.waiting: dict[EmulatedRequest, float] = {}  # in order, with the time at which each may start
        self.running: list[EmulatedRequest] = []  # oldest first
        self.prompt_tokens = self.prefix_hit_tokens = self.preemptions = 0
        self._prefixes = PrefixCache()
        # The work in progress: one prefill, or some steps of all running requests.
        self._prefilling: EmulatedRequest | None = None
        self._steps = 0
        self._since_s = 0.0
        self._timer: asyncio.Handle | None = None

    def vitals(self) -> Vitals:
        held_tokens = sum(self.memory.reserved_tokens(request.context_tokens) for request in self.running)
        # Room is counted in tokens, as in the simulator, so whole blocks may add up to a little more.
        used_tokens = min(held_tokens - self._prefixes.shared_tokens, self.memory.capacity_tokens)
        return Vitals(used_tokens, self.generated_tokens, self.prefix_hit_tokens, self.preemptions)

    def _arrived(self, request: EmulatedRequest) -> None:
        now_s = asyncio.get_running_loop().time()
        self.waiting[request] = now_s + self.latency.fixed_s
        if not self.running:
            self._plan(now_s)
        elif self._steps > 1:
            self._decode(self._steps)

    def _left(self, request: EmulatedRequest) -> None:
        if self.waiting.pop(request, None) is None and request.tokens_left:
            self._remove(request)
            if request is self._prefilling or not self.running:
                self._plan(asyncio.get_running_loop().time())

    def _plan(self, now_s: float) -> None:
        """Choose the next piece of work."""
        self._since_s, self._steps, self._prefilling = now_s, 0, None
        while len(self.running) > self._free_tokens:
            self._remove(newest := self.running[-1])
            self.waiting = {newest: now_s} | self.waiting
            self.preemptions += 1
        if (first := self._next_to_start()) and (self.waiting[first] <= now_s or not self.running):
            self._prefill(first, max(self.waiting.pop(first), now_s))
        elif self.running:
            steps_in_a_tick = max(int(self.tick_s / self._steps_s(1)), 1)
            steps_with_room = self._free_tokens // len(self.running)
            self._decode(min(steps_in_a_tick, steps_with_room, *(r.tokens_left for r in self.running)))
        elif self._timer:
            self._timer.cancel()

    def _prefill(self, request: EmulatedRequest, start_s: float) -> None:
        hit_tokens = min(self._prefixes.cached_tokens(request), request.context_tokens - 1)
        if not request.generated_tokens:
            request.cached_tokens = hit_tokens
            self.prompt_tokens += request.input_tokens
            self.prefix_hit_tokens += hit_tokens
        self._prefilling = request
        self.running.append(request)
        self._prefixes.acquire(request)
        self._finish_at(start_s + self.latency.prompt_s(request.context_tokens, hit_tokens))

    def _decode(self, steps: int) -> None:
        """Take these steps, or only those that begin before the next request may start."""
        if first := self._next_to_start():
            steps = 1 + bisect_left(range(1, steps), self.waiting[first] - self._since_s, key=self._steps_s)
        self._steps = steps
        self._finish_at(self._since_s + self._steps_s(steps))

    def _finish_at(self, end_s: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_at(end_s, self._finish, end_s)

    def _finish(self, now_s: float) -> None:
        batch = [self._prefilling] if self._prefilling else self.running
        self._generate(batch, self._steps or 1)
        self._prefixes.evict_to(self._free_tokens)
        for request in [request for request in batch if not request.tokens_left]:
            self._remove(request)
        self._plan(now_s)

    def _remove(self, request: EmulatedRequest) -> None:
        self.running.remove(request)
        self._prefixes.release(request)

    def _next_to_start(self) -> EmulatedRequest | None:
        """The head of the queue, if there is room for its context and for every request's next token."""
        if first := next(iter(self.waiting), None):
            own_tokens = first.context_tokens - self._prefixes.tokens_in_use(first)
            if own_tokens + len(self.running) < self._free_tokens:
                return first
        return None

    @property
    def _context_tokens(self) -> int:
        return sum(request.context_tokens for request in self.running)

    @property
    def _free_tokens(self) -> int:
        return self.memory.capacity_tokens - self._context_tokens + self._prefixes.shared_tokens

    def _steps_s(self, steps: int) -> float:
        size = len(self.running)
        # The next steps of a context are those of a prompt that is one token shorter, after its prefill.
        cached = size * cached_tokens(self._context_tokens / size - 1, steps + 1)
        return self.latency.steps_s(steps, cached, size * steps)
