"""The baselines: what ordinary load balancers do in front of vLLM."""

from tpmppo.model.scheduler import REJECT, Choice, Router
from tpmppo.model.snapshot import Snapshot


class LeastLoaded(Router):
    """The node with the fewest requests, among those that hold fewer than `limit`."""

    def __init__(self, limit: int | None = None) -> None:
        self._limit = limit

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        loads = [len(node.running) for node in snapshot.nodes]
        choices: list[Choice] = [REJECT] * len(snapshot.requests)
        for row, request in enumerate(snapshot.requests):
            nodes = snapshot.candidates(request)
            if open_loads := {j: loads[j] for j in nodes if self._limit is None or loads[j] < self._limit}:
                node = choices[row] = self._pick(open_loads)
                loads[node] += 1
        return choices

    def _pick(self, loads: dict[int, int]) -> int:
        return min(loads, key=loads.__getitem__)


class RoundRobin(LeastLoaded):
    """Each node in turn."""

    _last = -1

    def _pick(self, loads: dict[int, int]) -> int:
        self._last = min(loads, key=lambda node: (node <= self._last, node))
        return self._last
