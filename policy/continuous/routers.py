"""The baselines: what ordinary load balancers do in front of vLLM. They never hold a request."""

from dataclasses import dataclass

from tpmppo.model.scheduler import REJECT, Choice, ReadsBacklogs
from tpmppo.model.snapshot import Backlog, Node, Request, Snapshot

# The defaults of SGLang's and vLLM's routers.
_CACHE_THRESHOLD = 0.3
_BALANCE_GAP, _BALANCE_RATIO = 32, 1.5


@dataclass(slots=True)
class NodeLoad:
    """All that a router knows of a node's work."""

    node: int
    requests: int
    prefill_tokens: int

    def lmetric(self, request: Request) -> int:
        """The LMetric score: queued prefill tokens × batch size, both with this request. Lower is better."""
        return (self.prefill_tokens + request.uncached_tokens(self.node)) * (self.requests + 1)

    def add(self, request: Request) -> None:
        self.requests += 1
        self.prefill_tokens += request.uncached_tokens(self.node)


def node_loads(snapshot: Snapshot) -> list[NodeLoad]:
    return [NodeLoad(j, *_backlog(node)) for j, node in enumerate(snapshot.nodes)]


def _backlog(node: Node) -> Backlog:
    return node.backlog or Backlog(len(node.running), sum(r.tokens_to_prefill for r in node.running))


class Router(ReadsBacklogs):
    """Picks among the nodes that hold fewer than `limit` requests, and rejects if there is none."""

    def __init__(self, limit: int | None = None) -> None:
        self._limit = limit

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        loads = node_loads(snapshot)
        choices: list[Choice] = [REJECT] * len(snapshot.requests)
        for row, request in enumerate(snapshot.requests):
            candidates = (loads[j] for j in snapshot.candidates(request))
            if with_room := [
                load for load in candidates if self._limit is None or load.requests < self._limit
            ]:
                picked = self.pick(request, with_room)
                picked.add(request)
                choices[row] = picked.node
        return choices

    def pick(self, request: Request, loads: list[NodeLoad]) -> NodeLoad:
        raise NotImplementedError


class RoundRobin(Router):
    """Each node in turn."""

    _last = -1

    def pick(self, request: Request, loads: list[NodeLoad]) -> NodeLoad:
        picked = min(loads, key=lambda load: (load.node <= self._last, load.node))
        self._last = picked.node
        return picked


class LeastLoaded(Router):
    """The node with the fewest requests."""

    def pick(self, request: Request, loads: list[NodeLoad]) -> NodeLoad:
        return min(loads, key=lambda load: load.requests)


class CacheAware(Router):
    """The longest cached prefix, unless that is short or the nodes' loads are far apart."""

    def pick(self, request: Request, loads: list[NodeLoad]) -> NodeLoad:
        emptiest, most = min(loads, key=lambda load: load.requests), max(load.requests for load in loads)
        if most > emptiest.requests + _BALANCE_GAP and most > emptiest.requests * _BALANCE_RATIO:
            return emptiest
        warmest = min(loads, key=lambda load: (request.uncached_tokens(load.node), load.requests))
        cached_share = 1 - request.uncached_tokens(warmest.node) / request.input_tokens
        return warmest if cached_share > _CACHE_THRESHOLD else emptiest


class LMetric(Router):
    """The least product of prefill work and batch size."""

    def pick(self, request: Request, loads: list[NodeLoad]) -> NodeLoad:
        return min(loads, key=lambda load: load.lmetric(request))
