"""Snapshots as arrays, so that one pass of the model's formulas covers every node of many cells."""

from collections.abc import Sequence
from dataclasses import fields
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tpmppo.model.latency import LatencyModel, LatencyProfile, PaperLatency, inference_s
from tpmppo.model.memory import whole_blocks
from tpmppo.model.shape import BatchShape, cached_tokens, uniform_shape
from tpmppo.model.snapshot import Node, Snapshot

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]

# Stands in for infinity, which arithmetic would turn into NaN.
FOREVER_S = 1e9
# An output is unknown, so it is modelled by three equally likely lengths that average to the expected one.
SHORT, EXPECTED, AT_CAP = LENGTHS = range(3)
_SHORTEST_SHARE = 0.25  # of the expected length

# A zero-latency model of each kind, to fill in for nodes of the other kind.
_NO_TIME = PaperLatency(0, 0, 0, 1.0), LatencyProfile()
_node_values = attrgetter(
    "available",
    "free_in_s",
    "memory.capacity_tokens",
    "memory.context_tokens",
    "memory.block_tokens",
    "memory.padded",
)
_request_values = attrgetter("input_tokens", "max_output_tokens", "remaining_s")


class Cells:
    """One slot of several cells, as arrays whose axes are [request,] [output length,] node, cell.

    Requests come smallest first, one a *turn*; `orders` gives their indices in each snapshot. All cells are
    padded to `turns` requests and `width` nodes, with ones that can never be chosen. Each snapshot fills
    `copies` cells in a row.
    """

    def __init__(self, snapshots: Sequence[Snapshot], copies: int = 1) -> None:
        self.orders = [s.smallest_first() if any(n.available for n in s.nodes) else [] for s in snapshots]
        self.turns, self.width = max(map(len, self.orders)), max(len(s.nodes) for s in snapshots)
        self._copies = copies
        self._read_cells(snapshots)
        self._read_nodes(snapshots)
        self._read_requests(snapshots)

    def inference_s(self, batch: BatchShape[Array]) -> Array:
        """Each node's inference time: a sum over the kinds of latency model, zero for all but its own."""
        first, *others = (inference_s(latency, batch) for latency in self._latencies)
        return sum(others, first)

    def identical_s(self, size: float, output_tokens: Array) -> Array:
        """For each request and node, the inference time of a batch of `size` such requests."""
        time_s = self.inference_s(uniform_shape(np.full(1, size), self.input_tokens, output_tokens))
        return np.broadcast_to(time_s, self.reachable.shape)

    def _copied(self, values: Array) -> Array:
        return np.repeat(values, self._copies, axis=-1)

    def _read_cells(self, snapshots: Sequence[Snapshot]) -> None:
        rows = [
            (s.slot_s, s.arrivals_per_slot, s.output_fraction, len(s.nodes), len(order))
            for s, order in zip(snapshots, self.orders, strict=True)
        ]
        columns = self._copied(np.array(rows, float).T)
        self.slot_s, self.arrivals, fraction, self.nodes, self.requests = columns
        short = np.maximum(2 * fraction - 1, _SHORTEST_SHARE * fraction)
        self.fractions: Array = np.array([short, fraction, np.ones_like(fraction)])[:, None]

    def _read_nodes(self, snapshots: Sequence[Snapshot]) -> None:
        nodes = [s.nodes[j % len(s.nodes)] for j in range(self.width) for s in snapshots]
        available, free_in_s, *memory, padded = self._by_node([_node_values(node) for node in nodes])
        self.capacity_tokens, self.context_tokens, self.block_tokens = memory
        self.exists: Flags = np.arange(self.width)[:, None] < self.nodes
        self.idle: Flags = self.exists & (available > 0)
        self.free_in_s: Array = np.minimum(free_in_s, FOREVER_S)
        self.padded: Flags = padded > 0
        self._latencies = list({node.latency for node in nodes})
        if len(self._latencies) > 1:
            kinds = set(map(type, self._latencies))
            self._latencies = [self._stacked(nodes, zero) for zero in _NO_TIME if type(zero) in kinds]

    def _stacked(self, nodes: list[Node], no_time: Any) -> LatencyModel:
        """One vectorized latency model for all nodes of a kind. It gives zero for nodes of another kind."""
        kind = type(no_time)
        values = attrgetter(*(field.name for field in fields(kind)))
        rows = [values(node.latency if type(node.latency) is kind else no_time) for node in nodes]
        stacked: LatencyModel = kind(*self._by_node(rows))
        return stacked

    def _by_node(self, rows: list[tuple[float, ...]]) -> Array:
        return self._copied(np.array(rows, float).T.reshape(len(rows[0]), self.width, -1))

    def _read_requests(self, snapshots: Sequence[Snapshot]) -> None:
        requests = np.ones((3, self.turns, 1, len(snapshots)))
        links = np.full((2, self.turns, self.width, len(snapshots)), np.inf)
        for cell, (snapshot, order) in enumerate(zip(snapshots, self.orders, strict=True)):
            if queue := [snapshot.requests[n] for n in order]:
                requests[:, : len(queue), 0, cell] = np.transpose([_request_values(r) for r in queue])
                times_s = np.fromiter(chain.from_iterable(link for r in queue for link in r.links), float)
                by_node = times_s.reshape(len(queue), -1, 2).transpose(2, 0, 1)
                links[:, : len(queue), : len(snapshot.nodes), cell] = by_node
        self.input_tokens, self.cap_tokens, remaining_s = self._copied(requests)
        self.remaining_s: Array = np.clip(remaining_s, -FOREVER_S, FOREVER_S / 2)
        self.reachable: Flags = self._copied(links[0]) < np.inf
        uplink_s_per_token, self.downlink_s_per_token = self._copied(np.minimum(links, FOREVER_S))
        self.upload_s: Array = self.input_tokens * uplink_s_per_token
        self.output_tokens: Array = np.maximum(self.fractions * self.cap_tokens[:, None], 1.0)
        self.cached_tokens: Array = cached_tokens(self.input_tokens[:, None], self.output_tokens)
        self.download_s: Array = self.output_tokens * self.downlink_s_per_token[:, None]
        self.total_tokens: Array = self.input_tokens + self.cap_tokens
        self.reserved_tokens: Array = whole_blocks(self.total_tokens, self.block_tokens) * self.block_tokens
