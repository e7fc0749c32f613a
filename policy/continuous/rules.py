"""`deadline` under continuous batching: our best rule that learns nothing."""

from dataclasses import dataclass

from tpmppo.model.predictor import predictors
from tpmppo.model.scheduler import HOLD, REJECT, Choice
from tpmppo.model.snapshot import Snapshot
from .routers import node_loads

# Requests are forecast in groups of this size. A placement then recomputes only the rest of its group.
GROUP = 48


@dataclass(frozen=True)
class ContinuousDeadline:
    """Places requests cheapest first, on a node where they fit and raise the expected number on time.

    Among such nodes it picks as `lmetric` does, which favours a cached prefix. A request with no such node is
    held if the cheaper held requests would take little of its slack, and otherwise rejected at once. The
    margin and the least gain were tuned on synthetic workloads. The queue share gives up a little goodput for
    quick rejections.
    """

    margin: float = 1.4  # stretches every forecast, for the requests still to come
    least_gain: float = 0.65  # the expected on-time requests that a placement must add
    queue_share: float = 0.1  # the most of a request's slack that the work held ahead of it may take

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        choices: list[Choice] = [REJECT] * len(snapshot.requests)
        nodes = {j: p for j, p in enumerate(predictors(snapshot, self.margin)) if snapshot.nodes[j].available}
        if not nodes:
            return choices
        loads, held_s = node_loads(snapshot), 0.0
        costs_s = [min(node.cost_s(row) for node in nodes.values()) for row in range(len(choices))]
        order = sorted(range(len(choices)), key=costs_s.__getitem__)
        for start in range(0, len(order), GROUP):
            rows = order[start : start + GROUP]
            joined = {j: node.joining(rows) for j, node in nodes.items()}
            for n, row in enumerate(rows):
                request, fitting = snapshot.requests[row], [j for j in nodes if joined[j][n].fits]
                suitable = [j for j in fitting if joined[j][n].gain >= self.least_gain]
                # An empty node has no requests to delay, so it takes any that a short output would leave on
                # time.
                suitable = suitable or [
                    j for j in fitting if not loads[j].requests and nodes[j].slack_s(row) >= 0
                ]
                slack_s = max(node.expected_slack_s(row) for node in nodes.values())
                if suitable:
                    best = choices[row] = min(suitable, key=lambda j: loads[j].lmetric(request))
                    loads[best].add(request)
                    nodes[best].add(row)
                    if rows[n + 1 :]:
                        joined[best][n + 1 :] = nodes[best].joining(rows[n + 1 :])
                elif held_s / len(nodes) < self.queue_share * slack_s:
                    choices[row] = HOLD
                    held_s += costs_s[row]
        return choices
