"""A forecast of each request's latency and each node's KV use under continuous batching, if no more arrive.

A request with k decode steps to go waits for the pending prefills, and then for k steps. Each step takes a
fixed time, plus a share for every request still running. Output lengths are unknown, so each time is computed
for several equally likely lengths.
Arrays are indexed [node, request, likely length], or by those of the three that apply.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain, repeat
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tpmppo.errors import InputError
from tpmppo.model.channel import WIRED
from tpmppo.model.latency import LatencyProfile, node_time_s
from tpmppo.model.outcome import DEFAULT_TTFT_S
from tpmppo.model.shape import attention_pairs
from tpmppo.model.snapshot import Node, Running, Snapshot

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Rows = NDArray[np.intp]

LIKELY_LENGTHS = 8
_USUAL_OUTPUT, _LONG_OUTPUT = 3, 6  # Their places among those.
ALL_NODES = slice(None)
# The peak of KV use is the mean plus this many standard deviations, which keeps preemption rare.
PEAK_DEVIATIONS = 2.0
# KV use is forecast at this many future steps, spread like the requests' likely ends.
_PEAK_POINTS = 12
# Finite stand-ins for infinity and zero, with which arithmetic could give NaN.
FOREVER_S, INSTANT_S = 1e9, 1e-9
_ROUNDING_S = 10 * INSTANT_S  # Added to the time allowed, so that rounding makes no request late.
_PADDING = Running(0, 1, 1, -1.0)
_SPARE_PLACES = 4
_EQUAL_WEIGHTS = np.full(LIKELY_LENGTHS, 1 / LIKELY_LENGTHS)
_POINTS = np.arange(_PEAK_POINTS)
_costs_of = attrgetter(
    *("fixed_s", "prefill_s_per_token", "attention_s_per_pair"),
    *("step_s", "cached_s_per_token", "generated_s_per_token"),
)
_state_of = attrgetter(
    *("memory.capacity_tokens", "memory.longest_request_tokens"),
    *("shared_tokens", "headroom_tokens", "uplink_backlog_s", "max_sequences"),
)
_NO_REQUEST = np.array([-1])  # the row of the padding


def profile_of(node: Node) -> LatencyProfile:
    if not isinstance(node.latency, LatencyProfile):
        raise InputError(
            f"Continuous batching needs a latency profile for {node.name}. Run `tpmppo calibrate`."
        )
    return node.latency


def mean_over_lengths(values: Floats | Flags) -> Floats:
    """The mean over the last axis. On small arrays, a matrix product is much faster than `mean`."""
    return np.asarray(values @ _EQUAL_WEIGHTS)


def _columns(rows: Sequence[tuple[float, ...]]) -> Floats:
    values = np.fromiter(chain.from_iterable(rows), np.float64)
    return np.minimum(values, FOREVER_S).reshape(len(rows), -1).T


class Schedule(NamedTuple):
    """When some requests will have their tokens. One is on time if `needed_s` is within `allowed_s`.

    Both count from the first token, since later arrivals can delay only what follows it.
    """

    first_token_s: Floats
    needed_s: Floats
    allowed_s: Floats

    @property
    def finish_s(self) -> Floats:
        return self.first_token_s[..., None] + self.needed_s


class NodeLoads(NamedTuple):
    """Sums over each node's admitted requests."""

    prefill_s: Floats  # The time of the pending prefills.
    step_s: Floats  # The time that they add to the next step.
    ends: Floats  # The steps that each is expected to take yet, ascending.
    elapsed_s: Floats  # The time that they add to all steps up to each of `ends`.
    use: Floats  # The mean and the variance of their KV use, at each of `_PEAK_POINTS` future steps.


class Joining(NamedTuple):
    """What would happen if one more request joined a node, for each of several."""

    own: Schedule
    delay_s: Floats  # [node, joining request, admitted request, its likely length]
    peak_memory: Floats  # as a share of the KV cache
    fits: Flags


