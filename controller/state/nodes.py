"""The nodes of the cell, as the controller knows them."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

from controller.state.prefixes import Prefix, PrefixIndex
from tpmppo.model.bandwidth import SharedBand
from tpmppo.model.latency import PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.model.progress import Progress
from tpmppo.model.scenario import Batching
from tpmppo.model.snapshot import Node
from tpmppo.protocol.base import Json
from tpmppo.protocol.internal import NodeApi, NodeStatus
from tpmppo.protocol.schedule import NodeInfo, NodeState

# vLLM's largest default. A node reports a lower limit once its engine has been sent more than that.
_MOST_SEQUENCES = 1024
# A node that a call did not reach gets no work for this long.
_UNREACHABLE_S = 2.0


@dataclass(slots=True, eq=False)
class RegisteredNode:
    """A node's latest status, and what the controller has sent it. It is `down` once it has been lost."""

    status: NodeStatus
    api: NodeApi
    clock: Callable[[], float]
    needs_profile: bool
    down: bool = False
    in_flight: dict[str, Progress] = field(default_factory=dict)
    uplink: SharedBand = field(default_factory=SharedBand)
    prefixes: PrefixIndex = field(default_factory=PrefixIndex)
    predicted_free_s: float = 0.0
    unreachable_at_s: float = -_UNREACHABLE_S

    @property
    def name(self) -> str:
        return self.status.name

    @property
    def memory(self) -> KvMemory:
        """Only for a node that has been ready."""
        assert self.status.memory is not None
        return self.status.memory

    @property
    def models(self) -> dict[str, Json]:
        """The card of each model that it offers, by name."""
        default: dict[str, Json] = {self.status.model: {}} if self.status.model else {}
        return default | {card["id"]: card for card in self.status.models}

    @property
    def has_hardware(self) -> bool:
        """Whether its speed and memory are known well enough to plan with."""
        return bool(self.status.latency and self.status.memory) and not self._lacks_a_profile

    @property
    def ready(self) -> bool:
        in_service = self.status.state in ("ready", "silent")
        return in_service and self.has_hardware and not (self.down or self._unreachable)

    @property
    def silent(self) -> bool:
        """Its engine answers but makes no token. It is ready only for what no other node may serve."""
        return self.status.state == "silent"

    @property
    def busy(self) -> bool:
        return bool(self.in_flight or (work := self.api.work()).active or work.downlink_busy_s > 0)

    @property
    def state(self) -> NodeState:
        if self.down or self.status.state == "stopped":
            return "down"
        if self.ready:
            return "silent" if self.silent else "busy" if self.busy else "idle"
        return "unready" if self.status.state in ("ready", "silent") else self.status.state

    def info(self, batching: Batching) -> NodeInfo:
        status = self.status
        reserved_tokens = 0 if self.down else self.api.work().kv_reserved_tokens
        capacity_tokens = status.memory.capacity_tokens if status.memory else 0
        return NodeInfo(
            name=self.name,
            state=self.state,
            detail=self._detail,
            engine=status.engine,
            model=status.model,
            batching=batching,
            url=status.public_url,
            in_flight=len(self.in_flight),
            kv_reserved_tokens=reserved_tokens,
            kv_capacity_tokens=capacity_tokens,
            kv_use=reserved_tokens / max(capacity_tokens, 1),
            preemptions=status.preemptions,
            latency=status.latency,
        )

    def idle_view(self) -> Node:
        """The node as a scheduler would see it if it were idle, with its margin in its latency."""
        status = self.status
        assert status.latency is not None
        most = status.max_sequences or _MOST_SEQUENCES
        latency = status.latency.scaled(status.margin)
        return Node(
            status.name, latency, self.memory, not status.paused_s, status.paused_s, max_sequences=most
        )

    def reusable_tokens(self, prefix: Prefix, prompt_tokens: int, common_blocks: int = 0) -> int:
        """The tokens of this prompt that it has been sent before, in the engine's whole blocks.

        The first `common_blocks` of the prefix count in any case. A prompt's last token is always computed.
        """
        share = prefix.share(max(self.prefixes.cached_blocks(prefix), common_blocks))
        tokens = int(share * (prompt_tokens - 1))
        return tokens - tokens % self.memory.block_tokens

    @property
    def _lacks_a_profile(self) -> bool:
        return self.needs_profile and isinstance(self.status.latency, PaperLatency)

    @property
    def _unreachable(self) -> bool:
        return self.clock() < self.unreachable_at_s + _UNREACHABLE_S

    @property
    def _detail(self) -> str:
        """Why it takes no work, if it takes none."""
        if self.down:
            return "It was stopped." if self.status.state == "stopped" else "Its heartbeats have stopped."
        if self._lacks_a_profile:
            return "Continuous batching needs a latency profile. Give the node the controller's --scenario."
        if self._unreachable:
            return f"The controller cannot reach it at {self.status.url}. Check the node's --url."
        return self.status.detail


def natural_order(name: str) -> list[str]:
    """Puts node-2 before node-10."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


class NodeRegistry:
    def __init__(self, clock: Callable[[], float], *, need_profiles: bool) -> None:
        self.offered_models: set[str] = set()  # By any node, ever.
        self._clock, self._need_profiles = clock, need_profiles
        self._nodes: dict[str, RegisteredNode] = {}

    def __iter__(self) -> Iterator[RegisteredNode]:
        return iter(self._nodes.values())

    def __contains__(self, name: str) -> bool:
        return name in self._nodes

    def __getitem__(self, name: str) -> RegisteredNode:
        return self._nodes[name]

    def ready(self, names: Collection[str] | None = None) -> list[RegisteredNode]:
        """Those that can take work, of all or of the named ones."""
        return [node for node in self if node.ready and (names is None or node.name in names)]

    def most_cached_blocks(self, prefix: Prefix) -> int:
        return max((node.prefixes.cached_blocks(prefix) for node in self if not node.down), default=0)

    def add(self, status: NodeStatus, api: NodeApi) -> RegisteredNode:
        """It replaces any node of the same name."""
        node = RegisteredNode(status, api, self._clock, self._need_profiles)
        nodes = self._nodes | {status.name: node}
        self._nodes = {name: nodes[name] for name in sorted(nodes, key=natural_order)}
        self.update(status)
        return node

    def update(self, status: NodeStatus) -> None:
        node = self._nodes[status.name]
        if status.engine_starts != node.status.engine_starts:
            node.prefixes = PrefixIndex()
        node.status = status
        self.offered_models.update(node.models)

    def remove(self, name: str) -> None:
        del self._nodes[name]
