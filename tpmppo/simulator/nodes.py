"""Simulated nodes, one kind for each batching mode.

Like a live node, each tells the scheduler a latency that is a safety `margin` above its true one.
"""

import heapq
import math
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Protocol

from tpmppo.model.allocator import Allocator
from tpmppo.model.batch import batch_timings, expected_timings, out_of_memory
from tpmppo.model.forecast import profile_of
from tpmppo.model.outcome import Outcome, Timing
from tpmppo.model.scenario import Scenario
from tpmppo.model.snapshot import Backlog, Node, Request, Snapshot
from tpmppo.simulator.band import Band
from tpmppo.simulator.engine import ContinuousEngine
from tpmppo.simulator.users import ActiveRequest


class SimulatedNode(Protocol):
    hardware: Node  # As it truly is, and idle.

    @property
    def next_event_s(self) -> float: ...

    def take(self, batch: list[ActiveRequest], now_s: float, snapshot: Snapshot) -> None:
        """Start on these requests, and end those whose outcome is already known."""

    def advance(self) -> list[ActiveRequest]:
        """Move to `next_event_s`, and return the requests that end then."""

    def view(self, now_s: float, *, brief: bool) -> Node:
        """What a controller would know of this node. A `brief` view has `backlog` in place of `running`."""

    def cached_tokens(self, active: ActiveRequest) -> int:
        """How much of the request's prompt is in this node's prefix cache."""


def _bands(index: int, scenario: Scenario, allocator: Allocator | None) -> list[Band]:
    """The uplink and the downlink."""
    return [Band(index, scenario.radio.bits_per_token, allocator, downlink=down) for down in (False, True)]


class StaticNode:
    """Runs one batch at a time, whose timing is known in closed form as soon as it is chosen."""

    next_event_s = math.inf

    def __init__(self, index: int, node: Node, scenario: Scenario, allocator: Allocator | None) -> None:
        self._index, self.hardware = index, node
        self._node = replace(node, latency=node.latency.scaled(1 + scenario.live.margin))
        self._truth = Snapshot((), (node,) * (index + 1))
        self._bands = _bands(index, scenario, allocator)
        self._free_at_s = 0.0
        self._predicted_free_at_s: float | None = None  # Worked out only if a snapshot finds the node busy.
        self._running: tuple[Snapshot, list[Request], float] = self._truth, [], 0.0

    def take(self, batch: list[ActiveRequest], now_s: float, snapshot: Snapshot) -> None:
        requests = [active.view(now_s) for active in batch]
        outputs = [active.output_tokens for active in batch]
        upload, download = (partial(band.times_s, batch, now_s) for band in self._bands)
        timings = batch_timings(self._truth, self._index, requests, outputs, upload, download)
        oom = out_of_memory(snapshot, self._index, requests, outputs)
        for active, timing in zip(batch, timings, strict=True):
            active.node, active.node_index = self._node.name, self._index
            if oom:
                active.end(Outcome.OOM, now_s + max(timing.uplink_s for timing in timings))
            else:
                active.answer(timing, now_s + timing.on_node_s)
        self._free_at_s = max(active.ended_s for active in batch)
        self._running, self._predicted_free_at_s = (snapshot, requests, now_s), None

    def advance(self) -> list[ActiveRequest]:
        return []

    def view(self, now_s: float, *, brief: bool) -> Node:
        if self._free_at_s <= now_s:
            return self._node
        if self._predicted_free_at_s is None:
            snapshot, requests, started_s = self._running
            expected = expected_timings(snapshot, self._index, requests)
            self._predicted_free_at_s = started_s + max(timing.on_node_s for timing in expected)
        node, free_in_s = self._node, max(self._predicted_free_at_s - now_s, 0.0)
        return Node(node.name, node.latency, node.memory, False, free_in_s, max_sequences=node.max_sequences)

    def cached_tokens(self, active: ActiveRequest) -> int:
        return 0


