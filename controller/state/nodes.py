"""The nodes of the cell, which join by heartbeat and stay under a lease."""

import logging
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from controller.state.prefixes import Prefix, PrefixIndex
from controller.state.requests import TrackedRequest
from controller.state.running import Sighting, running_now
from tpmppo.model.bandwidth import SharedBand
from tpmppo.model.channel import Link
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.model.scenario import Batching
from tpmppo.model.snapshot import Node, Running
from tpmppo.protocol.inference import Json
from tpmppo.protocol.internal import LEASE_S, Heartbeat
from tpmppo.protocol.schedule import NodeInfo, NodeState
from tpmppo.service.errors import ApiError

FORGET_AFTER_S = 3600.0
# vLLM's largest default. A lower limit shows itself once the engine is sent more.
_MOST_SEQUENCES = 1024

log = logging.getLogger(__name__)


@dataclass(slots=True, eq=False)
class RegisteredNode:
    """One node process: its last heartbeat, when that came, and its requests in flight."""

    heartbeat: Heartbeat
    heard_s: float
    batching: Batching
    down: bool = False
    in_flight: dict[str, TrackedRequest] = field(default_factory=dict)
    uplink: SharedBand = field(default_factory=SharedBand)
    prefixes: PrefixIndex = field(default_factory=PrefixIndex)
    predicted_free_s: float = 0.0
    unreachable_at_s: float = -LEASE_S

    @property
    def name(self) -> str:
        return self.heartbeat.name

    @property
    def memory(self) -> KvMemory:
        """Of a node that has been ready."""
        assert self.heartbeat.memory is not None
        return self.heartbeat.memory

    @property
    def models(self) -> dict[str, Json]:
        """The card of each model that it offers, by name."""
        default: dict[str, Json] = {self.heartbeat.model: {}} if self.heartbeat.model else {}
        return default | {card["id"]: card for card in self.heartbeat.models}

    def state(self, now_s: float) -> NodeState:
        heartbeat = self.heartbeat
        if self.down or heartbeat.state == "stopped":
            return "down"
        if heartbeat.state != "ready":
            return heartbeat.state
        if self._unusable_because(now_s) or heartbeat.latency is None or heartbeat.memory is None:
            return "unready"
        busy = self.in_flight or heartbeat.active or now_s < self.heard_s + heartbeat.downlink_busy_s
        return "busy" if busy else "idle"

    def ready(self, now_s: float) -> bool:
        return self.state(now_s) in ("idle", "busy")

    def info(self, now_s: float) -> NodeInfo:
        heartbeat = self.heartbeat
        reserved_tokens = 0 if self.down else heartbeat.kv_reserved_tokens
        capacity_tokens = heartbeat.memory.capacity_tokens if heartbeat.memory else 0
        return NodeInfo(
            name=self.name,
            state=self.state(now_s),
            detail=self._detail(now_s),
            engine=heartbeat.engine,
            model=heartbeat.model,
            batching=self.batching,
            url=heartbeat.public_url,
            in_flight=len(self.in_flight),
            kv_reserved_tokens=reserved_tokens,
            kv_capacity_tokens=capacity_tokens,
            kv_use=reserved_tokens / max(capacity_tokens, 1),
            preemptions=heartbeat.preemptions,
            latency=heartbeat.latency,
        )

    def idle_view(self) -> Node | None:
        """The node as a scheduler would see it if it were idle, with its margin in its latency."""
        heartbeat = self.heartbeat
        if heartbeat.latency is None or heartbeat.memory is None or self._lacks_a_profile:
            return None
        latency, most = (
            heartbeat.latency.scaled(heartbeat.margin),
            heartbeat.max_sequences or _MOST_SEQUENCES,
        )
        return Node(self.name, latency, heartbeat.memory, max_sequences=most)

    def view(self, now_s: float) -> Node:
        """A ready node as a scheduler sees it now."""
        node = self.idle_view()
        assert node is not None
        if self.batching == "continuous":
            node.running = self._running(now_s)
            node.uplink_backlog_s = self.uplink.backlog_s(now_s)
            node.shared_tokens = min(self.heartbeat.shared_tokens, sum(r.cached_tokens for r in node.running))
            node.headroom_tokens = self.heartbeat.headroom_tokens
        elif self.state(now_s) == "busy":
            node.available, node.free_in_s = False, max(self.predicted_free_s - now_s, 0.0)
        return node

    def cached_tokens(self, request: TrackedRequest) -> int:
        """How much of the request's prompt the engine is likely to find in its prefix cache."""
        blocks = max(self.prefixes.cached_blocks(request.prefix), request.common_blocks)
        return round(self.in_whole_blocks(request.prefix.share(blocks), request) * self.heartbeat.hit_share)

    def in_whole_blocks(self, share: float, request: TrackedRequest) -> int:
        """The tokens of this share of the prompt that the engine can reuse. The last is always computed."""
        tokens = int(share * (request.prompt_tokens[0] - 1))
        return tokens - tokens % self.heartbeat.memory.block_tokens if self.heartbeat.memory else 0

    def _running(self, now_s: float) -> tuple[Running, ...]:
        """The requests of its last heartbeat and those sent to it since, less those that are over."""
        listed = {progress.request_id: progress for progress in self.heartbeat.active}
        sightings = []
        for request in self.in_flight.values():
            progress, seen_s = listed.pop(request.id, None), self.heard_s
            if request.abandoned or request.admission is None:
                continue
            if progress is None:
                progress, seen_s = (
                    request.admission.progress(),
                    request.arrived_s + request.admission.waited_s,
                )
                progress.cached_share *= self.heartbeat.hit_share
            sightings.append(Sighting(progress, seen_s, request.link(self.name), request.first_token_at_s))
        inherited = [Sighting(p, self.heard_s, Link(0.0, p.downlink_s_per_token)) for p in listed.values()]
        assert isinstance(self.heartbeat.latency, LatencyProfile)
        return running_now(inherited + sightings, self.heartbeat.latency, now_s)

    @property
    def _lacks_a_profile(self) -> bool:
        return self.batching == "continuous" and isinstance(self.heartbeat.latency, PaperLatency)

    def _unusable_because(self, now_s: float) -> str | None:
        """Why a node that says it is ready cannot be used."""
        if self._lacks_a_profile:
            return "Continuous batching needs a latency profile. Give the node the controller's --scenario."
        if now_s < self.unreachable_at_s + LEASE_S:
            return f"The controller cannot reach it at {self.heartbeat.url}. Check the node's --url."
        return None

    def _detail(self, now_s: float) -> str:
        if self.down:
            return "It was stopped." if self.heartbeat.state == "stopped" else "Its heartbeats have stopped."
        return self._unusable_because(now_s) or self.heartbeat.detail


