"""One episode in virtual time, under either batching mode: its users, its slots and its snapshots."""

import heapq
import math
from collections.abc import Sequence

from tpmppo.model.batch import BandWeights
from tpmppo.model.outcome import Outcome, Record
from tpmppo.model.scenario import Scenario
from tpmppo.model.scheduler import (
    HOLD,
    BandSplitter,
    Choice,
    Oracle,
    Router,
    Scheduler,
    Unplaced,
    batches_of,
    checked_choices,
)
from tpmppo.model.snapshot import SnapshotBuilder, idle_nodes
from tpmppo.simulator.nodes import ContinuousNode, SimulatedNode, StaticNode
from tpmppo.simulator.users import ActiveRequest, User, place_users

# Learners draw their episodes from above these, so none is scored on an episode that it trained on.
EVALUATION_SEEDS = range(2**62)
# After so many empty slots, the arrival rate has decayed to nothing.
_SLOTS_REMEMBERED = 400


def run_episode(scenario: Scenario, scheduler: Scheduler, seed: int = 0) -> list[Record]:
    """Simulate one episode, and return a `Record` for each request.

    Args:
        scenario: The cell and its users.
        scheduler: Decides every slot. An invalid choice raises a `TpmppoError`.
        seed: Fixes the users' places, requests and fading, so that schedulers can be compared in pairs.

    Example:
        >>> import policy, tpmppo
        >>> paper = tpmppo.load_scenario("paper")
        >>> records = tpmppo.run_episode(paper, policy.load_scheduler("deadline", paper), seed=0)
        >>> round(tpmppo.Tally(records).totals()["goodput_ratio"], 1)
        0.9
    """
    return run_users(scenario, scheduler, place_users(scenario, seed))


def run_users(scenario: Scenario, scheduler: Scheduler, users: Sequence[User]) -> list[Record]:
    """The same with given users, such as those of a trace."""
    return Episode(scenario, users, routed=isinstance(scheduler, Router)).run(scheduler)


class Episode:
    """Call `run`. Or read `snapshot`, call `step` with the choices, and repeat until `done`.

    Slots with no request are skipped, unless `every_slot` is set. A `routed` episode decides each request
    as it arrives. A static one ends with the snapshot of one slot more, for a critic to value.
    """

    def __init__(
        self, scenario: Scenario, users: Sequence[User], *, every_slot: bool = False, routed: bool = False
    ) -> None:
        self.scenario, self.snapshots = scenario, SnapshotBuilder(scenario)
        self.slot, self.now_s = -1, 0.0
        self.records: list[Record] = []
        self._users, self._every_slot, self._routed = users, every_slot, routed
        static = scenario.batching == "static"
        self._nodes: list[SimulatedNode] = [
            StaticNode(j, node) if static else ContinuousNode(j, node, queueing=routed)
            for j, node in enumerate(idle_nodes(scenario))
        ]
        self._last_slot = scenario.episode_slots if static else math.inf
        self._last_arrival_s = (scenario.episode_slots + static) * scenario.slot_s
        self._arrivals: list[tuple[float, int, ActiveRequest]] = []
        self._waiting: list[ActiveRequest] = []
        for user in range(len(users)):
            self._think(user, 0.0)
        self._close_slot()

    @property
    def done(self) -> bool:
        return self.slot >= self._last_slot or not (self._waiting or self._every_slot)

    @property
    def true_outputs(self) -> list[int]:
        """The waiting requests' output lengths, which only an `Oracle` is told."""
        return [active.request.output_tokens for active in self._waiting]

    def run(self, scheduler: Scheduler) -> list[Record]:
        while not self.done:
            if isinstance(scheduler, BandSplitter):
                self.step(*scheduler.decide_with_bands(self.snapshot))
            elif isinstance(scheduler, Oracle):
                self.step(scheduler.decide_knowing(self.snapshot, self.true_outputs))
            else:
                self.step(scheduler.decide(self.snapshot))
        return self.records

    def step(self, choices: Sequence[Choice], weights: Sequence[BandWeights] | None = None) -> list[Record]:
        """Carry out one choice per request, run to the next snapshot, and return the records made.

        A static batch's fate is fixed once it is chosen, so those are the slot's own, in the same order.
        """
        choices, first = checked_choices(self.snapshot, choices), len(self.records)
        waiting, self._waiting = self._waiting, []
        for node, rows in batches_of(choices).items():
            shares = [weights[row] for row in rows] if weights else None
            self._nodes[node].take([waiting[row] for row in rows], self.now_s, self.snapshot, shares)
        for active, choice in zip(waiting, choices, strict=True):
            active.slot = self.slot
            if choice is HOLD and active.remaining_s(self.now_s) > 0:
                self._waiting.append(active)
            elif isinstance(choice, Unplaced):
                active.end(Outcome.REJECTED, self.now_s)
            if active.outcome:
                self._record(active)
        self._close_slot()
        return self.records[first:]

    def _close_slot(self) -> None:
        """Run to the next moment at which there is something to decide, and take its snapshot."""
        slot_s, held = self.scenario.slot_s, len(self._waiting)
        while True:
            slot = self.slot + 1
            if not (held or self._every_slot):
                # An answer on the way may bring its user back sooner than any arrival so far known.
                while self._fire_event(self._next_arrival_s):
                    pass
                arrival_s = min(self._next_arrival_s, self._last_arrival_s)
                slot = max(slot, math.ceil(arrival_s / slot_s) - 1)
            if self._routed:
                self.slot, self.now_s = int(arrival_s / slot_s), arrival_s
            else:
                for _ in range(min(slot - self.slot - 1, _SLOTS_REMEMBERED)):
                    self.snapshots.observe_slot(0)
                self.slot, self.now_s = slot, (slot + 1) * slot_s
            while self._fire_event(self.now_s):
                pass
            while self._next_arrival_s <= self.now_s:
                self._waiting.append(heapq.heappop(self._arrivals)[2])
            self.snapshots.observe_slot(len(self._waiting) - held)
            if self._waiting or self._every_slot or not self._arrivals:
                break  # Else rounding put the arrival just past this slot's end.
        self.snapshot = self.snapshots.build(
            [active.request.view(self.now_s - active.arrival_s) for active in self._waiting],
            [node.view(self.now_s) for node in self._nodes],
        )

    @property
    def _next_arrival_s(self) -> float:
        return self._arrivals[0][0] if self._arrivals else math.inf

    def _fire_event(self, until_s: float) -> bool:
        """Carry out the nodes' earliest event, if there is one before this time."""
        node = min(self._nodes, key=lambda node: node.next_event_s)
        if node.next_event_s >= until_s:
            return False
        for active in node.advance():
            request = active.request
            self.snapshots.lengths.observe(
                request.input_tokens, request.max_output_tokens, request.output_tokens
            )
            self._record(active)
        return True

    def _record(self, active: ActiveRequest) -> None:
        assert active.outcome
        request = active.request
        sizes = request.input_tokens, request.max_output_tokens, request.output_tokens if active.timing else 0
        self.records.append(Record(active.outcome, active.slot, *sizes, active.node, active.timing))
        self._think(active.user, active.ended_s)

    def _think(self, user: int, since_s: float) -> None:
        request = next(self._users[user])
        if (arrival_s := since_s + request.think_s) <= self._last_arrival_s:
            heapq.heappush(self._arrivals, (arrival_s, user, ActiveRequest(request, user, arrival_s)))
