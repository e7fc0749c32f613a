"""The nodes of the cell, as the controller knows them."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

from controller.state.prefixes import Prefix, PrefixIndex
from tpmppo.model.bandwidth import SharedBand
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.model.progress import Progress
from tpmppo.model.scenario import Batching
from tpmppo.model.snapshot import Node
from tpmppo.protocol.base import Json
from tpmppo.protocol.internal import NodeApi, NodeStatus
from tpmppo.protocol.schedule import ModelInfo, NodeInfo, NodeState

# vLLM's largest default. A node reports a lower limit once its engine has been sent more than that.
_MOST_SEQUENCES = 1024
# A node that a call did not reach gets no work for this long.
_UNREACHABLE_S = 2.0
# A node whose speed is not known is planned with this, so that nothing is held or rejected for its speed.
_INSTANT = LatencyProfile(prefill_s_per_token=1e-7, step_s=1e-6)
# Of the nodes of one server, the state that comes first here stands for all.
_SHOWN_FIRST: tuple[NodeState, ...] = (
    "busy",
    "idle",
    "silent",
    "draining",
    "starting",
    "unready",
    "drained",
    "down",
)


class Wanted(NamedTuple):
    """What a request needs of its node. With no `models`, it takes a server's default model of its kind."""

    models: tuple[str, ...] = ()
    embeds: bool = False
    by_default: bool = False  # It will name no model to the engine, so only a node's default one counts.
    node: str | None = None  # The only one that has the response which it continues.


ANY_CHAT_MODEL = Wanted()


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
    joined_s: float = 0.0

    @property
    def name(self) -> str:
        return self.status.name

    @property
    def server(self) -> str:
        """The name that users see."""
        return self.status.server or self.status.name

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

    def model_for(self, names: Iterable[str]) -> str | None:
        """Its own name for the first of these models that it offers."""
        status, models = self.status, self.models
        for name in names:
            if name in models or name.lower() in status.traits.other_names:
                return name if name in models else status.model
        return None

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

    @property
    def known_latency(self) -> PaperLatency | LatencyProfile | None:
        return self.status.latency if self.status.speed_known else None

    def idle_view(self) -> Node:
        """The node as a scheduler would see it if it were idle. Its latency has its margin, and any load."""
        status, most = self.status, self.status.max_sequences or _MOST_SEQUENCES
        latency = known.scaled(status.margin) if (known := self.known_latency) else _INSTANT
        if status.load_s and known and isinstance(latency, LatencyProfile):
            latency = replace(latency, fixed_s=latency.fixed_s + status.load_s)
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
    def detail(self) -> str:
        """Why it takes no work, if it takes none."""
        if self.down:
            return "It was stopped." if self.status.state == "stopped" else "Its heartbeats have stopped."
        if self._lacks_a_profile:
            return "Continuous batching needs a latency profile. Give the node the controller's --scenario."
        if self._unreachable:
            return f"The controller cannot reach it at {self.status.url}. Check the node's --url."
        return self.status.detail


def server_info(nodes: Sequence[RegisteredNode], batching: Batching) -> NodeInfo:
    """The nodes of one server, shown as one. The first has its default model."""
    shown = min(nodes, key=lambda node: _SHOWN_FIRST.index(node.state))
    first = next(node for node in nodes if node.ready or not shown.ready)
    caching = [node for node in nodes if node.status.memory and not node.status.traits.embeds]
    caching = [node for node in caching if node is first or not node.status.load_s]
    reserved_tokens = sum(node.api.work().kv_reserved_tokens for node in caching if not node.down)
    capacity_tokens = sum(node.memory.capacity_tokens for node in caching)
    return NodeInfo(
        name=first.server,
        state=shown.state,
        detail=shown.detail,
        engine=first.status.engine,
        model=first.status.model,
        batching=batching,
        url=first.status.public_url,
        in_flight=sum(len(node.in_flight) for node in nodes),
        kv_reserved_tokens=reserved_tokens,
        kv_capacity_tokens=capacity_tokens,
        kv_use=reserved_tokens / max(capacity_tokens, 1),
        preemptions=first.status.preemptions,
        latency=first.known_latency,
        measuring=any(node.status.measuring for node in nodes),
        engine_url=first.status.engine_url or None,
        models=[_model_info(node) for node in nodes if node.status.traits.on_demand and node.status.memory],
    )


def _model_info(node: RegisteredNode) -> ModelInfo:
    status = node.status
    return ModelInfo(
        name=status.model,
        kind="embedding" if status.traits.embeds else "chat",
        loaded=not status.load_s,
        context_tokens=None if status.traits.embeds else node.memory.context_tokens,
        max_requests=status.max_sequences,
        latency=node.known_latency,
    )


def natural_order(name: str) -> list[str]:
    """Puts node-2 before node-10."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


class NodeRegistry:
    def __init__(self, clock: Callable[[], float], *, need_profiles: bool) -> None:
        # By any node, ever, but for a server that loads models on demand: that lists what it has.
        self.offered_models: set[str] = set()
        self._serving: dict[Wanted, frozenset[str] | None] = {}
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

    def serving(self, wanted: Wanted) -> frozenset[str] | None:
        """The names of the nodes that have what is wanted, ready or not. None if all have."""
        if wanted not in self._serving:
            nodes = [node for node in self if self._has(node, wanted) and wanted.node in (None, node.name)]
            is_all = len(nodes) == len(self._nodes) and not wanted.models
            self._serving[wanted] = None if is_all else frozenset(node.name for node in nodes)
        return self._serving[wanted]

    def _has(self, node: RegisteredNode, wanted: Wanted) -> bool:
        if wanted.models:
            model = node.model_for(wanted.models)
            return (
                model == node.status.model and not node.status.traits.embeds
                if wanted.by_default
                else bool(model)
            )
        of_its_kind = (n for n in self if n.server == node.server and n.status.traits.embeds == wanted.embeds)
        return any(first.status.model == node.status.model for first in islice(of_its_kind, 1))

    def most_cached_blocks(self, prefix: Prefix) -> int:
        return max((node.prefixes.cached_blocks(prefix) for node in self if not node.down), default=0)

    def add(self, status: NodeStatus, api: NodeApi) -> RegisteredNode:
        """It replaces any node of the same name."""
        node = RegisteredNode(status, api, self._clock, self._need_profiles, joined_s=self._clock())
        nodes = self._nodes | {status.name: node}
        self._nodes = {name: nodes[name] for name in sorted(nodes, key=natural_order)}
        self._offer(node)
        return node

    def update(self, status: NodeStatus) -> None:
        node = self._nodes[status.name]
        if status.engine_starts != node.status.engine_starts:
            node.prefixes = PrefixIndex()
        before, node.status = node.status, status
        if (status.model, status.models, status.traits) != (before.model, before.models, before.traits):
            self._offer(node)

    def remove(self, name: str, *, with_its_models: bool = False) -> None:
        removed = self._nodes.pop(name)
        self._serving.clear()
        if with_its_models:
            self.offered_models -= removed.models.keys() - {model for node in self for model in node.models}

    def _offer(self, node: RegisteredNode) -> None:
        self._serving.clear()
        if not node.status.traits.on_demand:
            self.offered_models.update(node.models)
