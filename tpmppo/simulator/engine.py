"""A model of a continuous-batching engine such as vLLM, which jumps from event to event in closed form.

It has no clock of its own. The simulator drives it in virtual time, and the emulated engine in real time.
"""

import heapq
import math
from bisect import bisect_left
from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Generic, TypeVar

from tpmppo.files.trace import BLOCK_TOKENS
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.shape import cached_tokens


@dataclass(slots=True, eq=False)
class EngineRequest:
    """One sequence, as an engine sees it. The engine fills in the fields from `generated_tokens` on."""

    input_tokens: int
    output_tokens: int
    blocks: tuple[int, ...] = ()  # Its prompt's whole blocks. An id stands for the prefix up to its end.
    block_tokens: int = BLOCK_TOKENS
    generated_tokens: int = 0  # While it decodes, only `advance_streams` keeps this up to date.
    cached_tokens: int = 0  # The part of its prompt that its first prefill found in the prefix cache.
    first_prefill_s: float = math.inf
    first_token_s: float = math.inf
    preempted: bool = False

    @property
    def context_tokens(self) -> int:
        return self.input_tokens + self.generated_tokens


class PrefixCache:
    """Whole blocks of earlier prompts, which a later prompt need not compute again.

    They are reference-counted. Those that no request uses stay until evicted, least recently used first.
    """

    def __init__(self) -> None:
        self.shared_tokens = 0  # The memory saved because a block that several requests use is held once.
        self._users: Counter[int] = Counter()
        self._unused: OrderedDict[int, int] = OrderedDict()  # The tokens of each, oldest first.
        self._unused_tokens = 0

    def cached_tokens(self, request: EngineRequest) -> int:
        """The longest prefix that need not be computed."""
        for n, block in enumerate(request.blocks):
            if block not in self._users and block not in self._unused:
                return n * request.block_tokens
        return len(request.blocks) * request.block_tokens

    def tokens_in_use(self, request: EngineRequest) -> int:
        """The part of a prompt that running requests already hold."""
        return request.block_tokens * sum(map(self._users.__contains__, request.blocks))

    def acquire(self, request: EngineRequest) -> None:
        self.shared_tokens += self.tokens_in_use(request)
        for block in request.blocks:
            self._unused_tokens -= self._unused.pop(block, 0)
            self._users[block] += 1

    def release(self, request: EngineRequest) -> None:
        """Free a prompt's blocks, last first, so that its start stays longest: more prompts share that."""
        for block in reversed(request.blocks):
            self._users[block] -= 1
            if not self._users[block]:
                del self._users[block]
                self._unused[block] = request.block_tokens
                self._unused_tokens += request.block_tokens
        self.shared_tokens -= self.tokens_in_use(request)

    def evict_to(self, free_tokens: int) -> None:
        """Drop unused blocks until they fit the memory that running requests leave."""
        while self._unused_tokens > max(free_tokens, 0):
            self._unused_tokens -= self._unused.popitem(last=False)[1]


RequestT = TypeVar("RequestT", bound=EngineRequest)


