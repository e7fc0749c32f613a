"""The nodes of the cell, which join by heartbeat and stay under a lease."""

import logging
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from controller.state.requests import TrackedRequest
from tpmppo.model.bandwidth import SharedBand
from tpmppo.model.channel import Link
from tpmppo.model.latency import LatencyModel, PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.model.scenario import Batching
from tpmppo.model.shape import shape_of
from tpmppo.model.snapshot import Node, Running
from tpmppo.protocol.inference import Json
from tpmppo.protocol.internal import LEASE_S, Heartbeat
from tpmppo.protocol.schedule import NodeInfo, NodeState
from tpmppo.service.errors import ApiError

FORGET_AFTER_S = 3600.0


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
        )

    def idle_view(self) -> Node | None:
        """The node as a scheduler would see it if it were idle, with its margin in its latency."""
        latency, memory = self.heartbeat.latency, self.heartbeat.memory
        if latency is None or memory is None or self._lacks_a_profile:
            return None
        return Node(self.name, latency.scaled(self.heartbeat.margin), memory)

    def view(self, now_s: float) -> Node:
        """A ready node as a scheduler sees it now."""
        node = self.idle_view()
        assert node is not None
        if self.batching == "continuous":
            node.running = self._running(now_s, node.latency)
            node.uplink_backlog_s = self.uplink.backlog_s(now_s)
        elif self.state(now_s) == "busy":
            node.available, node.free_in_s = False, max(self.predicted_free_s - now_s, 0.0)
        return node

    def _running(self, now_s: float, latency: LatencyModel) -> tuple[Running, ...]:
        """The requests of its last heartbeat, advanced by the steps since, and those sent to it since."""
        active, age_s = self.heartbeat.active, now_s - self.heard_s
        contexts = [prompt + p.generated_tokens for p in active for prompt in p.prompt_tokens]
        step_s = latency.decode_s(shape_of((tokens, 2) for tokens in contexts))
        steps = int(age_s / step_s) if step_s > 0 else 0
        running, listed = [], {p.request_id for p in active}
        for r in self.in_flight.values():
            if r.id not in listed:
                cap, left_s, link = r.max_output_tokens, r.remaining_s(now_s), r.link(self.name)
                running += [Running(prompt, cap, 0, left_s, link) for prompt in r.prompt_tokens]
        for p in active:
            cap, left_s, link = p.max_output_tokens, p.remaining_s - age_s, Link(0.0, p.downlink_s_per_token)
            generated = min(p.generated_tokens + steps, cap - 1) if p.generated_tokens else 0
            running += [Running(prompt, cap, generated, left_s, link) for prompt in p.prompt_tokens]
        return tuple(running)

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

    def ready(self, now_s: float) -> list[RegisteredNode]:
        return [node for node in self if node.ready(now_s)]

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
