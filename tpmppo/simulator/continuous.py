"""One episode of continuous batching, an event at a time."""

import heapq
import math
from collections.abc import Mapping, Sequence
from itertools import count
from typing import Protocol, runtime_checkable

from tpmppo.model.lengths import OutputLengths
from tpmppo.model.outcome import Outcome, Record, Timing, answered
from tpmppo.model.scenario import Scenario
from tpmppo.model.scheduler import HOLD, REJECT, Choice, Scheduler, batches_of, checked_choices
from tpmppo.model.snapshot import ArrivalRate, Snapshot, idle_nodes
from tpmppo.simulator.continuous_engine import Job
from tpmppo.simulator.continuous_node import Call, ContinuousNode
from tpmppo.simulator.users import User

# After so many empty slots, the arrival rate has decayed to nothing.
_SLOTS_REMEMBERED = 400


@runtime_checkable
class Router(Protocol):
    """A baseline that forwards at once, with no slot wait, and leaves the queueing to the engine."""

    def route(self, loads: Mapping[int, int]) -> Choice:
        """One of the candidate nodes, given the number of requests that each holds, or `REJECT`."""


def run_continuous(scenario: Scenario, scheduler: Scheduler, users: Sequence[User]) -> list[Record]:
    """One record per request that arrives within the episode, in the order in which they end."""
    return ContinuousEpisode(scenario, users).run(scheduler)


class ContinuousEpisode:
    """Either `run` it, or call `next_slot` and `carry_out` in turn, and watch `records` fill."""

    def __init__(self, scenario: Scenario, users: Sequence[User]) -> None:
        self.records: list[Record] = []
        self.lengths = OutputLengths()
        self.now_s = 0.0
        self._users, self._slot_s, self._slot = users, scenario.slot_s, -1
        self._last_arrival_s = scenario.episode_slots * scenario.slot_s
        self._nodes = [ContinuousNode(j, node) for j, node in enumerate(idle_nodes(scenario))]
        self._rate = ArrivalRate("continuous")
        self._arrivals: list[tuple[float, int, Call]] = []
        self._uploads: list[tuple[float, int, ContinuousNode, Job]] = []
        self._tiebreak = count()
        self._waiting: list[Call] = []
        for user in range(len(users)):
            self._think(user, 0.0)

    def run(self, scheduler: Scheduler) -> list[Record]:
        if isinstance(scheduler, Router):
            self._route_all(scheduler)
        while snapshot := self.next_slot():
            self.carry_out(checked_choices(snapshot, scheduler.decide(snapshot)))
        return self.records

    def next_slot(self) -> Snapshot | None:
        """Run to the end of the next slot in which a request waits."""
        slot = self._slot + 1
        if not self._waiting:
            if not self._run_to_arrival():
                return None
            slot = max(slot, math.ceil(self._arrivals[0][0] / self._slot_s) - 1)
            for _ in range(min(slot - self._slot - 1, _SLOTS_REMEMBERED)):
                self._rate.observe(0)
        self._slot, self.now_s = slot, (slot + 1) * self._slot_s
        while self._fire_event(self.now_s):
            pass
        held = len(self._waiting)
        while self._arrivals and self._arrivals[0][0] <= self.now_s:
            self._waiting.append(heapq.heappop(self._arrivals)[2])
        self._rate.observe(len(self._waiting) - held)
        if not self._waiting:  # rounding put the arrival just past this slot's end
            return self.next_slot()
        return Snapshot(
            requests=tuple(call.demand.request(self.now_s - call.arrival_s) for call in self._waiting),
            nodes=tuple(node.seen(self.now_s) for node in self._nodes),
            slot_s=self._slot_s,
            batching="continuous",
            arrivals_per_slot=self._rate.per_slot,
            lengths=self.lengths,
        )

    def carry_out(self, choices: Sequence[Choice]) -> None:
        """A request that is held past its deadline is rejected."""
        waiting, self._waiting = self._waiting, []
        for call, choice in zip(waiting, choices, strict=True):
            call.slot = self._slot
            if choice is HOLD and call.remaining_s(self.now_s) > 0:
                self._waiting.append(call)
            elif choice is HOLD or choice is REJECT:
                self._end(call, Outcome.REJECTED)
        for node, members in batches_of(choices).items():
            self._send(self._nodes[node], [waiting[n] for n in members], queueing=False)

    def _route_all(self, router: Router) -> None:
        while self._run_to_arrival():
            self.now_s, _, call = heapq.heappop(self._arrivals)
            call.slot, links = int(self.now_s / self._slot_s), call.demand.links
            choice = router.route({j: len(n.calls) for j, n in enumerate(self._nodes) if links[j].reachable})
            if isinstance(choice, int):
                self._send(self._nodes[choice], [call], queueing=True)
            else:
                self._end(call, Outcome.REJECTED)

    def _send(self, node: ContinuousNode, calls: list[Call], *, queueing: bool) -> None:
        jobs = []
        for call in calls:
            if job := node.take(call, queueing=queueing):
                jobs.append(job)
            else:
                self._end(call, Outcome.OOM, node)
        for job, at_s in zip(jobs, node.upload(jobs, self.now_s), strict=True):
            heapq.heappush(self._uploads, (at_s, next(self._tiebreak), node, job))

    def _run_to_arrival(self) -> bool:
        """Whether there is one. An answer on the way may bring its user back sooner than any other."""
        while self._fire_event(self._arrivals[0][0] if self._arrivals else math.inf):
            pass
        return bool(self._arrivals)

    def _fire_event(self, until_s: float) -> bool:
        """Carry out the nodes' earliest event, if there is one before this time."""
        node = min(self._nodes, key=lambda node: node.engine.next_event_s)
        event_s = node.engine.next_event_s
        if self._uploads and self._uploads[0][0] <= min(event_s, until_s):
            at_s, _, node, job = heapq.heappop(self._uploads)
            node.engine.submit(job, at_s)
            return True
        if event_s >= until_s:
            return False
        for call, timing in node.advance():
            demand = call.demand
            self.lengths.observe(demand.input_tokens, demand.max_output_tokens, demand.output_tokens)
            self._end(call, answered(timing.e2e_s, demand.slo_s), node, timing)
        return True

    def _end(
        self, call: Call, outcome: Outcome, node: ContinuousNode | None = None, timing: Timing | None = None
    ) -> None:
        demand = call.demand
        sizes = demand.input_tokens, demand.max_output_tokens, demand.output_tokens if timing else 0
        self.records.append(Record(outcome, call.slot, *sizes, node.name if node else None, timing))
        self._think(call.user, call.arrival_s + timing.e2e_s if timing else self.now_s)

    def _think(self, user: int, since_s: float) -> None:
        demand = next(self._users[user])
        if (arrival_s := since_s + demand.think_s) <= self._last_arrival_s:
            heapq.heappush(self._arrivals, (arrival_s, user, Call(arrival_s, user, demand)))
