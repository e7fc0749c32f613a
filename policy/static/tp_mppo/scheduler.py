"""Place the requests smallest first. The network scores each allowed node; rejecting scores 0."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from policy.network import Float32s, Mlp, best_choice, check_features
from policy.policy_file import PolicyFile
from policy.static.tp_mppo.cells import Cells, Flags
from policy.static.tp_mppo.features import FEATURE_VERSION, FEATURES, Features
from policy.static.tp_mppo.mask import Mask, NoMask
from policy.static.tp_mppo.plan import Plan
from tpmppo.model.scheduler import REJECT, REJECT_ACTION, Choice, choice_of
from tpmppo.model.snapshot import Snapshot

# In a flood, the rest of a slot is rejected unseen once this many requests in a row have been.
PATIENCE = 100

Chooser = Callable[[Float32s, Flags], NDArray[np.intp]]
"""From the allowed pairs' features and the mask (cell, choice) to one choice per cell."""


def make_plan(cells: Cells, choose: Chooser, *, masked: bool) -> Plan:
    plan = Plan(cells)
    masks, features = (Mask if masked else NoMask)(plan), Features(plan)
    for n, turn in enumerate(np.flatnonzero(masks.hopeful.any(axis=(1, 2))).tolist()):
        if n and not n % PATIENCE and _is_full(plan, turn):
            break
        grown = plan.with_request(turn)
        mask = masks.of(turn, grown)
        if mask[1:].any():
            plan.place(turn, choose(features.of(turn, grown, mask[1:]), mask.T), grown)
    return plan


def _is_full(plan: Plan, turn: int) -> bool:
    """Every idle node has a batch, and none took any of the last requests. Those to come are larger."""
    lately = plan.choices[turn - PATIENCE : turn]
    return bool((lately == REJECT_ACTION).all() and plan.batches.size[plan.cells.idle].all())


def scores_of(network: Mlp, features: Float32s, mask: Flags) -> Float32s:
    scores = np.zeros(mask.shape, np.float32)
    scores[:, 1:][mask[:, 1:]] = network(features)[:, 0]
    return scores


def choices_of(snapshot: Snapshot, order: list[int], planned: NDArray[np.int_]) -> list[Choice]:
    """One cell's column of a plan, back in the snapshot's order."""
    choices: list[Choice] = [REJECT] * len(snapshot.requests)
    for n, action in zip(order, planned.tolist(), strict=False):
        choices[n] = choice_of(action)
    return choices


class StaticTpMppo:
    """Keeps nothing between slots, so threads may share one."""

    def __init__(self, policy: PolicyFile) -> None:
        check_features(policy, FEATURE_VERSION)
        self._network = Mlp(policy.tensors, "actor", FEATURES, 1)
        self._masked = policy.settings.get("masked") is not False

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        if not snapshot.requests or not any(node.available for node in snapshot.nodes):
            return [REJECT] * len(snapshot.requests)
        return self.decide_many([snapshot])[0]

    def decide_many(self, snapshots: Sequence[Snapshot]) -> list[list[Choice]]:
        """Slots of several cells at once, which costs little more than the longest of them."""
        cells = Cells(snapshots)
        plan = make_plan(cells, self._choose, masked=self._masked)
        return list(map(choices_of, snapshots, cells.orders, plan.choices.T))

    def _choose(self, features: Float32s, mask: Flags) -> NDArray[np.intp]:
        return best_choice(scores_of(self._network, features, mask), mask)
