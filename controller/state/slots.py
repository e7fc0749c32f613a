"""What the scheduler is shown: each slot's snapshot of the waiting requests, the nodes and the load."""

import math
import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from controller.state.batching import BatchingMode
from controller.state.description import CellDescription
from controller.state.nodes import NodeRegistry, RegisteredNode
from controller.state.requests import TrackedRequest
from tpmppo.model.channel import UNREACHABLE
from tpmppo.model.latency import inference_s
from tpmppo.model.memory import fits
from tpmppo.model.shape import shape_of
from tpmppo.model.snapshot import Node, Request, Snapshot, SnapshotBuilder

# The prompt and the cap of each sequence that a snapshot has so far tied to each node.
_Pinned = dict[str, list[tuple[int, int]]]
_Odd = dict[str, RegisteredNode]  # Those that are silent, have their model to load, or have no known speed.
_LEAST_PATIENCE_S = 0.1
_ROOMS_VALID_S = 0.5  # Every stream on a silent node keeps asking for room, which is costly to count.


@dataclass(slots=True)
class _Room:
    """What a node could still take."""

    node: Node
    sequences: int
    tokens: int


@dataclass(slots=True)
class ClosedSlot:
    """A slot's snapshot, and the requests and nodes that it was made from."""

    closed_s: float
    requests: list[TrackedRequest]
    nodes: dict[str, RegisteredNode]
    snapshot: Snapshot


class Slots(SnapshotBuilder):
    """Follows the slots of a live cell, and takes their snapshots."""

    def __init__(self, cell: CellDescription, mode: BatchingMode, nodes: NodeRegistry) -> None:
        super().__init__(cell.batching, cell.slot_s, cell.output_fraction)
        self._mode, self._nodes, self._decisions = mode, nodes, 0
        self.estimate_error_db = cell.estimate_error_db
        self._rooms, self._rooms_at_s = list[_Room](), -math.inf

    def arrived(self, sequences: int) -> int:
        """Count an arrival, and return its slot."""
        self.open_slot(self._mode.slot_after(self._decisions))
        self.arrivals += sequences
        return self.slot

    def close(self, requests: list[TrackedRequest], now_s: float) -> ClosedSlot:
        """Take the snapshot for a decision on these requests."""
        slot = self._mode.slot_after(self._decisions)
        for request in requests:
            request.slot = slot
        self._decisions += 1
        self.open_slot(self._mode.slot_after(self._decisions))
        asked = {self._nodes.serving(request.wanted) for request in requests}
        nodes = [node for node in self._nodes.ready() if _is_shown(node, asked)]
        snapshot = self.snapshot(requests, [self._mode.view(node) for node in nodes], now_s)
        return ClosedSlot(now_s, requests, {node.name: node for node in nodes}, snapshot)

    def snapshot(self, requests: Sequence[TrackedRequest], nodes: Sequence[Node], now_s: float) -> Snapshot:
        """It has one row for each sequence of each request."""
        pinned: _Pinned = {}
        known = (self._nodes[node.name] for node in nodes if node.name in self._nodes)
        odd = {n.name: n for n in known if n.silent or n.status.load_s or not n.status.speed_known}
        return self.build([v for r in requests for v in self._views(r, nodes, odd, now_s, pinned)], nodes)

    def claim_room(self, request: TrackedRequest, now_s: float) -> bool:
        """Whether a node that is not silent could start this request now, beside those that asked before."""
        if now_s - self._rooms_at_s > _ROOMS_VALID_S:
            self._rooms = [self._room(node) for node in self._nodes.ready() if not node.silent]
            self._rooms_at_s = now_s
        sequences, tokens = len(request.spec.prompt_tokens), sum(request.spec.prompt_tokens)
        for room in self._rooms:
            if (
                sequences <= room.sequences
                and tokens < room.tokens
                and self._may_use(request, room.node, now_s)
            ):
                room.sequences, room.tokens = room.sequences - sequences, room.tokens - tokens
                return True
        return False

    def _room(self, node: RegisteredNode) -> _Room:
        view = self._mode.view(node)
        free_tokens = node.memory.capacity_tokens - node.api.work().kv_reserved_tokens
        return _Room(view, view.max_sequences - len(view.running) if view.available else 0, free_tokens)

    def _views(
        self, request: TrackedRequest, nodes: Sequence[Node], odd: _Odd, now_s: float, pinned: _Pinned
    ) -> list[Request]:
        """Several sequences must run together, so they are shown only one node: that with the least work."""
        spec, usable = request.spec, [node for node in nodes if self._may_use(request, node, now_s)]
        if odd:
            # A node that has just refused it will soon have room again, so that counts as another too.
            others = [node for node in nodes if self._may_use(request, node, sys.float_info.max)]
            usable = [
                n for n in usable if n.name not in odd or not _has_a_better(request, n, others, odd, now_s)
            ]
        if len(spec.prompt_tokens) > 1 and usable:
            node = min(usable, key=lambda node: (not node.available, _work_s(node, pinned, spec.lengths)))
            pinned.setdefault(node.name, []).extend(spec.lengths)
            usable = [node]
        names, cached = {node.name for node in usable}, self._cached_tokens(request, nodes)
        links = tuple(request.link(node.name) if node.name in names else UNREACHABLE for node in nodes)
        snrs_db = [request.snrs_db.get(node.name, -math.inf) for node in nodes] if request.snrs_db else ()
        waited_s = now_s - request.arrived_s
        return [spec.waiting(prompt, waited_s, links, cached, snrs_db) for prompt in spec.prompt_tokens]

    def _cached_tokens(self, request: TrackedRequest, views: Sequence[Node]) -> tuple[int, ...]:
        """How much of the prompt each engine is likely to find in its prefix cache."""
        if not (request.prefix.blocks and self._mode.plans_with_cache):
            return ()
        prompt = request.prefix, request.spec.prompt_tokens[0], request.common_blocks
        known = {node.name: node for node in self._nodes if node.has_hardware}
        nodes = (known.get(view.name) for view in views)
        return tuple(round(n.reusable_tokens(*prompt) * n.status.hit_share) if n else 0 for n in nodes)

    def _may_use(self, request: TrackedRequest, node: Node, now_s: float) -> bool:
        """Not if it is ruled out or avoided, cannot hold the request, or is too far with its whole band."""
        spec, link, serving = request.spec, request.link(node.name), self._nodes.serving(request.wanted)
        return (
            (serving is None or node.name in serving or node.name not in self._nodes)
            and request.avoid_until_s.get(node.name, now_s) <= now_s
            and fits(node.memory, spec.prompt_tokens, spec.max_output_tokens)
            and spec.prompt_tokens[0] * link.uplink_s_per_token + link.downlink_s_per_token <= spec.slo_s
        )


