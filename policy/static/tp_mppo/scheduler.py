"""`tp-mppo` under static batching. It places the requests one at a time, smallest first.

The actions are reject, then each node. The network scores each node that the action mask allows, and
rejecting scores 0. The mask enforces the hard rules, whatever the weights are.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from tpmppo.model.scheduler import REJECT, REJECT_ACTION, Choice, choice_of
from tpmppo.model.snapshot import Snapshot
from ...network import Float32s, best_choice, check_features, one_thread
from ...policy_file import PolicyFile
from .cells import Cells, Flags
from .correction import CORRECTED_VERSION, Actor, WaryPlan
from .features import FEATURE_VERSION, StaticFeatures
from .plan import LATE, Batches, Plan

# After this many rejections in a row, the rest of the slot is rejected unscored. It bounds the time of a
# flood.
FLOOD_REJECTIONS = 100
# A placement that adds one expected late answer gains nothing, so it is masked. Just under 1, for rounding.
_ONE_LATE_ANSWER = 1 - 1e-9

Chooser = Callable[[Float32s, Flags], NDArray[np.intp]]
"""Picks one action per cell, given the allowed pairs' features and the mask, indexed [cell, action]."""


class StaticTpMppo:
    """The scheduler. It is stateless, so threads may share one."""

    def __init__(self, policy: PolicyFile) -> None:
        self._corrects = policy.feature_version != FEATURE_VERSION
        check_features(policy, CORRECTED_VERSION if self._corrects else FEATURE_VERSION)
        self._network = Actor(policy.tensors, corrects=self._corrects)
        self._masked = policy.settings.get("masked") is not False

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        if not snapshot.requests or not any(node.available for node in snapshot.nodes):
            return [REJECT] * len(snapshot.requests)
        return self.decide_many([snapshot])[0]

    def decide_many(self, snapshots: Sequence[Snapshot]) -> list[list[Choice]]:
        """Decide a slot of several cells in one vectorized pass, which costs little more than the largest."""
        cells = Cells(snapshots)
        wary = WaryPlan(snapshots) if self._corrects and any(s.estimate_error_db for s in snapshots) else None
        with one_thread():
            plan = make_plan(cells, self._choose, wary, masked=self._masked)
        return list(map(choices_of, snapshots, cells.orders, plan.actions.T))

    def _choose(self, features: Float32s, mask: Flags) -> NDArray[np.intp]:
        return best_choice(scores_of(self._network, features, mask), mask)


def make_plan(cells: Cells, choose: Chooser, wary: WaryPlan | None = None, *, masked: bool) -> Plan:
    """Place one request of every cell in each turn. `masked=False`, for the ablation, allows any node."""
    plan = Plan(cells)
    features = StaticFeatures(plan)
    real_pairs = cells.exists & (np.arange(cells.turns)[:, None, None] < cells.requests)
    candidates = _feasible(cells) if masked else real_pairs
    for n, turn in enumerate(np.flatnonzero(candidates.any(axis=(1, 2))).tolist()):
        if n and not n % FLOOD_REJECTIONS and _is_full(plan, turn):
            break
        grown = plan.with_request(turn)
        mask = np.concatenate([np.ones((1, len(cells.nodes)), bool), candidates[turn]])
        if masked:
            _narrow(mask, plan, turn, grown)
        if not mask[1:].any():
            continue
        rows = features.of(turn, grown, mask[1:])
        if wary:
            rows = np.concatenate([rows, wary.features(turn, plan, grown, mask[1:])], axis=1)
        plan.place(turn, actions := choose(rows, mask.T), grown)
        if wary:
            wary.place(turn, actions)
    return plan


def _feasible(cells: Cells) -> Flags:
    """For each request, the idle nodes in reach where it would be on time alone with one output token."""
    soonest_s = cells.upload_s + cells.identical_s(1, np.ones(1)) + cells.downlink_s_per_token
    in_context = cells.total_tokens <= cells.context_tokens
    return np.asarray(cells.idle & cells.reachable & in_context & (soonest_s <= cells.remaining_s))


def _narrow(mask: Flags, plan: Plan, turn: int, grown: Batches) -> None:
    """Allow only the nodes where the request fits, and raises the expected number of on-time answers."""
    cells, late = plan.cells, grown.expected[LATE]
    fitting = mask[1:] & (grown.free_memory >= 0)
    mask[1:] = fitting & (late - plan.batches.expected[LATE] < _ONE_LATE_ANSWER)
    if turn == 0 and (lone := (cells.requests == 1) & (cells.idle == cells.exists).all(axis=0)).any():
        # A lone request on an idle cell is served, where its chance is best.
        best = fitting & (late <= late.min(axis=0, where=fitting, initial=np.inf))
        served = lone & fitting.any(axis=0)
        mask[REJECT_ACTION, served], mask[1:, served] = False, best[:, served]


def _is_full(plan: Plan, turn: int) -> bool:
    """Whether every idle node has a batch and the last requests were all rejected. Later ones are larger."""
    lately = plan.actions[turn - FLOOD_REJECTIONS : turn]
    return bool((lately == REJECT_ACTION).all() and plan.batches.size[plan.cells.idle].all())


def scores_of(network: Callable[[Float32s], Float32s], features: Float32s, mask: Flags) -> Float32s:
    """Each cell's score for each action. `features` has a row for each node that the mask allows."""
    scores = np.zeros(mask.shape, np.float32)
    scores[:, 1:][mask[:, 1:]] = network(features)[:, 0]
    return scores


def choices_of(snapshot: Snapshot, order: list[int], actions: NDArray[np.int_]) -> list[Choice]:
    """One cell's column of a plan, back in the snapshot's order."""
    action_of = dict(zip(order, actions.tolist(), strict=False))
    return [choice_of(action_of.get(row, REJECT_ACTION)) for row in range(len(snapshot.requests))]