class ContinuousNode:
    """A shared uplink, an engine and a shared downlink. The engine queues or preempts what does not fit."""

    def __init__(self, index: int, node: Node, scenario: Scenario, allocator: Allocator | None) -> None:
        gpu, margin = scenario.hardware(index).gpu, scenario.live.margin
        self._index, self._profile, self._prefix_caching = index, profile_of(node), gpu.prefix_caching
        self.hardware, self._stated_profile = node, self._profile.scaled(1 + margin)
        self._engine = ContinuousEngine[ActiveRequest](
            self._profile, node.memory.capacity_tokens, gpu.max_requests
        )
        self._held: dict[ActiveRequest, None] = {}
        self._uploads: list[tuple[float, int, ActiveRequest]] = []
        self._tiebreak = count()
        self._uplink, self._downlink = _bands(index, scenario, allocator)

    @property
    def next_event_s(self) -> float:
        return min(self._engine.next_event_s, self._uploads[0][0] if self._uploads else math.inf)

    def take(self, batch: list[ActiveRequest], now_s: float, snapshot: Snapshot) -> None:
        for active in batch:
            active.node, active.node_index = self.hardware.name, self._index
            if not self._prefix_caching:
                active.blocks = ()
            if self.hardware.memory.holds(active.input_tokens + active.request.max_output_tokens):
                self._held[active] = None
            else:
                active.end(Outcome.OOM, now_s)
        batch = [active for active in batch if active in self._held]
        needs_s = [a.input_tokens * a.request.links[self._index].uplink_s_per_token for a in batch]
        for active, uplink_s in zip(batch, self._uplink.queue(batch, now_s, needs_s), strict=True):
            active.assigned_s, active.uplink_s = now_s, uplink_s
            due_s = now_s + uplink_s + self._profile.fixed_s
            heapq.heappush(self._uploads, (due_s, next(self._tiebreak), active))

    def advance(self) -> list[ActiveRequest]:
        now_s = self.next_event_s
        if self._uploads and self._uploads[0][0] == now_s:
            self._engine.submit(heapq.heappop(self._uploads)[2], now_s)
            return []
        if not (ready := self._engine.advance()):
            return []
        needs_s = [a.output_tokens * a.request.links[self._index].downlink_s_per_token for a in ready]
        for active, downlink_s in zip(ready, self._downlink.queue(ready, now_s, needs_s), strict=True):
            del self._held[active]
            timing = self._timing(active, now_s, downlink_s)
            active.answer(timing, active.arrival_s + timing.e2e_s)
        return ready

    def view(self, now_s: float, *, brief: bool) -> Node:
        if brief:
            tokens = sum(max(a.input_tokens - self.cached_tokens(a), 1) for *_, a in self._uploads)
            backlog = Backlog(len(self._held), tokens + self._engine.backlog_tokens(now_s))
            name, memory, most = self.hardware.name, self.hardware.memory, self.hardware.max_sequences
            return Node(name, self._stated_profile, memory, backlog=backlog, max_sequences=most)
        progress = zip(self._held, self._engine.progress(self._held, now_s), strict=True)
        running = [
            active.request.spec.running(
                active.input_tokens,
                active.request.links[self._index],
                now_s - active.arrival_s,
                active.first_token_s - active.arrival_s,
                generated_tokens,
                active.cached_tokens,
                prefill_tokens,
            )
            for active, (generated_tokens, prefill_tokens) in progress
        ]
        return Node(
            self.hardware.name,
            self._stated_profile,
            self.hardware.memory,
            running=tuple(running),
            uplink_backlog_s=self._uplink.backlog_s(now_s),
            shared_tokens=self._engine.prefixes.shared_tokens,
            max_sequences=self.hardware.max_sequences,
        )

    def cached_tokens(self, active: ActiveRequest) -> int:
        return self._engine.prefixes.cached_tokens(active)

    def _timing(self, active: ActiveRequest, now_s: float, downlink_s: float) -> Timing:
        started_s = active.first_prefill_s - self._profile.fixed_s
        return Timing(
            wait_s=active.assigned_s - active.arrival_s,
            uplink_s=active.uplink_s,
            batching_s=max(started_s - active.assigned_s - active.uplink_s, 0.0),
            prefill_s=active.first_token_s - started_s,
            decode_s=now_s - active.first_token_s,
            downlink_s=downlink_s,
            decode_steps=active.output_tokens - 1,
        )
