"""The paper's state, mask and action: a snapshot as arrays of a fixed size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tpmppo.errors import SchedulerError
from tpmppo.model.scenario import Scenario
from tpmppo.model.scheduler import HOLD, REJECT, REJECT_ACTION, Choice, action_of, choice_of
from tpmppo.model.snapshot import Snapshot


@dataclass(frozen=True)
class FlatView:
    """One row per user, filled by the slot's requests in arrival order; the other rows are zero.

    A row holds the prompt, the cap, the SLO and the time waited, then the uplink and the downlink to each
    node, as the share of a slot that the longest prompt or output takes on it. Each node's idle flag
    follows the rows. Every value is scaled to [0, 1]. A row's action is 0 to reject, or a node's number.
    """

    users: int
    nodes: int
    longest_input: int
    longest_output: int
    longest_slo_s: float

    @classmethod
    def of(cls, scenario: Scenario) -> "FlatView":
        cell, mix = scenario.cell, scenario.requests
        kind = cls if scenario.batching == "static" else ContinuousView
        return kind(cell.users, cell.nodes, max(mix.input_tokens), max(mix.max_output_tokens), max(mix.slo_s))

    @property
    def actions(self) -> int:
        """The number of actions in each row."""
        return self.nodes + 1

    @property
    def row_size(self) -> int:
        return 4 + 2 * self.nodes

    @property
    def state_size(self) -> int:
        return self.users * self.row_size + self.nodes

    def state(self, snapshot: Snapshot) -> NDArray[np.float32]:
        self.check_size(snapshot)
        up, down = self.longest_input / snapshot.slot_s, self.longest_output / snapshot.slot_s
        absent_nodes = [1.0, 1.0] * (self.nodes - len(snapshot.nodes))
        values: list[float] = []
        for request in snapshot.requests:
            values += (
                request.input_tokens / self.longest_input,
                request.max_output_tokens / self.longest_output,
                request.slo_s / self.longest_slo_s,
                request.waited_s / snapshot.slot_s,
            )
            for uplink_s, downlink_s in request.links:
                values += (uplink_s * up, downlink_s * down)
            values += absent_nodes
        state = np.zeros(self.users * self.row_size + self.nodes, dtype=np.float32)
        state[: len(values)] = values
        state[-self.nodes :][: len(snapshot.nodes)] = [node.available for node in snapshot.nodes]
        return np.minimum(state, np.float32(1))

    def mask(self, snapshot: Snapshot) -> NDArray[np.bool_]:
        """The valid actions of each row: the paper's v. Rejecting is always valid."""
        self.check_size(snapshot)
        mask = np.zeros((self.users, self.actions), dtype=np.bool_)
        mask[:, REJECT_ACTION] = True
        for row, request in enumerate(snapshot.requests):
            for node in snapshot.candidates(request):
                mask[row, action_of(node)] = True
        return mask

    def choices(self, snapshot: Snapshot, action: Sequence[int] | NDArray[np.int64]) -> list[Choice]:
        """An action as a scheduler's answer. A request sent to a busy node is rejected."""
        return [
            choice if (choice := choice_of(int(number))) in snapshot.candidates(request) else REJECT
            for request, number in zip(snapshot.requests, action[: len(snapshot.requests)], strict=True)
        ]

    def check_size(self, snapshot: Snapshot) -> None:
        if len(snapshot.requests) > self.users or len(snapshot.nodes) > self.nodes:
            raise SchedulerError(
                f"This policy was made for {self.users} users and {self.nodes} nodes, but the slot has "
                f"{len(snapshot.requests)} requests and {len(snapshot.nodes)} nodes. "
                "Train it on a cell of this size, or use tp-mppo, which serves any."
            )


class ContinuousView(FlatView):
    """The same under continuous batching, with each node's load at the end, and a last action that holds.

    A node's load is its share of the users, of its KV cache in use, and of the longest SLO in queued uploads.
    """

    _LOADS = 3

    @property
    def actions(self) -> int:
        return self.nodes + 2

    @property
    def state_size(self) -> int:
        return super().state_size + self._LOADS * self.nodes

    def state(self, snapshot: Snapshot) -> NDArray[np.float32]:
        state, loads = super().state(snapshot), np.ones((self.nodes, self._LOADS), np.float32)
        for j, node in enumerate(snapshot.nodes):
            tokens = sum(each.input_tokens + each.generated_tokens for each in node.running)
            use = tokens / node.memory.capacity_tokens
            loads[j] = len(node.running) / self.users, use, node.uplink_backlog_s / self.longest_slo_s
        return np.concatenate([state, loads.ravel().clip(max=1)])

    def mask(self, snapshot: Snapshot) -> NDArray[np.bool_]:
        mask = super().mask(snapshot)
        mask[: len(snapshot.requests), -1] = True
        return mask

    def choices(self, snapshot: Snapshot, action: Sequence[int] | NDArray[np.int64]) -> list[Choice]:
        placed = zip(super().choices(snapshot, action), action, strict=False)
        return [HOLD if number == self.actions - 1 else choice for choice, number in placed]
