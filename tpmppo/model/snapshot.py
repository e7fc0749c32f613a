"""What a scheduler sees when it decides. It never holds a true output length."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from tpmppo.model.channel import WIRED, Link
from tpmppo.model.latency import LatencyModel
from tpmppo.model.lengths import OutputLengths
from tpmppo.model.memory import KvMemory
from tpmppo.model.scenario import Batching, Scenario

# The slots in the arrival rate's moving average: more under continuous batching, whose slots are shorter.
_RATE_WINDOW_SLOTS = {"static": 10, "continuous": 40}
# After so many empty slots, the arrival rate has decayed to nothing.
_SLOTS_REMEMBERED = 400
# vLLM's default --max-num-seqs on most GPUs.
USUAL_MAX_SEQUENCES = 256


@dataclass(slots=True)
class Request:
    """A request that waits for a decision. A scheduler never learns its true output length.

    Attributes:
        input_tokens: The length of its prompt.
        max_output_tokens: Its cap: the most tokens that its answer may have.
        slo_s: Its end-to-end deadline, counted from its arrival. If it stated none, TTFT + cap × TPOT.
        waited_s: The time since its arrival.
        links: One per node, in the snapshot's order, with `uplink_s_per_token` and `downlink_s_per_token`
            when given the whole band, and `reachable`. They are estimates. A wired user's take no time.
        ttft_s: Its limit on the time to its first token, counted from its arrival. Infinite if it has none.
        tpot_s: Its limit on the mean time for each later token, likewise.
        has_deadline: False if it stated no deadline, so that `slo_s` is derived from those two limits.
        cached_tokens: How much of its prompt each node has in its prefix cache. Empty if none has any.
        patient: Whether it would sooner be served late than be rejected. Holding it never times out.
        priority: A higher one should go first.
        tenant: Whoever its fair share is owed to.
        weight: The size of that tenant's share.
        user: Who sent it.
        upload_bytes: The size of its upload, or 0 if that is just its tokens. `links` allow for it, so an
            upload always needs `input_tokens` × `uplink_s_per_token`.
        snr_db: The estimate of its uplink's SNR at each node. Empty if it is wired.

    Example:
        >>> from tpmppo import Request
        >>> request = Request(input_tokens=256, max_output_tokens=512, slo_s=5, waited_s=0.5, links=())
        >>> request.remaining_s, request.total_tokens
        (4.5, 768)
    """

    input_tokens: int
    max_output_tokens: int
    slo_s: float
    waited_s: float
    links: tuple[Link, ...]
    ttft_s: float = math.inf
    tpot_s: float = math.inf
    has_deadline: bool = True
    cached_tokens: tuple[int, ...] = ()
    patient: bool = False
    priority: int = 0
    tenant: str = ""
    weight: float = 1.0
    user: str = ""
    upload_bytes: int = 0
    snr_db: Sequence[float] = ()

    @property
    def deadline_s(self) -> float:
        """The time left until the deadline that the request stated. Infinite if it stated none."""
        return self.remaining_s if self.has_deadline else math.inf

    @property
    def remaining_s(self) -> float:
        """The time until its deadline; negative once that has passed."""
        return self.slo_s - self.waited_s

    @property
    def total_tokens(self) -> int:
        """Prompt + cap."""
        return self.input_tokens + self.max_output_tokens

    def uncached_tokens(self, node: int) -> int:
        """The part of the prompt that this node would have to compute: at least its last token."""
        return max(self.input_tokens - (self.cached_tokens[node] if self.cached_tokens else 0), 1)


@dataclass(slots=True)
class Running:
    """A request that a node has taken. With no token generated, its prefill is still to come."""

    input_tokens: int
    max_output_tokens: int
    generated_tokens: int
    remaining_s: float
    link: Link = WIRED
    ttft_left_s: float = math.inf  # Until its TTFT limit. Negative if it missed that.
    tpot_s: float = math.inf
    has_deadline: bool = True
    decoding_s: float = 0.0  # The time since its first token.
    cached_tokens: int = 0  # The part of its prompt that was in the prefix cache.
    prefill_tokens: int | None = None  # The tokens still to prefill, if the node can tell.
    priority: int = 0
    tenant: str = ""

    @property
    def deadline_s(self) -> float:
        return self.remaining_s if self.has_deadline else math.inf

    @property
    def tokens_to_prefill(self) -> int:
        if self.prefill_tokens is None:
            return 0 if self.generated_tokens else self.input_tokens
        return self.prefill_tokens


class Backlog(NamedTuple):
    """A node's requests, and the prompt tokens that it has still to compute for them."""

    requests: int
    prefill_tokens: int


