"""Static batches: planning one at its requests' caps, and timing one whose output lengths are known."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from tpmppo.model.bandwidth import (
    downlink_shares,
    minimum_shares,
    transfer_times_s,
    uplink_shares,
)
from tpmppo.model.latency import inference_s
from tpmppo.model.memory import padded_tokens
from tpmppo.model.outcome import Timing
from tpmppo.model.shape import BatchShape, grown, shape_of, uniform_shape
from tpmppo.model.snapshot import Request, Snapshot


class BandWeights(NamedTuple):
    """A request's relative share of each band, from a scheduler that replaces the bandwidth solvers."""

    uplink: float
    downlink: float


@dataclass(slots=True)
class Batch:
    """The requests planned for one node under static batching, judged as if every output reached its cap.

    A new batch is empty. `adding` returns a larger one and changes nothing, so trying a request is free.

    Attributes:
        snapshot: The slot that is being planned.
        node: An index into `snapshot.nodes`.
        requests: Those added so far.

    Example:
        >>> from tpmppo import Batch, Node, Request, Snapshot, load_scenario
        >>> from tpmppo.model.channel import WIRED
        >>> paper = load_scenario("paper")
        >>> request = Request(512, 256, slo_s=0.5, waited_s=0, links=(WIRED,))
        >>> snapshot = Snapshot((request,), (Node("node-1", paper.latency, paper.memory),))
        >>> one = Batch(snapshot, 0).adding(request)
        >>> one.fits, round(one.span_s, 2), one.all_on_time
        (True, 0.33, True)
        >>> one.adding(request).all_on_time
        False
    """

    snapshot: Snapshot
    node: int
    requests: tuple[Request, ...] = field(default=(), init=False)
    _shape: BatchShape[float] = field(default_factory=lambda: shape_of(()), init=False)
    _reserved_tokens: int = field(default=0, init=False)
    _longest_tokens: int = field(default=0, init=False)
    _upload_s: float = field(default=0.0, init=False)
    _download_s: float = field(default=0.0, init=False)
    _inference_s: float = field(default=0.0, init=False)
    _tightest_s: float = field(default=math.inf, init=False)

    def adding(self, request: Request) -> "Batch":
        """A new batch, with this request too."""
        node, link = self.snapshot.nodes[self.node], request.links[self.node]
        batch = Batch(self.snapshot, self.node)
        batch.requests = (*self.requests, request)
        batch._shape = grown(self._shape, request.input_tokens, request.max_output_tokens)
        batch._reserved_tokens = self._reserved_tokens + node.memory.reserved_tokens(request.total_tokens)
        batch._longest_tokens = max(self._longest_tokens, request.total_tokens)
        batch._upload_s = self._upload_s + request.input_tokens * link.uplink_s_per_token
        batch._download_s = self._download_s + request.max_output_tokens * link.downlink_s_per_token
        batch._inference_s = inference_s(node.latency, batch._shape)
        batch._tightest_s = min(self._tightest_s, request.remaining_s)
        return batch

    @property
    def free_memory(self) -> float:
        """The share of the KV cache still free; negative if the batch needs more than there is."""
        memory = self.snapshot.nodes[self.node].memory
        tokens = padded_tokens(self._shape) if memory.padded else self._reserved_tokens
        return 1 - tokens / memory.capacity_tokens

    @property
    def fits(self) -> bool:
        """Whether the KV cache holds the batch, and the context its longest request."""
        context_tokens = self.snapshot.nodes[self.node].memory.context_tokens
        return self.free_memory >= 0 and self._longest_tokens <= context_tokens

    @property
    def span_s(self) -> float:
        """Upload, inference and download: how long the node would be busy."""
        return self._upload_s + self._inference_s + self._download_s

    @property
    def all_on_time(self) -> bool:
        """Whether the downlink can be shared out so that every request meets its deadline."""
        if self.span_s <= self._tightest_s:
            return True
        ready_s = self._upload_s + self._inference_s
        if ready_s > self._tightest_s:
            return False
        needs_s = [r.max_output_tokens * r.links[self.node].downlink_s_per_token for r in self.requests]
        margins_s = [r.remaining_s - ready_s for r in self.requests]
        return len(minimum_shares(needs_s, margins_s)) == len(self.requests)


def soonest_s(snapshot: Snapshot, request: Request, node: int) -> float:
    """The time that a request takes alone, with a single output token. Nothing can be faster."""
    link = request.links[node]
    prefill_s = snapshot.nodes[node].latency.prefill_s(uniform_shape(1.0, request.input_tokens, 1.0))
    return request.input_tokens * link.uplink_s_per_token + prefill_s + link.downlink_s_per_token


def upload_needs_s(requests: Sequence[Request], node: int) -> list[float]:
    return [request.input_tokens * request.links[node].uplink_s_per_token for request in requests]


def out_of_memory(snapshot: Snapshot, node: int, requests: Sequence[Request], outputs: Sequence[int]) -> bool:
    """Whether a batch overflows: padded at its true lengths as in the paper, or in blocks at its caps."""
    memory = snapshot.nodes[node].memory
    lengths = [
        (request.input_tokens, output if memory.padded else request.max_output_tokens)
        for request, output in zip(requests, outputs, strict=True)
    ]
    return (
        memory.batch_tokens(lengths) > memory.capacity_tokens
        or max(map(sum, lengths)) > memory.context_tokens
    )


Sender = Callable[[float, list[float], list[float]], list[float]]
"""Gives each transfer's time, from the time until they all start, their needs and their margins."""


def _solved_uplink(after_s: float, needs_s: list[float], margins_s: list[float]) -> list[float]:
    return transfer_times_s(needs_s, uplink_shares(needs_s))


def _solved_downlink(after_s: float, needs_s: list[float], margins_s: list[float]) -> list[float]:
    return transfer_times_s(needs_s, downlink_shares(needs_s, margins_s))


def batch_timings(
    snapshot: Snapshot,
    node: int,
    requests: Sequence[Request],
    outputs: Sequence[float],
    upload: Sender = _solved_uplink,
    download: Sender = _solved_downlink,
) -> list[Timing]:
    """Each request's timing in a static batch. By default the solvers share the bands of exact links."""
    remaining_s = [request.remaining_s for request in requests]
    uplinks_s = upload(0.0, upload_needs_s(requests, node), remaining_s)
    upload_s = max(uplinks_s)

    latency = snapshot.nodes[node].latency
    shape = shape_of(zip((request.input_tokens for request in requests), outputs, strict=True))
    prefill_s, decode_s = latency.prefill_s(shape), latency.decode_s(shape)

    needs_s = [o * r.links[node].downlink_s_per_token for r, o in zip(requests, outputs, strict=True)]
    margins_s = [left_s - upload_s - prefill_s - decode_s for left_s in remaining_s]
    downlinks_s, steps = (
        download(upload_s + prefill_s + decode_s, needs_s, margins_s),
        shape.longest_output - 1,
    )
    return [
        Timing(request.waited_s, up_s, upload_s - up_s, prefill_s, decode_s, down_s, steps)
        for request, up_s, down_s in zip(requests, uplinks_s, downlinks_s, strict=True)
    ]


def expected_timings(snapshot: Snapshot, node: int, requests: Sequence[Request]) -> list[Timing]:
    """`batch_timings` as a controller predicts them: at the expected output lengths."""
    outputs = [max(snapshot.output_fraction * request.max_output_tokens, 1.0) for request in requests]
    return batch_timings(snapshot, node, requests, outputs)
