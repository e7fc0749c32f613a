"""One node's engine under continuous batching, which jumps from one event to the next in closed form."""

import heapq
import math
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import count

from tpmppo.model.latency import LatencyProfile
from tpmppo.model.shape import cached_tokens
from tpmppo.simulator.prefix_cache import PrefixCache
from tpmppo.simulator.users import ActiveRequest


class ContinuousEngine:
    """Call `advance` at `next_event_s`, and `submit` at any time before it.

    Requests start first come, first served, as the cache has room, and each prefill stalls the others. When
    the cache fills, the newest request is preempted: it goes back to the head of the queue.
    """

    def __init__(
        self, profile: LatencyProfile, capacity_tokens: int, max_requests: int | None = None
    ) -> None:
        self._max_requests = max_requests or math.inf
        self.next_event_s = math.inf
        self.prefixes = PrefixCache()
        self._profile, self._capacity_tokens = profile, capacity_tokens
        self._queue: deque[ActiveRequest] = deque()
        self._queued_tokens: dict[ActiveRequest, int] = {}  # to compute, as of when each was queued
        self._all_queued_tokens = 0
        self._prefilling: ActiveRequest | None = None
        self._last_step: dict[ActiveRequest, int] = {}  # of each decoding request, oldest first
        self._ends: list[tuple[int, int, ActiveRequest]] = []
        self._tiebreak = count()
        self._context_tokens = 0  # summed over the requests that have started
        self._step = 0
        self._since_s = 0.0
        self._planned_steps = 0

    def submit(self, active: ActiveRequest, now_s: float) -> None:
        """The request's prompt and output must fit the cache."""
        self._queue.append(active)
        self._count_as_queued(active)
        if self.next_event_s == math.inf:
            self._plan(now_s)
        elif self._planned_steps:
            self._decode(min(self._steps_by(now_s) + 1, self._planned_steps))

    def progress(self, requests: Iterable[ActiveRequest], now_s: float) -> Iterator[tuple[int, int]]:
        """For each request, the tokens that it has generated, and those of its prefill still to compute."""
        step = self._step + self._steps_by(now_s)
        for active in requests:
            if active in self._last_step:
                yield active.request.output_tokens - (self._last_step[active] - step), 0
            elif active is self._prefilling:
                yield active.generated_tokens, self._prefill_left_tokens(active, now_s)
            else:
                yield active.generated_tokens, self._uncached_tokens(active)

    def backlog_tokens(self, now_s: float) -> int:
        """The prompt tokens still to compute, for the present prefill and the queue."""
        active = self._prefilling
        return self._all_queued_tokens + (self._prefill_left_tokens(active, now_s) if active else 0)

    def advance(self) -> list[ActiveRequest]:
        """Move to `next_event_s`, and return the requests that finish then."""
        now_s = self.next_event_s
        self._step += self._planned_steps
        self._context_tokens += self._planned_steps * len(self._last_step)
        self.prefixes.evict_to(self._free_tokens)
        if active := self._prefilling:
            active.generated_tokens += 1
            active.first_token_s = min(active.first_token_s, now_s)
            self._last_step[active] = self._step + active.request.output_tokens - active.generated_tokens
            heapq.heappush(self._ends, (self._last_step[active], next(self._tiebreak), active))
        finished = []
        while self._ends and self._ends[0][0] <= self._step:
            last_step, _, active = heapq.heappop(self._ends)
            if self._last_step.get(active) == last_step:  # else it was preempted
                self._remove(active)
                finished.append(active)
        self._plan(now_s)
        return finished

    def _plan(self, now_s: float) -> None:
        """Choose what to do until the next event: one prefill, or some steps."""
        self._since_s, self._planned_steps, self._prefilling = now_s, 0, None
        while len(self._last_step) > self._free_tokens:
            newest = next(reversed(self._last_step))
            newest.preempted = True
            self._remove(newest)
            self._queue.appendleft(newest)
            self._count_as_queued(newest)
        if self._queue and len(self._last_step) < self._max_requests and self._has_room_for(self._queue[0]):
            self._prefill(self._queue.popleft(), now_s)
        elif self._last_step:
            self._decode(min(self._ends[0][0] - self._step, self._free_tokens // len(self._last_step)))
        else:
            self.next_event_s = math.inf

    @property
    def _free_tokens(self) -> int:
        return self._capacity_tokens - self._context_tokens + self.prefixes.shared_tokens

    def _has_room_for(self, active: ActiveRequest) -> bool:
        """Room for its context, and for the next token of every request."""
        own_tokens = active.context_tokens - self.prefixes.tokens_in_use(active.request)
        return own_tokens + len(self._last_step) < self._free_tokens

    def _uncached_tokens(self, active: ActiveRequest) -> int:
        return max(active.context_tokens - self.prefixes.cached_tokens(active.request), 1)

    def _count_as_queued(self, active: ActiveRequest) -> None:
        self._queued_tokens[active] = self._uncached_tokens(active)
        self._all_queued_tokens += self._queued_tokens[active]

    def _prefill_left_tokens(self, active: ActiveRequest, now_s: float) -> int:
        return round(self._profile.prompt_tokens_left(active.context_tokens, self.next_event_s - now_s))

    def _prefill(self, active: ActiveRequest, now_s: float) -> None:
        self._all_queued_tokens -= self._queued_tokens.pop(active)
        prefix_tokens = active.context_tokens - self._uncached_tokens(active)
        if not active.generated_tokens:
            active.first_prefill_s, active.cached_tokens = now_s, prefix_tokens
        self._prefilling = active
        self.next_event_s = now_s + self._profile.prompt_s(active.context_tokens, prefix_tokens)
        self._context_tokens += active.context_tokens + 1
        self.prefixes.acquire(active.request)
        self.prefixes.evict_to(self._free_tokens)

    def _remove(self, active: ActiveRequest) -> None:
        active.generated_tokens = active.request.output_tokens - (self._last_step.pop(active) - self._step)
        self._context_tokens -= active.context_tokens
        self.prefixes.release(active.request)

    def _decode(self, steps: int) -> None:
        self._planned_steps, self.next_event_s = steps, self._after_s(steps)

    def _after_s(self, steps: int) -> float:
        size = len(self._last_step)
        # The next steps of a context are those of a prompt that is one token shorter, after its prefill.
        cached = size * cached_tokens(self._context_tokens / size - 1, steps + 1)
        return self._since_s + self._profile.steps_s(steps, cached, size * steps)

    def _steps_by(self, now_s: float) -> int:
        """How many of the planned steps ended before this time."""
        return bisect_left(range(1, self._planned_steps + 1), now_s, key=self._after_s)