class Forecast:
    """One snapshot's forecast. A *row* is a request: first the waiting ones, in order, then those that run.

    `admitted` holds each node's rows, those that it runs and then those that `add` planned for it. It is
    padded with a last row that takes no time and no memory. `alone` is the schedule of each waiting
    request on each node, if the node and its band were empty.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot, self.waiting, self.planned = snapshot, len(snapshot.requests), 0
        self.counts = np.array([len(node.running) for node in snapshot.nodes], np.intp)
        self._read_requests()
        self._read_nodes()
        self._read_pairs()
        self._read_memory()
        places = np.arange(self.counts.max(initial=0) + 1)
        starts = self.waiting + self.counts.cumsum() - self.counts
        self.admitted: Rows = np.where(places < self.counts[:, None], starts[:, None] + places, -1)
        self._known: tuple[NodeLoads, Schedule] | None = None
        self._stale: set[int] = set()

        rows = slice(self.waiting)
        first_token_s = self._uplink_s[:, rows] + self._fixed_s + self.prefill_s[:, rows]
        steps = self._steps[rows]
        needed_s = self._unshared_s[:, rows] + self._decode_share_s(
            ALL_NODES, self._next_step_s[:, rows], steps
        )
        self.alone = Schedule(first_token_s, needed_s, self._allowed_s(rows, first_token_s))
        due_s = np.minimum(self._start_by_s, self.deadline_s[rows] - self._downlink_s[:, rows])
        # How much longer a request could wait, and still be on time alone with a single output token.
        self.slack_s: Floats = np.where(self.can_run, due_s - first_token_s, -np.inf)

    def add(self, row: int, node: int) -> None:
        """Plan a waiting request for a node."""
        if self.counts[node] == self.admitted.shape[1]:
            self.admitted = np.hstack((self.admitted, np.full((len(self.counts), _SPARE_PLACES), -1)))
            self._known = None
        self.admitted[node, self.counts[node]] = row
        self.counts[node] += 1
        self.planned += 1
        self._upload_s[node] += self._uplink_s[node, row]
        self._stale.add(node)

    @property
    def loads(self) -> NodeLoads:
        return self._up_to_date()[0]

    @property
    def schedule(self) -> Schedule:
        """The schedule of the admitted requests."""
        return self._up_to_date()[1]

    @property
    def slot_use(self) -> Floats:
        """The share of the most requests that each node's engine runs at once."""
        return np.asarray(self.counts / self._max_sequences[:, 0])

    @cached_property
    def priorities(self) -> Floats:
        waiting = [request.priority for request in self.snapshot.requests]
        return np.array(waiting + [running.priority for running in self._running], np.float64)

    @cached_property
    def cell_time_s(self) -> Floats:
        """The time for which each request would take up the whole cell, with as much of its prefix as any."""
        prompts, outputs = self.input_tokens, self.output_tokens
        share = np.maximum((prompts + outputs / 2) / self.capacity_tokens, 1 / self._max_sequences)
        costs = self.step_s, self._cached_s, self._generated_s
        each_s = node_time_s(self._least_prefill_s, *costs, prompts, outputs, share) + INSTANT_S
        return np.asarray(1 / (1 / each_s).sum(axis=0))

    @property
    def lost_prefix_s(self) -> Floats:
        """How much longer each waiting request's prefill takes on a node that lacks its prefix."""
        return self.prefill_s[:, : self.waiting] - self._least_prefill_s[:, : self.waiting]

    def slack_under_load_s(self, margin: float) -> Floats:
        """How long each waiting request can wait, if it then runs as slowly as the nodes do now."""
        rows, alone = slice(self.waiting), self.alone
        # Each request that ends makes room for another, whose prefill stalls the rest.
        stall_s = self._least_prefill_s[:, :-1].sum(axis=1, keepdims=True) / self.output_tokens[:-1].sum()
        counts = self.counts[:, None]
        beside = np.minimum(counts, self._max_sequences - 1) / np.maximum(counts, 1)  # One may have to end.
        stretch = margin * (1 + beside * (self.loads.step_s + counts * stall_s) / self.step_s)
        finish_s = alone.first_token_s[..., None] + stretch[..., None] * alone.needed_s
        spare_s = self.deadline_s[rows, None] - finish_s
        # It should start in time for a long output. If that leaves no time at all, a usual one must do.
        spare_s = np.maximum(spare_s[..., _LONG_OUTPUT], spare_s[..., _USUAL_OUTPUT] / 2)
        slack_s = np.minimum(self._start_by_s - alone.first_token_s, spare_s)
        return np.asarray(np.where(self.can_run, slack_s, -FOREVER_S).max(axis=0))

    def joining(self, rows: Rows, nodes: slice = ALL_NODES, most_peak: Floats | float = 1.0) -> Joining:
        """Each of these waiting requests on each of these nodes, as if it were the only one to join.

        It fits if the engine could start it now, and the peak of KV use stays within `most_peak`.
        """
        first_token_s = self.alone.first_token_s[nodes].take(rows, axis=1) + self.loads.prefill_s[nodes]
        if self._wireless:
            first_token_s += self._upload_s[nodes] * (self._uplink_s[nodes, rows] > 0)
        own_steps = self._steps.take(rows, axis=0)
        needed_s = self.alone.needed_s[nodes].take(rows, axis=1)
        needed_s += list(
            map(np.interp, repeat(own_steps), self.loads.ends[nodes], self.loads.elapsed_s[nodes])
        )
        own = Schedule(first_token_s, needed_s, self._allowed_s(rows, first_token_s))

        steps = self._steps.take(self.admitted[nodes], axis=0).reshape(len(needed_s), 1, -1)
        shared_steps = np.minimum(self._mean_steps[rows][:, None], steps)
        delay_s = self._decode_share_s(nodes, self._next_step_s[nodes].take(rows, axis=1), shared_steps)
        delay_s += self.prefill_s[nodes].take(rows, axis=1)[..., None] * (steps > 0)

        peak, counts = self._peak_memory(nodes, rows), self.counts[nodes, None]
        tokens_now = self.loads.use[nodes, :1] + self._use[rows, 0] + self._added_tokens[nodes]
        has_memory = (tokens_now <= self.capacity_tokens[nodes]) & (peak <= most_peak) | (counts == 0)
        fits = self.can_run[nodes].take(rows, axis=1) & has_memory
        fits &= counts < self._max_sequences[nodes]  # More would wait in a queue that is not modelled.
        return Joining(own, delay_s.reshape(*peak.shape, -1, LIKELY_LENGTHS), peak, fits)

    def peak_memory(self, nodes: slice = ALL_NODES) -> Floats:
        """The share of each node's KV cache that its admitted requests will come to use."""
        return self._peak_memory(nodes, _NO_REQUEST)[:, 0]

    def expected_slack_s(self) -> Floats:
        """As `slack_s`, but with an output of the mean length."""
        rows, finish_s = slice(self.waiting), mean_over_lengths(self.alone.finish_s)
        return np.asarray(np.minimum(self.slack_s, self.deadline_s[rows] - finish_s))

    def unshared_s(self, node: int, rows: Rows) -> Floats:
        """The part of these requests' `needed_s` that no other request can lengthen."""
        return np.asarray(self._unshared_s[node, rows])

    def _read_requests(self) -> None:
        self.running = [*chain.from_iterable(node.running for node in self.snapshot.nodes)]
        self._running = [*self.running, _PADDING]
        requests, running = self.snapshot.requests, self._running
        sizes = [(r.input_tokens, r.max_output_tokens, 0) for r in requests]
        sizes += [(r.input_tokens, r.max_output_tokens, r.generated_tokens) for r in running]
        times_s = [(r.deadline_s, r.ttft_s - r.waited_s, r.tpot_s, 0.0) for r in requests]
        times_s += [(r.deadline_s, r.ttft_left_s, r.tpot_s, r.decoding_s) for r in running]
        self.input_tokens, self._caps, generated = _columns(sizes)
        self.deadline_s, self.first_token_due_s, self.tpot_s, decoding_s = _columns(times_s)
        # A request with only a TPOT may wait for as long as one that states nothing.
        ttfts_s = (r.ttft_s if r.has_deadline or r.ttft_s < FOREVER_S else DEFAULT_TTFT_S for r in requests)
        self._start_by_s = np.fromiter(ttfts_s, np.float64) - [request.waited_s for request in requests]
        lengths = self.snapshot.lengths.likely(sizes, LIKELY_LENGTHS)
        self.output_tokens: Floats = mean_over_lengths(lengths)
        self._before_first_token: Flags = generated == 0
        generated = np.maximum(generated, 1)  # the prefill yields the first token
        self.context_tokens: Floats = self.input_tokens + generated
        self._steps: Floats = lengths - generated[:, None]
        self._mean_steps: Floats = self.output_tokens - generated
        self._decode_budget_s: Floats = self.tpot_s[:, None] * (lengths - 1) - decoding_s[:, None]

    def _read_nodes(self) -> None:
        nodes = self.snapshot.nodes
        self._profiles = _columns([_costs_of(profile_of(node)) for node in nodes])[:, :, None]
        self._fixed_s, self._prefill_s_per_token, self._attention_s = self._profiles[:3]
        self.step_s, self._cached_s, self._generated_s = self._profiles[3:]
        self._any_attention = any(profile_of(node).attention_s_per_pair for node in nodes)
        columns = _columns([_state_of(node) for node in nodes])[:, :, None]
        self._half_cached_s = self._cached_s[:, None] / 2
        self.capacity_tokens, self._longest_tokens = columns[:2]
        shared_tokens, headroom_tokens, self._upload_s, self._max_sequences = columns[2:]
        self._added_tokens = headroom_tokens - shared_tokens

    def _read_pairs(self) -> None:
        """What each request would take on each node. A running request has only the node that it is on."""
        requests, waiting, nodes = self.snapshot.requests, self.waiting, len(self.counts)
        links = [link for request in requests for link in request.links] + [r.link for r in self._running]
        pairs = np.zeros((3, nodes, len(self.input_tokens)))
        self._wireless = links.count(WIRED) < len(links)
        if self._wireless:
            s_per_token = np.fromiter(chain.from_iterable(links), np.float64).reshape(-1, 2)
            pairs[:2, :, :waiting] = s_per_token[: waiting * nodes].reshape(waiting, nodes, 2).T
            pairs[:2, :, waiting:] = s_per_token[waiting * nodes :].T[:, None]
        for row, request in enumerate(requests):
            if request.cached_tokens:
                pairs[2, :, row] = request.cached_tokens
        pairs[2, :, waiting:] = [r.cached_tokens for r in self._running]
        short_enough = self.input_tokens + self._caps <= self._longest_tokens
        self.can_run: Flags = ((pairs[0] < np.inf) & short_enough)[:, :waiting]
        uplink_s, self._downlink_s, prefix_tokens = np.minimum(pairs, FOREVER_S)

        prefill_tokens = np.maximum(self.input_tokens - prefix_tokens, 1)
        self._least_prefill_s: Floats = self._prefill_s(prefill_tokens.min(axis=0))
        prefill_tokens[:, waiting:] = [r.tokens_to_prefill for r in self._running]
        self.prefill_s: Floats = self._prefill_s(prefill_tokens)
        self._uplink_s: Floats = uplink_s * (self.input_tokens * self._before_first_token)
        self._next_step_s: Floats = self._cached_s * self.context_tokens + self._generated_s
        self._next_step_s[:, -1] = 0
        # What a request waits for, however many others run: the steps' fixed time, and its download.
        self._unshared_s: Floats = self.step_s[:, None] * self._steps
        if self._wireless:
            lengths = self._steps + (self.context_tokens - self.input_tokens)[:, None]
            self._unshared_s += self._downlink_s[:, :, None] * lengths

    def _prefill_s(self, tokens: Floats) -> Floats:
        """The time for the last `tokens` of each prompt. After a preemption, that includes its output."""
        prefill_s: Floats = self._prefill_s_per_token * tokens
        if self._any_attention:
            prompts = self.context_tokens - self._before_first_token
            prefill_s += self._attention_s * attention_pairs(prompts, prompts - tokens)
        return prefill_s

    def _read_memory(self) -> None:
        """The mean and the variance of each request's KV use, at the future steps where a peak may lie."""
        ends = np.sort(self._steps, axis=None)
        points = ends[_POINTS * (len(ends) - 1) // (_PEAK_POINTS - 1)]
        alive = mean_over_lengths(self._steps >= points[:, None, None]).T
        half_block = max(node.memory.block_tokens for node in self.snapshot.nodes) / 2
        tokens = self.context_tokens[:, None] + (points + half_block)
        mean = alive * tokens
        self._use: Floats = np.concatenate((mean, mean * (tokens - mean)), axis=1)
        self._use[-1] = 0

    def _peak_memory(self, nodes: slice, rows: Rows) -> Floats:
        """Each node's peak KV use as a share of its cache, with each of these requests added in turn."""
        use = self.loads.use[nodes, None] + self._use.take(rows, axis=0)
        mean, variance = use[..., :_PEAK_POINTS], use[..., _PEAK_POINTS:]
        likely = mean + PEAK_DEVIATIONS * np.sqrt(variance)
        # A peak that comes only after a request has ended is no reason to keep it out.
        meanwhile = (self._use[rows, :_PEAK_POINTS] > 0) | (rows == _NO_REQUEST)[:, None]
        peak: Floats = (likely * meanwhile).max(axis=-1) + self._added_tokens[nodes]
        peak /= self.capacity_tokens[nodes]
        return peak

    def _allowed_s(self, rows: Rows | slice, first_token_s: Floats) -> Floats:
        """The time from the first token until a limit is missed. Negative if the first token is late."""
        until_deadline_s = np.where(
            first_token_s <= self.first_token_due_s[rows], self.deadline_s[rows] - first_token_s, -1.0
        )
        allowed_s: Floats = np.minimum(until_deadline_s[..., None], self._decode_budget_s[rows])
        return allowed_s + _ROUNDING_S

    def _decode_share_s(self, nodes: slice, next_step_s: Floats, steps: Floats) -> Floats:
        """The time that a request adds to its node's next `steps` steps, while its context grows."""
        share_s: Floats = (steps - 1) * self._half_cached_s[nodes]
        share_s += next_step_s[:, :, None]
        share_s *= steps
        return share_s

    def _up_to_date(self) -> tuple[NodeLoads, Schedule]:
        """The loads and the schedule. They are computed lazily, since often nothing reads them again."""
        if self._known is None:
            self._known, self._stale = self._loads(ALL_NODES), set()
        while self._stale:
            node = self._stale.pop()
            for old, new in zip(chain(*self._known), chain(*self._loads(slice(node, node + 1))), strict=True):
                old[node] = new[0]
        return self._known

    def _loads(self, nodes: slice) -> tuple[NodeLoads, Schedule]:
        """All that depends on these nodes' admitted requests."""
        rows = self.admitted[nodes]
        pairs = np.arange(len(self.counts))[nodes, None], rows
        mean_steps, next_step_s = self._mean_steps[rows], self._next_step_s[pairs]
        by_end = np.arange(len(rows))[:, None], mean_steps.argsort(axis=1)
        ends, elapsed_s = np.zeros((2, len(rows), rows.shape[1] + 1))
        ends[:, 1:] = mean_steps[by_end]
        # From one end to the next, only the requests that end later add to the steps.
        later_s = next_step_s[by_end][:, ::-1].cumsum(axis=1)[:, ::-1]
        growth_s = self._half_cached_s[nodes, 0] * np.arange(rows.shape[1], 0, -1)
        before, after = ends[:, :-1], ends[:, 1:]
        elapsed_s[:, 1:] = ((after - before) * (later_s + growth_s * (after + before - 1))).cumsum(axis=1)
        prefills_s = self.prefill_s[pairs].cumsum(axis=1)
        loads = NodeLoads(
            prefill_s=prefills_s[:, -1:].copy(),
            step_s=next_step_s.sum(axis=1, keepdims=True),
            ends=ends,
            elapsed_s=elapsed_s,
            use=self._use.take(rows, axis=0).sum(axis=1),
        )
        # Prefills go first come, first served, and all before the next step.
        waits, steps = self._before_first_token[rows], self._steps.take(rows, axis=0)
        first_token_s = waits * (prefills_s + self._fixed_s[nodes])
        if self._wireless:
            first_token_s += self._upload_s[nodes] * (self._uplink_s[pairs] > 0)
        stalls_s = (loads.prefill_s - waits * prefills_s)[..., None] * (steps > 0)
        shares_s = np.array(list(map(np.interp, steps, loads.ends, loads.elapsed_s)))
        needed_s = self._unshared_s[pairs] + stalls_s + shares_s
        return loads, Schedule(first_token_s, needed_s, self._allowed_s(rows, first_token_s))
