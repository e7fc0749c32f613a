"""One episode of the paper's static batching, a slot at a time."""

import heapq
from collections.abc import Sequence

from tpmppo.model.batch import BandWeights, batch_timings, busy_s, expected_timings, out_of_memory
from tpmppo.model.lengths import OutputLengths
from tpmppo.model.outcome import Outcome, Record, answered
from tpmppo.model.scenario import Scenario
from tpmppo.model.scheduler import Choice, batches_of, checked_choices
from tpmppo.model.snapshot import ArrivalRate, Node, Snapshot, idle_nodes
from tpmppo.simulator.users import Demand, User


class StaticEpisode:
    """Read `snapshot`, call `step` with the choices, and repeat until `done`.

    A batch's fate is fixed once it is chosen, so `step` returns the slot's outcomes at once. After the
    last slot `snapshot` holds one more, for a critic to value the truncated episode.
    """

    def __init__(self, scenario: Scenario, users: Sequence[User]) -> None:
        self.scenario = scenario
        self.slot = 0
        self._users = users
        self._nodes = idle_nodes(scenario)
        self._free_at_s = [0.0] * len(self._nodes)
        self._predicted_free_at_s = [0.0] * len(self._nodes)
        self._rate = ArrivalRate()
        self._lengths = OutputLengths()
        self._arrivals: list[tuple[float, int, Demand]] = []
        for user in range(len(users)):
            self._think(user, 0.0)
        self._close_slot()

    @property
    def done(self) -> bool:
        return self.slot >= self.scenario.episode_slots

    @property
    def true_outputs(self) -> list[int]:
        """Hidden from schedulers; for the `slot-optimal` yardstick."""
        return [demand.output_tokens for _, _, demand in self._waiting]

    def step(self, choices: Sequence[Choice], weights: Sequence[BandWeights] | None = None) -> list[Record]:
        """Carry out one choice per request, and return one record per request in the same order."""
        records = [
            Record(Outcome.REJECTED, self.slot, request.input_tokens, request.max_output_tokens)
            for request in self.snapshot.requests
        ]
        ends_s = [0.0] * len(records)
        for node, members in batches_of(checked_choices(self.snapshot, choices)).items():
            member_weights = [weights[n] for n in members] if weights else None
            batch_ends_s = self._run_batch(node, members, member_weights, records)
            self._free_at_s[node] = self._now_s + max(batch_ends_s)
            for n, end_s in zip(members, batch_ends_s, strict=True):
                ends_s[n] = end_s
        for (_, user, _), end_s in zip(self._waiting, ends_s, strict=True):
            self._think(user, self._now_s + end_s)
        self.slot += 1
        self._close_slot()
        return records

    def _run_batch(
        self, node: int, members: list[int], weights: list[BandWeights] | None, records: list[Record]
    ) -> list[float]:
        """Fill in the members' records, and return how long from now each one waits."""
        requests = [self.snapshot.requests[n] for n in members]
        outputs = [self._waiting[n][2].output_tokens for n in members]
        timings = batch_timings(self.snapshot, node, requests, outputs, weights)
        predicted_s = busy_s(expected_timings(self.snapshot, node, requests))
        self._predicted_free_at_s[node] = self._now_s + predicted_s
        if out_of_memory(self.snapshot, node, requests, outputs):
            for n in members:
                records[n].outcome, records[n].node = Outcome.OOM, self._nodes[node].name
            return [max(timing.uplink_s for timing in timings)] * len(members)
        for n, request, output, timing in zip(members, requests, outputs, timings, strict=True):
            record = records[n]
            record.outcome = answered(timing.e2e_s, request.slo_s)
            record.node, record.output_tokens, record.timing = self._nodes[node].name, output, timing
        return [timing.e2e_s - timing.wait_s for timing in timings]

    def _think(self, user: int, since_s: float) -> None:
        demand = next(self._users[user])
        heapq.heappush(self._arrivals, (since_s + demand.think_s, user, demand))

    def _close_slot(self) -> None:
        now_s = self._now_s = (self.slot + 1) * self.scenario.slot_s
        self._waiting: list[tuple[float, int, Demand]] = []
        while self._arrivals and self._arrivals[0][0] <= now_s:
            self._waiting.append(heapq.heappop(self._arrivals))
        self._rate.observe(len(self._waiting))
        self.snapshot = Snapshot(
            requests=tuple(demand.request(now_s - arrival_s) for arrival_s, _, demand in self._waiting),
            nodes=tuple(map(self._node_now, range(len(self._nodes)))),
            slot_s=self.scenario.slot_s,
            arrivals_per_slot=self._rate.per_slot,
            output_fraction=self.scenario.requests.mean_output_fraction,
            lengths=self._lengths,
        )

    def _node_now(self, j: int) -> Node:
        node = self._nodes[j]
        if self._free_at_s[j] <= self._now_s:
            return node
        free_in_s = max(self._predicted_free_at_s[j] - self._now_s, 0.0)
        return Node(node.name, node.latency, node.memory, available=False, free_in_s=free_in_s)
