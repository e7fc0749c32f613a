"""`tp-mppo` under continuous batching: cheapest request first, a network chooses a node, hold or reject."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from policy.continuous.rules import GROUP
from policy.continuous.tp_mppo.features import FEATURE_VERSION, FEATURES, ContinuousFeatures, F
from policy.network import Float32s, Mlp, best_choice, check_features
from policy.policy_file import PolicyFile
from tpmppo.model.forecast import forecasts
from tpmppo.model.scheduler import HOLD_ACTION, REJECT, Choice, Unplaced, choice_of
from tpmppo.model.snapshot import Snapshot

Mask = NDArray[np.bool_]
Scorer = Callable[[Float32s], Float32s]
"""From a pair's features to two scores: for placing the request on that node, and for giving the node up."""
Chooser = Callable[[Float32s, Float32s, Mask], int]
"""From a request's features [node, feature], and a score and a flag per action from hold up, to a column."""


def place(features: ContinuousFeatures, scorer: Scorer, choose: Chooser) -> list[Choice]:
    """Holding scores 0, and rejecting the least of the scores for giving up a node that could take it.

    Both are masked while such a node stands empty: the lengths expected may be wrong, and trying is free.
    """
    nodes = range(len(features.forecasts))
    choices: list[Choice] = [REJECT] * len(features.order)
    empty = {node for node in nodes if not features.forecasts[node].node.running}
    for start in range(0, len(choices), GROUP):
        rows = features.order[start : start + GROUP]
        # Node by node, which keeps each product too small for BLAS to wake its threads.
        by_node = [features.of(rows, node) for node in nodes]
        pairs, scores = np.stack(by_node, axis=1), np.stack(list(map(scorer, by_node)), axis=1)
        possible = pairs[:, :, F.POSSIBLE] > 0
        for n, row in enumerate(rows.tolist()):
            if not (giving_up := scores[n, :, 1][possible[n]].tolist()):
                continue
            logits = np.concatenate(((0, min(giving_up)), scores[n, :, 0]), dtype=np.float32)
            may_wait = not any(possible[n, node] for node in empty)
            column = choose(pairs[n], logits, np.concatenate(((may_wait,) * 2, pairs[n, :, F.FITS] > 0)))
            node = choices[row] = choice_of(column + HOLD_ACTION)
            if isinstance(node, Unplaced):
                continue
            empty.discard(node)
            if row != features.order[-1]:
                features.placed(row, node)
            if n + 1 < len(rows):
                changed = features.of(rows[n + 1 :], node)
                pairs[n + 1 :, node], scores[n + 1 :, node] = changed, scorer(changed)
    return choices


class Greedy:
    """Takes each request's best allowed action."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        if not snapshot.requests or not snapshot.nodes:
            return [REJECT] * len(snapshot.requests)
        features = ContinuousFeatures(forecasts(snapshot))
        return place(features, self._scorer, lambda _, scores, mask: int(best_choice(scores, mask)))


class ContinuousTpMppo(Greedy):
    def __init__(self, policy: PolicyFile) -> None:
        check_features(policy, FEATURE_VERSION)
        super().__init__(Mlp(policy.tensors, "actor", FEATURES, 2))