def natural_order(name: str) -> list[str]:
    """Puts node-2 before node-10."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


class NodeRegistry:
    def __init__(self, batching: Batching) -> None:
        self.offered_models: set[str] = set()  # By any node, ever.
        self._batching = batching
        self._nodes: dict[str, RegisteredNode] = {}
        self._replaced: deque[str] = deque(maxlen=1024)

    def __iter__(self) -> Iterator[RegisteredNode]:
        return iter(self._nodes.values())

    def __contains__(self, name: str) -> bool:
        return name in self._nodes

    def __getitem__(self, name: str) -> RegisteredNode:
        return self._nodes[name]

    def ready(self, now_s: float) -> list[RegisteredNode]:
        return [node for node in self if node.ready(now_s)]

    def most_cached_blocks(self, prefix: Prefix) -> int:
        return max((node.prefixes.cached_blocks(prefix) for node in self if not node.down), default=0)

    def register(self, heartbeat: Heartbeat, now_s: float) -> tuple[RegisteredNode, RegisteredNode | None]:
        """The heartbeat's node, and the earlier process of that name if this one replaces it."""
        holder = self._nodes.get(heartbeat.name)
        if holder and holder.heartbeat.instance == heartbeat.instance:
            return holder, None
        # Two processes cannot listen at one address, so a new one at the same address is a restart.
        is_restart = holder and holder.heartbeat.url == heartbeat.url
        if holder and not holder.down and (not is_restart or heartbeat.instance in self._replaced):
            raise ApiError(
                409,
                "name_clash",
                f"Another running node, at {holder.heartbeat.url}, is named {heartbeat.name!r}. "
                "Give each node its own --name.",
            )
        if holder:
            self._replaced.append(holder.heartbeat.instance)
        log.info("Node %r joined from %s (%s engine)", heartbeat.name, heartbeat.url, heartbeat.engine)
        nodes = self._nodes | {heartbeat.name: RegisteredNode(heartbeat, now_s, self._batching)}
        self._nodes = {name: nodes[name] for name in sorted(nodes, key=natural_order)}
        return self._nodes[heartbeat.name], holder

    def expired(self, now_s: float) -> list[RegisteredNode]:
        """The nodes whose lease has just run out. Those long gone are forgotten."""
        self._nodes = {n.name: n for n in self if not n.down or now_s - n.heard_s < FORGET_AFTER_S}
        return [node for node in self if not node.down and now_s - node.heard_s > LEASE_S]
