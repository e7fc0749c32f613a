"""One node's engine under continuous batching, which jumps from one event to the next in closed form."""

import heapq
import math
from bisect import bisect_left
from collections import deque
from itertools import count

from tpmppo.model.latency import LatencyProfile
from tpmppo.model.shape import cached_tokens
from tpmppo.simulator.users import ActiveRequest


class ContinuousEngine:
    """Call `advance` at `next_event_s`, and `submit` at any time before it.

    Requests start first come, first served, as the cache has room, and each prefill stalls the others. When
    the cache fills, the newest request goes back to the head of the queue, to be computed again.
    """

    def __init__(self, profile: LatencyProfile, capacity_tokens: int) -> None:
        self.next_event_s = math.inf
        self._profile, self._capacity_tokens = profile, capacity_tokens
        self._queue: deque[ActiveRequest] = deque()
        self._prefilling: ActiveRequest | None = None
        self._last_step: dict[ActiveRequest, int] = {}  # of each decoding request, oldest first
        self._ends: list[tuple[int, int, ActiveRequest]] = []
        self._tiebreak = count()
        self._cached_tokens = 0
        self._step = 0
        self._since_s = 0.0
        self._planned_steps = 0

    def submit(self, active: ActiveRequest, now_s: float) -> None:
        """The request's prompt and output must fit the cache."""
        self._queue.append(active)
        if self.next_event_s == math.inf:
            self._plan(now_s)
        elif self._planned_steps:
            self._decode(min(self._steps_by(now_s) + 1, self._planned_steps))

    def generated_tokens(self, batch: list[ActiveRequest], now_s: float) -> list[int]:
        step = self._step + self._steps_by(now_s)
        return [
            active.request.output_tokens - (self._last_step[active] - step)
            if active in self._last_step
            else active.generated_tokens
            for active in batch
        ]

    def advance(self) -> list[ActiveRequest]:
        """Move to `next_event_s`, and return the requests that finish then."""
        now_s = self.next_event_s
        self._step += self._planned_steps
        self._cached_tokens += self._planned_steps * len(self._last_step)
        if active := self._prefilling:
            active.generated_tokens += 1
            active.first_token_s = min(active.first_token_s, now_s)
            self._cached_tokens += active.request.input_tokens + active.generated_tokens
            self._last_step[active] = self._step + active.request.output_tokens - active.generated_tokens
            heapq.heappush(self._ends, (self._last_step[active], next(self._tiebreak), active))
        finished = []
        while self._ends and self._ends[0][0] <= self._step:
            last_step, _, active = heapq.heappop(self._ends)
            if self._last_step.get(active) == last_step:  # else it was preempted
                self._evict(active)
                finished.append(active)
        self._plan(now_s)
        return finished

    def _plan(self, now_s: float) -> None:
        """Choose what to do until the next event: one prefill, or some steps."""
        self._since_s, self._planned_steps, self._prefilling = now_s, 0, None
        while len(self._last_step) > self._free_tokens:
            newest = next(reversed(self._last_step))
            self._evict(newest)
            self._queue.appendleft(newest)
        tokens = (
            self._queue[0].request.input_tokens + self._queue[0].generated_tokens if self._queue else math.inf
        )
        if tokens + len(self._last_step) < self._free_tokens:
            active = self._prefilling = self._queue.popleft()
            active.first_prefill_s = min(active.first_prefill_s, now_s)
            self.next_event_s = now_s + self._profile.prefill_s_per_token * tokens
        elif self._last_step:
            self._decode(min(self._ends[0][0] - self._step, self._free_tokens // len(self._last_step)))
        else:
            self.next_event_s = math.inf

    @property
    def _free_tokens(self) -> int:
        return self._capacity_tokens - self._cached_tokens

    def _evict(self, active: ActiveRequest) -> None:
        active.generated_tokens = active.request.output_tokens - (self._last_step.pop(active) - self._step)
        self._cached_tokens -= active.request.input_tokens + active.generated_tokens

    def _decode(self, steps: int) -> None:
        self._planned_steps, self.next_event_s = steps, self._after_s(steps)

    def _after_s(self, steps: int) -> float:
        batch = len(self._last_step)
        # The next steps of a context are those of a prompt that is one token shorter, after its prefill.
        cached = batch * cached_tokens(self._cached_tokens / batch - 1, steps + 1)
        return self._since_s + self._profile.steps_s(steps, cached, batch * steps)

    def _steps_by(self, now_s: float) -> int:
        """How many of the planned steps ended before this time."""
        return bisect_left(range(1, self._planned_steps + 1), now_s, key=self._after_s)
