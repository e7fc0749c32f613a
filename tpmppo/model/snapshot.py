"""What a scheduler sees at the end of a slot. It never holds a true output length."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from tpmppo.model.channel import WIRED, Link
from tpmppo.model.latency import LatencyModel
from tpmppo.model.lengths import OutputLengths
from tpmppo.model.memory import KvMemory
from tpmppo.model.scenario import Batching, Scenario

# Continuous batching has far shorter slots.
_RATE_WINDOW_SLOTS = {"static": 10, "continuous": 40}


@dataclass(slots=True)
class Request:
    """A request that waits for a decision. It has one link per node, in the snapshot's order."""

    input_tokens: int
    max_output_tokens: int
    slo_s: float
    waited_s: float
    links: tuple[Link, ...]

    @property
    def remaining_s(self) -> float:
        return self.slo_s - self.waited_s

    @property
    def total_tokens(self) -> int:
        """Prompt + cap."""
        return self.input_tokens + self.max_output_tokens


@dataclass(slots=True)
class Running:
    """A request that a node has taken. With no token generated, its prefill is still to come."""

    input_tokens: int
    max_output_tokens: int
    generated_tokens: int
    remaining_s: float
    link: Link = WIRED


@dataclass(slots=True)
class Node:
    """A node, which may be chosen only if `available`: idle, or under continuous batching just ready.

    Static batching sets `free_in_s`, the predicted time until a busy node is idle. Continuous batching
    sets `running`, and `uplink_backlog_s`, the time until earlier uploads end.
    """

    name: str
    latency: LatencyModel
    memory: KvMemory
    available: bool = True
    free_in_s: float = 0.0
    running: tuple[Running, ...] = ()
    uplink_backlog_s: float = 0.0


def idle_nodes(scenario: Scenario) -> tuple[Node, ...]:
    kinds = {name: scenario.hardware(j) for j, name in enumerate(scenario.node_names)}
    return tuple(Node(name, kind.latency, kind.memory) for name, kind in kinds.items())


@dataclass(slots=True)
class Snapshot:
    """A slot's requests, in arrival order, and the cell's nodes.

    Static batching expects an output of `output_fraction` × its cap; continuous batching asks `lengths`.
    """

    requests: tuple[Request, ...]
    nodes: tuple[Node, ...]
    slot_s: float = 1.0
    batching: Batching = "static"
    arrivals_per_slot: float = 0.0
    output_fraction: float = 1.0
    lengths: OutputLengths = field(default_factory=OutputLengths)

    def candidates(self, request: Request) -> list[int]:
        """The nodes that this request may be sent to: available, and within its reach."""
        return [j for j, node in enumerate(self.nodes) if node.available and request.links[j].reachable]

    def smallest_first(self) -> list[int]:
        """The requests' indices by prompt + cap, ties in arrival order."""
        return sorted(range(len(self.requests)), key=lambda n: self.requests[n].total_tokens)


class SnapshotBuilder:
    """Builds the snapshots of a controller or an episode, and keeps what they share: load and lengths."""

    def __init__(self, scenario: Scenario) -> None:
        self.lengths = OutputLengths()
        self._scenario, self._slots, self._arrivals_per_slot = scenario, 0, 0.0

    def observe_slot(self, arrivals: int) -> None:
        """Fold one slot's arrivals into a moving average: all that a live controller knows of the load."""
        self._slots = min(self._slots + 1, _RATE_WINDOW_SLOTS[self._scenario.batching])
        self._arrivals_per_slot += (arrivals - self._arrivals_per_slot) / self._slots

    def build(self, requests: Iterable[Request], nodes: Iterable[Node]) -> Snapshot:
        scenario = self._scenario
        known = self._arrivals_per_slot, scenario.requests.mean_output_fraction, self.lengths
        return Snapshot(tuple(requests), tuple(nodes), scenario.slot_s, scenario.batching, *known)