def _is_shown(node: RegisteredNode, asked: Collection[frozenset[str] | None]) -> bool:
    """A server may have dozens of models, and one that embeds is no room for a chat. Only some are shown."""
    traits = node.status.traits
    return not (traits.on_demand or traits.embeds) or any(each is None or node.name in each for each in asked)


def _has_a_better(
    request: TrackedRequest, node: Node, others: Sequence[Node], odd: _Odd, now_s: float
) -> bool:
    """Whether the request should leave this odd node be, for one of the others that it may use."""
    status = odd[node.name].status
    others = [other for other in others if not (other.name in odd and odd[other.name].silent)]
    if odd[node.name].silent:
        return bool(others)
    loaded = [other for other in others if not (other.name in odd and odd[other.name].status.load_s)]
    with_room = [other for other in loaded if other.available and len(other.running) < other.max_sequences]
    if status.load_s:
        # It waits for a node that has the model for as long as the load would take, or half of its slack.
        patience_s = min(status.load_s, (request.spec.longest_wait_s - status.load_s) / 2)
        any_idle = any(not other.running for other in with_room)
        return any_idle or (bool(loaded) and now_s - request.arrived_s < max(patience_s, _LEAST_PATIENCE_S))
    # Its speed is not known, so it gets what a least-loaded router would give it.
    return any(len(other.running) < len(node.running) for other in with_room)


def _work_s(node: Node, pinned: _Pinned, lengths: list[tuple[int, int]]) -> float:
    running = [(r.input_tokens, r.max_output_tokens - r.generated_tokens) for r in node.running]
    return inference_s(node.latency, shape_of([*running, *pinned.get(node.name, ()), *lengths]))
