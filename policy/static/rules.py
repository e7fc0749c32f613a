"""Schedulers for static batching that learn nothing."""

import random

from tpmppo.model.batch import Batch
from tpmppo.model.scheduler import REJECT, Choice
from tpmppo.model.snapshot import Snapshot


class Random:
    """Uniform among idle nodes."""

    def __init__(self, seed: int = 0) -> None:
        self._rng = random.Random(seed)

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        options = map(snapshot.candidates, snapshot.requests)
        return [self._rng.choice(nodes) if nodes else REJECT for nodes in options]


class Heuristic:
    """The paper's baseline: in arrival order, to the best sum of channel quality and free memory."""

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        batches = [Batch(snapshot, node) for node in range(len(snapshot.nodes))]
        choices: list[Choice] = []
        for request in snapshot.requests:
            token_s = {node: request.links[node].uplink_s_per_token for node in snapshot.candidates(request)}
            best_s = min(token_s.values(), default=0.0)
            rate_share = {node: best_s / own_s if own_s else 1.0 for node, own_s in token_s.items()}
            options = [batch for node in token_s if (batch := batches[node].adding(request)).fits]
            best = max(options, key=lambda batch: rate_share[batch.node] + batch.free_memory, default=None)
            choices.append(best.node if best else REJECT)
            if best:
                batches[best.node] = best
        return choices


class Deadline:
    """Smallest first, to the node whose end time grows least, while all stay on time at their caps."""

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        batches = [Batch(snapshot, node) for node in range(len(snapshot.nodes))]
        choices: list[Choice] = [REJECT] * len(snapshot.requests)
        for n in snapshot.smallest_first():
            request = snapshot.requests[n]
            grown = (batches[node].adding(request) for node in snapshot.candidates(request))
            if options := [batch for batch in grown if batch.fits and batch.all_on_time]:
                best = min(options, key=lambda batch: batch.span_s - batches[batch.node].span_s)
                batches[best.node], choices[n] = best, best.node
        return choices
