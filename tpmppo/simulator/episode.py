"""One episode in virtual time, under either batching mode: its users, its slots and its snapshots."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from tpmppo.errors import InputError
from tpmppo.model.allocator import Allocator
from tpmppo.model.batch import BandWeights
from tpmppo.model.channel import UNREACHABLE
from tpmppo.model.outcome import Outcome, Record
from tpmppo.model.queue import FairQueue, needs_another_look
from tpmppo.model.rejection import rejection_reason
from tpmppo.model.scenario import Scenario
from tpmppo.model.scheduler import (
    HOLD,
    BandSplitter,
    Choice,
    Oracle,
    PlansAtCaps,
    ReadsBacklogs,
    Scheduler,
    Unplaced,
    batches_of,
    checked_choices,
)
from tpmppo.model.snapshot import Snapshot, SnapshotBuilder, idle_nodes
from tpmppo.simulator.channels import estimate_error_db
from tpmppo.simulator.nodes import ContinuousNode, SimulatedNode, StaticNode
from tpmppo.simulator.users import ActiveRequest, User, place_users

# Training uses only larger seeds, so no policy is scored on an episode that it trained on.
EVALUATION_SEEDS = range(2**62)
_next_event_s = attrgetter("next_event_s")


def episode_seeds(seed: int, episodes: int) -> list[int]:
    """A seed for each episode: `seed` itself, then random draws, so that seeds 0 and 1 share no episodes."""
    return [seed, *np.random.default_rng(seed).integers(EVALUATION_SEEDS.stop, size=episodes - 1).tolist()]


def run_episode(
    scenario: Scenario, scheduler: Scheduler, seed: int = 0, *, allocator: Allocator | None = None
) -> list[Record]:
    """Simulate one episode, and return a `Record` for each request.

    Args:
        scenario: The cell and its users.
        scheduler: Decides every slot. An invalid choice raises a `TpmppoError`.
        seed: Fixes the users' places, requests and fading, so that schedulers can be compared in pairs.
        allocator: Shares out the bands. By default the paper's two solvers do.

    Example:
        >>> import policy, tpmppo
        >>> paper = tpmppo.load_scenario("paper")
        >>> records = tpmppo.run_episode(paper, policy.load_scheduler("deadline", paper), seed=0)
        >>> round(tpmppo.Tally(records).totals()["goodput_ratio"], 1)
        0.9
    """
    return run_users(scenario, scheduler, place_users(scenario, seed), allocator)


def run_users(
    scenario: Scenario, scheduler: Scheduler, users: Sequence[User], allocator: Allocator | None = None
) -> list[Record]:
    """Like `run_episode`, with given users, such as those of a trace."""
    return Episode(scenario, users, allocator).run(scheduler)


class Episode:
    """Call `run`. Or read `snapshot`, call `step` with the choices, and repeat until `done`.

    Static batching decides at the end of each slot that has a request, or with `every_slot` of all slots.
    When `done`, `snapshot` is that of the next slot, so that a critic can estimate the value left.

    Continuous batching decides when a request arrives. While any request is held, it also decides when one
    ends, and at the latest a slot after the last decision.
    """

    def __init__(
        self,
        scenario: Scenario,
        users: Sequence[User],
        allocator: Allocator | None = None,
        *,
        every_slot: bool = False,
    ) -> None:
        self.scenario = scenario
        self.snapshots = SnapshotBuilder(
            scenario.batching, scenario.slot_s, scenario.requests.mean_output_fraction
        )
        self.snapshots.estimate_error_db = estimate_error_db(scenario)
        self.slot, self.now_s = 0, 0.0
        self.records: list[Record] = []
        self._users, self._every_slot, self._allocator = users, every_slot, allocator
        self._brief = self._at_caps = False
        self._nodes: Sequence[SimulatedNode]
        self._last_slot: float
        nodes, slots = enumerate(idle_nodes(scenario)), scenario.episode_slots
        if scenario.batching == "static":
            self._nodes = [StaticNode(j, node, scenario, allocator) for j, node in nodes]
            self._run_clock = Episode._run_to_slot_end
            self._last_slot, self._last_arrival_s = slots, (slots + 1) * scenario.slot_s
        else:
            self._nodes = [ContinuousNode(j, node, scenario, allocator) for j, node in nodes]
            self._run_clock = Episode._run_to_event
            self._last_slot, self._last_arrival_s = math.inf, slots * scenario.slot_s
        self._arrivals: list[tuple[float, int, ActiveRequest]] = []
        self._queue = FairQueue[ActiveRequest]()
        self.waiting: list[ActiveRequest] = []  # Those in the snapshot.
        self._decide_again = False
        for user in range(len(users)):
            self._think(user, 0.0)
        self._run_to_decision()

    @property
    def done(self) -> bool:
        return self.slot >= self._last_slot or not (self.waiting or self._every_slot)

    @property
    def true_outputs(self) -> list[int]:
        """The waiting requests' output lengths, which only an `Oracle` is told."""
        return [active.output_tokens for active in self.waiting]

    def true_snapshot(self) -> Snapshot:
        """For training's rewards: `snapshot`, with the idle nodes' links as they would truly be from now."""
        idle = [j for j, node in enumerate(self.snapshot.nodes) if node.available]
        requests = []
        for active, request in zip(self.waiting, self.snapshot.requests, strict=True):
            links = list(request.links)
            for j in idle:
                links[j] = active.true_link(j, self.now_s)
            requests.append(replace(request, links=tuple(links)))
        return replace(self.snapshot, requests=tuple(requests))

    def run(self, scheduler: Scheduler) -> list[Record]:
        self._brief, self._at_caps = isinstance(scheduler, ReadsBacklogs), isinstance(scheduler, PlansAtCaps)
        if self._allocator and isinstance(scheduler, BandSplitter):
            raise InputError("This scheduler shares out the bands itself. Leave out the allocator.")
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

        Under static batching a choice settles the outcome, so the records match the choices one for one.
        """
        choices, first = checked_choices(self.snapshot, choices), len(self.records)
        waiting, queued, start_s = self.waiting, len(self._queue), self.now_s + self.scenario.live.call_s
        for active, own in zip(waiting, weights or (), strict=False):
            active.weights = own
        for node, rows in batches_of(choices).items():
            self._nodes[node].take([waiting[row] for row in rows], start_s, self.snapshot)
        for active, request, choice in zip(waiting, self.snapshot.requests, choices, strict=True):
            active.slot = self.slot
            may_wait = (
                active.request.spec.patient
                or self.now_s - active.arrival_s < active.request.spec.longest_wait_s
            )
            if choice is HOLD and may_wait:
                self._queue.hold(active, self.now_s)
                continue
            self._queue.remove(active, self.now_s)
            if isinstance(choice, Unplaced):
                active.end(Outcome.REJECTED, self.now_s)
                active.reason = rejection_reason(self.snapshot, request, at_caps=self._at_caps)
                self._queue.count_miss(active.request.spec, self.now_s)
            if active.outcome:
                self._record(active)
        self._decide_again = needs_another_look(len(waiting), queued, len(self._queue))
        self._run_to_decision()
        return self.records[first:]

    def _run_to_decision(self) -> None:
        """Run to the next moment at which there is something to decide, and take its snapshot."""
        if not self._decide_again:
            self._run_clock(self)
        self.waiting = self._queue.window(self.now_s)
        requests = [active.view(self.now_s, self._cached_tokens(active)) for active in self.waiting]
        nodes = [node.view(self.now_s, brief=self._brief) for node in self._nodes]
        self.snapshot = self.snapshots.build(requests, nodes)
        self._queue.describe(self.snapshot, self.now_s)

    def _run_to_slot_end(self) -> None:
        slot_s = self.scenario.slot_s
        while True:
            arrival_slot = math.ceil(min(self._next_arrival_s, self._last_arrival_s) / slot_s) - 1
            self.slot = max(self.snapshots.slot, 0 if self._every_slot else arrival_slot)
            self.snapshots.open_slot(self.slot)
            self._take_arrivals((self.slot + 1) * slot_s)
            self.snapshots.open_slot(self.slot + 1)
            if self._queue or self._every_slot or not self._arrivals:
                return
            # Rounding put the arrival just past this slot's end, so go on to the next slot.

    def _run_to_event(self) -> None:
        until_s = self.now_s + self.scenario.slot_s if self._queue else math.inf
        # Take the nodes' events one at a time: a user who gets an answer may become the next arrival.
        while (node := min(self._nodes, key=_next_event_s)).next_event_s < min(until_s, self._next_arrival_s):
            event_s = node.next_event_s
            for active in node.advance():
                cap = active.request.spec.max_output_tokens
                self.snapshots.lengths.observe(active.input_tokens, cap, active.output_tokens)
                self._record(active)
                self._queue.charge(active.request.spec, node.hardware, self.records[-1], event_s)
                until_s = event_s if self._queue else until_s
        if (now_s := min(until_s, self._next_arrival_s)) < math.inf:
            self.slot = int(now_s / self.scenario.slot_s)
            self.snapshots.open_slot(self.slot)
            self._take_arrivals(now_s)

    def _take_arrivals(self, now_s: float) -> None:
        self.now_s = now_s
        while self._next_arrival_s <= now_s:
            active = heapq.heappop(self._arrivals)[2]
            self._queue.add(active, active.request.spec, active.arrival_s)
            self.snapshots.arrivals += 1

    def _cached_tokens(self, active: ActiveRequest) -> tuple[int, ...]:
        return tuple(node.cached_tokens(active) for node in self._nodes) if active.blocks else ()

    @property
    def _next_arrival_s(self) -> float:
        return self._arrivals[0][0] if self._arrivals else math.inf

    def _record(self, active: ActiveRequest) -> None:
        self.records.append(active.record())
        self._think(active.user, active.ended_s)

    def _think(self, user: int, since_s: float) -> None:
        request = next(self._users[user])
        if (arrival_s := since_s + request.think_s) <= self._last_arrival_s:
            request = request.sent_at(arrival_s)
            if (names := request.spec.nodes) is not None:
                links = zip(self.scenario.node_names, request.links, strict=True)
                request = request._replace(
                    links=tuple(own if name in names else UNREACHABLE for name, own in links)
                )
            heapq.heappush(self._arrivals, (arrival_s, user, ActiveRequest.of(request, user, arrival_s)))
