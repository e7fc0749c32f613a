"""`deadline` under continuous batching."""

from tpmppo.model.predictor import predictors
from tpmppo.model.scheduler import HOLD, REJECT, Choice
from tpmppo.model.snapshot import Snapshot

# Requests are judged this many at a time, so that a placement redoes a bounded amount of work.
GROUP = 48
# The best on synthetic workloads, by benchmarks/replay_synthetic.py.
MARGIN = 1.25


class ContinuousDeadline:
    """Smallest first, to the emptiest node where it is on time and makes nobody else late.

    Times are stretched by `margin`, for the requests still to come. A request with no such node is held
    while it could still be on time alone.
    """

    def __init__(self, margin: float = MARGIN) -> None:
        self._margin = margin

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        requests, order = snapshot.requests, snapshot.smallest_first()
        nodes = {
            j: p for j, p in enumerate(predictors(snapshot, self._margin)) if snapshot.nodes[j].available
        }
        if len(requests) == 1 and not any(node.running for node in snapshot.nodes):
            # An idle cell has nothing to lose, so it serves a request that even a short output would save.
            alone_s = {j: p.alone_s(0) for j, p in nodes.items() if p.soonest_s(0) <= requests[0].remaining_s}
            return [min(alone_s, key=alone_s.__getitem__) if alone_s else REJECT]
        choices: list[Choice] = [REJECT] * len(requests)
        for start in range(0, len(order), GROUP):
            rows = order[start : start + GROUP]
            joined = {j: predictor.joining(rows) for j, predictor in nodes.items()}
            for n, row in enumerate(rows):
                if suitable := [j for j in nodes if joined[j][n].fits and joined[j][n].on_time]:
                    best = choices[row] = max(suitable, key=lambda j: nodes[j].free_memory)
                    nodes[best].add(row)
                    joined[best][n + 1 :] = nodes[best].joining(rows[n + 1 :])
                elif any(
                    p.alone_s(row) <= requests[row].remaining_s - snapshot.slot_s for p in nodes.values()
                ):
                    choices[row] = HOLD
        return choices
