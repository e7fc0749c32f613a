"""Schedulers for static batching that learn nothing."""

import random

from tpmppo.model.margin import with_margin
from tpmppo.model.predictor import StaticPredictor
from tpmppo.model.scheduler import REJECT, Choice, PlansAtCaps
from tpmppo.model.snapshot import Snapshot

RADIO_MARGIN = 1.0  # The best on `edge-vision`, by `python -m benchmarks.radio.against_deadline`.


class Random:
    """Picks uniformly among the available nodes within reach. It works in both batching modes."""

    def __init__(self, seed: int = 0) -> None:
        self._rng = random.Random(seed)

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        candidates = map(snapshot.candidates, snapshot.requests)
        return [self._rng.choice(nodes) if nodes else REJECT for nodes in candidates]


class Heuristic:
    """The paper's baseline: in arrival order, to the best sum of channel quality and free memory."""

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        nodes = [StaticPredictor(snapshot, j) for j in range(len(snapshot.nodes))]
        choices: list[Choice] = [REJECT] * len(snapshot.requests)
        for row, request in enumerate(snapshot.requests):
            token_s = {j: request.links[j].uplink_s_per_token for j in snapshot.candidates(request)}
            best_s = min(token_s.values(), default=0.0)
            rate_share = {j: best_s / own_s if own_s else 1.0 for j, own_s in token_s.items()}
            joined = {j: nodes[j].joining(row) for j in token_s}
            if scores := {j: rate_share[j] + p.free_memory for j, p in joined.items() if p.fits}:
                best = choices[row] = max(scores, key=scores.__getitem__)
                nodes[best].add(row)
        return choices


class StaticDeadline(PlansAtCaps):
    """Smallest request first, to the node that it delays least, if all there stay on time at their caps.

    It plans with each SNR `margin` standard errors below its estimate.
    """

    def __init__(self, margin: float = RADIO_MARGIN) -> None:
        self._margin = margin

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        if not any(node.available for node in snapshot.nodes):
            return [REJECT] * len(snapshot.requests)
        snapshot = with_margin(snapshot, self._margin)
        nodes = [StaticPredictor(snapshot, j) for j in range(len(snapshot.nodes))]
        choices: list[Choice] = [REJECT] * len(snapshot.requests)
        for row in snapshot.smallest_first():
            joined = {j: nodes[j].joining(row) for j in snapshot.candidates(snapshot.requests[row])}
            if added_s := {j: p.added_s for j, p in joined.items() if p.fits and p.all_on_time}:
                best = choices[row] = min(added_s, key=added_s.__getitem__)
                nodes[best].add(row)
        return choices