@dataclass(slots=True)
class Node:
    """A node, as a scheduler sees it.

    Attributes:
        name: Unique in the cell.
        latency: Its latency model, with `prefill_s`, `decode_s` and `scaled`.
        memory: Its KV cache, with `capacity_tokens`, `context_tokens` and `holds(tokens)`.
        available: Whether it may be chosen: it is idle, or under continuous batching just ready.
        free_in_s: Static batching: the predicted time until a busy node is idle.
        running: Continuous batching: the requests that it has taken, each with `input_tokens`,
            `max_output_tokens`, `generated_tokens`, `remaining_s` and `link`.
        uplink_backlog_s: Continuous batching: the time until earlier uploads end.
        shared_tokens: Continuous batching: the KV tokens that its requests save by sharing prefixes.
        headroom_tokens: Continuous batching: the KV tokens that a live node keeps free as a margin.
        backlog: Only for the built-in routers in the simulator: a summary in place of `running`.
        max_sequences: Continuous batching: the most sequences that its engine runs at once.

    Example:
        >>> from tpmppo import Node, load_scenario
        >>> paper = load_scenario("paper")
        >>> node = Node("node-1", paper.latency, paper.memory)
        >>> node.available, node.memory.holds(2_000), node.memory.holds(200_000)
        (True, True, False)
    """

    name: str
    latency: LatencyModel
    memory: KvMemory
    available: bool = True
    free_in_s: float = 0.0
    running: tuple[Running, ...] = ()
    uplink_backlog_s: float = 0.0
    shared_tokens: int = 0
    headroom_tokens: int = 0
    backlog: Backlog | None = None
    max_sequences: int = USUAL_MAX_SEQUENCES


def idle_nodes(scenario: Scenario) -> tuple[Node, ...]:
    kinds = {name: scenario.hardware(j) for j, name in enumerate(scenario.node_names)}
    return tuple(
        Node(name, kind.latency, kind.memory, max_sequences=kind.gpu.max_requests or USUAL_MAX_SEQUENCES)
        for name, kind in kinds.items()
    )


class Tenant(NamedTuple):
    """A tenant that has a request waiting."""

    lead_s: float = 0.0  # The node time of its ended requests, over its weight, beyond the least served.
    standing: float = 0.0  # How long its queue has stood without draining, in multiples of its limits.


@dataclass(slots=True)
class Snapshot:
    """All that a scheduler knows when it decides.

    Attributes:
        requests: Those that wait for a decision, in arrival order.
        nodes: The cell's nodes, available or not.
        slot_s: The time between two decisions. Under continuous batching, the longest such time.
        batching: "static" or "continuous".
        arrivals_per_slot: A moving average of the load.
        output_fraction: Static batching: an output's expected length, as a share of its cap.
        lengths: Continuous batching: the output lengths seen lately. `likely` predicts from them.
        tenants: By name: `lead_s`, the node time that it has had beyond its share, and `standing`, for how
            many times its limits its queue has stood.
        overdue_stalled_s: For how long patient requests have been overdue, with none of them starting.
        estimate_error_db: The standard error of the requests' SNRs. It is 0 if they are exact.

    Example:
        >>> from tpmppo import Node, Request, Snapshot, load_scenario
        >>> from tpmppo.model.channel import WIRED
        >>> paper = load_scenario("paper")
        >>> busy = Node("node-1", paper.latency, paper.memory, available=False)
        >>> idle = Node("node-2", paper.latency, paper.memory)
        >>> large, small = (Request(tokens, 128, 5, 0, (WIRED, WIRED)) for tokens in (512, 64))
        >>> snapshot = Snapshot(requests=(large, small), nodes=(busy, idle))
        >>> snapshot.smallest_first(), snapshot.candidates(small)
        ([1, 0], [1])
    """

    requests: tuple[Request, ...]
    nodes: tuple[Node, ...]
    slot_s: float = 1.0
    batching: Batching = "static"
    arrivals_per_slot: float = 0.0
    output_fraction: float = 1.0
    lengths: OutputLengths = field(default_factory=OutputLengths)
    tenants: Mapping[str, Tenant] = field(default_factory=dict)
    overdue_stalled_s: float = 0.0
    estimate_error_db: float = 0.0

    def candidates(self, request: Request) -> list[int]:
        """The nodes that this request may be sent to: available, and within its reach."""
        return [j for j, node in enumerate(self.nodes) if node.available and request.links[j].reachable]

    def smallest_first(self) -> list[int]:
        """The requests' indices by prompt + cap, ties in arrival order."""
        return sorted(range(len(self.requests)), key=lambda n: self.requests[n].total_tokens)


class SnapshotBuilder:
    """Builds the snapshots of a controller or an episode, and keeps what they share: load and lengths."""

    def __init__(self, batching: Batching, slot_s: float, output_fraction: float) -> None:
        self.lengths, self.estimate_error_db = OutputLengths(), 0.0
        self._batching, self._slot_s, self._output_fraction = batching, slot_s, output_fraction
        self.slot = self.arrivals = 0  # The slot that is open, and the sequences that have arrived in it.
        self._slots_averaged, self._arrivals_per_slot = 0, 0.0

    def open_slot(self, slot: int) -> None:
        """Move on to this slot, and fold the arrivals of those before it into the load's moving average."""
        for _ in range(min(slot - self.slot, _SLOTS_REMEMBERED)):
            self._slots_averaged = min(self._slots_averaged + 1, _RATE_WINDOW_SLOTS[self._batching])
            self._arrivals_per_slot += (self.arrivals - self._arrivals_per_slot) / self._slots_averaged
            self.arrivals = 0
        self.slot = slot

    def build(self, requests: Iterable[Request], nodes: Iterable[Node]) -> Snapshot:
        known = self._slot_s, self._batching, self._arrivals_per_slot, self._output_fraction, self.lengths
        return Snapshot(tuple(requests), tuple(nodes), *known, estimate_error_db=self.estimate_error_db)