class ContinuousEngine(Generic[RequestT]):
    """Call `advance` at `next_event_s`, and `submit` or `abort` at any time up to it.

    An event is the end of one prefill, or of a run of decode steps. Requests start first come, first served,
    as the KV cache has room, and each prefill stalls the others. When the cache fills, the newest request is
    preempted: it goes back to the head of the queue.

    With `tick_s`, a run of decode steps lasts about that long at most, so that streams get their tokens.
    """

    def __init__(
        self,
        latency: LatencyProfile,
        capacity_tokens: int,
        max_requests: int | None = None,
        tick_s: float = math.inf,
    ) -> None:
        self.latency, self.tick_s = latency, tick_s
        self.next_event_s = math.inf
        self.prefixes = PrefixCache()
        self.prompt_tokens = self.prefix_hit_tokens = self.generated_tokens = self.preemptions = 0
        self._capacity_tokens, self._max_requests = capacity_tokens, max_requests or math.inf
        self._queue: OrderedDict[RequestT, int] = OrderedDict()  # With its uncached tokens when it joined.
        self._queued_tokens = 0
        self._prefilling: RequestT | None = None
        self._last_step: dict[RequestT, int] = {}  # The step that ends each decoding request, oldest first.
        self._ends: list[tuple[int, int, RequestT]] = []  # The same as a heap, soonest first.
        self._tiebreak = count()
        self._context_tokens = 0  # Summed over the running requests.
        self._step = 0  # The decode steps taken before `_since_s`, when the present work began.
        self._since_s = 0.0
        self._planned_steps = 0

    @property
    def running(self) -> list[RequestT]:
        return [*self._last_step, self._prefilling] if self._prefilling else list(self._last_step)

    def submit(self, request: RequestT, now_s: float) -> None:
        """Queue a request. Its prompt and output must fit the cache."""
        self._enqueue(request)
        if self.next_event_s == math.inf:
            self._plan(now_s)
        else:
            self._stop_after_this_step(now_s)

    def abort(self, request: RequestT, now_s: float) -> None:
        """Drop an unfinished request, and free its memory."""
        self._stop_after_this_step(now_s)
        self._ends = sorted(end for end in self._ends if end[2] is not request)
        if request is self._prefilling:
            self._context_tokens -= request.context_tokens + 1
            self.prefixes.release(request)
            self._plan(now_s)
        elif request in self._last_step:
            self._remove(request)
            if not (self._last_step or self._prefilling):
                self._plan(now_s)
        else:
            self._queued_tokens -= self._queue.pop(request)

    def progress(self, requests: Iterable[RequestT], now_s: float) -> Iterator[tuple[int, int]]:
        """For each request, the tokens that it has generated, and those of its prefill still to compute."""
        step = self._step + self._steps_by(now_s)
        for request in requests:
            if request in self._last_step:
                yield request.output_tokens - (self._last_step[request] - step), 0
            elif request is self._prefilling:
                yield request.generated_tokens, self._prefill_left_tokens(request, now_s)
            else:
                yield request.generated_tokens, self._uncached_tokens(request)

    def backlog_tokens(self, now_s: float) -> int:
        """The prompt tokens still to compute, for the present prefill and the queue."""
        request = self._prefilling
        return self._queued_tokens + (self._prefill_left_tokens(request, now_s) if request else 0)

    def advance(self) -> list[RequestT]:
        """Move to `next_event_s`, and return the requests that finish then."""
        now_s, decoded_tokens = self.next_event_s, self._planned_steps * len(self._last_step)
        self._step += self._planned_steps
        self._context_tokens += decoded_tokens
        self.generated_tokens += 1 if self._prefilling else decoded_tokens
        self.prefixes.evict_to(self._free_tokens)
        if request := self._prefilling:
            request.generated_tokens += 1
            request.first_token_s = min(request.first_token_s, now_s)
            self._last_step[request] = self._step + request.output_tokens - request.generated_tokens
            heapq.heappush(self._ends, (self._last_step[request], next(self._tiebreak), request))
        finished = []
        while self._ends and self._ends[0][0] <= self._step:
            last_step, _, request = heapq.heappop(self._ends)
            if self._last_step.get(request) == last_step:  # Otherwise the entry is from before a preemption.
                self._remove(request)
                finished.append(request)
        self._plan(now_s)
        return finished

    def advance_streams(self) -> list[RequestT]:
        """Like `advance`, but return every request that got tokens, with `generated_tokens` up to date."""
        batch = [self._prefilling] if self._prefilling else list(self._last_step)
        self.advance()
        for request, last_step in self._last_step.items():
            request.generated_tokens = request.output_tokens - (last_step - self._step)
        return batch

    def _plan(self, now_s: float) -> None:
        """Choose what to do until the next event: one prefill, or some decode steps."""
        self._since_s, self._planned_steps, self._prefilling = now_s, 0, None
        while len(self._last_step) > self._free_tokens:
            newest = next(reversed(self._last_step))
            newest.preempted = True
            self.preemptions += 1
            self._remove(newest)
            self._enqueue(newest)
            self._queue.move_to_end(newest, last=False)
        if self._queue and self._has_room_for(first := next(iter(self._queue))):
            self._prefill(first, now_s)
        elif self._last_step:
            steps = min(self._ends[0][0] - self._step, self._free_tokens // len(self._last_step))
            if steps > 1 and self.tick_s < math.inf:
                steps = min(steps, max(int(self.tick_s / self._steps_s(1)), 1))
            self._decode(steps)
        else:
            self.next_event_s = math.inf

    @property
    def _free_tokens(self) -> int:
        return self._capacity_tokens - self._context_tokens + self.prefixes.shared_tokens

    def _has_room_for(self, request: RequestT) -> bool:
        """Whether a slot is free, and the cache holds its context and the next token of every request."""
        own_tokens = request.context_tokens - self.prefixes.tokens_in_use(request)
        running = len(self._last_step)
        return running < self._max_requests and own_tokens + running < self._free_tokens

    def _uncached_tokens(self, request: RequestT) -> int:
        return max(request.context_tokens - self.prefixes.cached_tokens(request), 1)

    def _enqueue(self, request: RequestT) -> None:
        self._queue[request] = self._uncached_tokens(request)
        self._queued_tokens += self._queue[request]

    def _prefill_left_tokens(self, request: RequestT, now_s: float) -> int:
        return round(self.latency.prompt_tokens_left(request.context_tokens, self.next_event_s - now_s))

    def _prefill(self, request: RequestT, now_s: float) -> None:
        self._queued_tokens -= self._queue.pop(request)
        context_tokens = request.context_tokens
        prefix_tokens = context_tokens - self._uncached_tokens(request)
        if not request.generated_tokens:
            request.first_prefill_s, request.cached_tokens = now_s, prefix_tokens
            self.prompt_tokens += context_tokens
            self.prefix_hit_tokens += prefix_tokens
        self._prefilling = request
        self.next_event_s = now_s + self.latency.prompt_s(context_tokens, prefix_tokens)
        self._context_tokens += context_tokens + 1  # The prefill also makes one token.
        self.prefixes.acquire(request)
        self.prefixes.evict_to(self._free_tokens)

    def _remove(self, request: RequestT) -> None:
        request.generated_tokens = request.output_tokens - (self._last_step.pop(request) - self._step)
        self._context_tokens -= request.context_tokens
        self.prefixes.release(request)

    def _decode(self, steps: int) -> None:
        self._planned_steps, self.next_event_s = steps, self._since_s + self._steps_s(steps)

    def _stop_after_this_step(self, now_s: float) -> None:
        if self._planned_steps > 1:
            self._decode(min(self._steps_by(now_s) + 1, self._planned_steps))

    def _steps_s(self, steps: int) -> float:
        """The time that the decoding requests take for their next `steps` steps."""
        size = len(self._last_step)
        # `cached_tokens` takes a prompt and an output, whose first token comes from the prefill and not from
        # a step. So the newest token of each context counts as that first output token.
        cached = size * cached_tokens(self._context_tokens / size - 1, steps + 1)
        return self.latency.steps_s(steps, cached, size * steps)

    def _steps_by(self, now_s: float) -> int:
        """How many of the planned steps ended before this time."""
        steps = range(1, self._planned_steps + 1)
        return bisect_left(steps, now_s, key=lambda n: self._since_s + self._steps_s(n))
