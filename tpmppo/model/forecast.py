"""When requests will finish under continuous batching, if no more arrive.

A request with k steps to go finishes after the prefills still due, k steps, and every request's share
of those steps for as long as it runs. Its own length is unknown, so it has one time per likely length.
"""

from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import whole_blocks
from tpmppo.model.snapshot import Node, Snapshot

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]

LIKELY_LENGTHS = 8
# vLLM's default --max-num-seqs on most GPUs. More would wait in its queue, which a forecast does not model.
MOST_RUNNING = 256
# A step's own time is paid once for all who run, so it is no part of any request's share.
_NO_STEPS, _ONE_TOKEN = np.zeros(()), np.ones(())


def profile_of(node: Node) -> LatencyProfile:
    if not isinstance(node.latency, LatencyProfile):
        raise InputError(
            f"Continuous batching needs a latency profile for {node.name}. Run `tpmppo calibrate`."
        )
    return node.latency


class RequestTable:
    """A snapshot's requests as arrays: a row for each that waits, in order, then for each that runs."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        running = [request for node in snapshot.nodes for request in node.running]
        sizes = [(r.input_tokens, r.max_output_tokens, 0) for r in snapshot.requests]
        sizes += [(r.input_tokens, r.max_output_tokens, r.generated_tokens) for r in running]
        prompts, caps, generated = np.array(sizes, dtype=np.float64).reshape(-1, 3).T
        self.remaining_s = np.array(
            [r.remaining_s for r in snapshot.requests] + [r.remaining_s for r in running]
        )
        self.input_tokens, self.total_tokens = prompts, prompts + caps
        self.prefill_tokens = prompts * (generated == 0)
        self.output_tokens = snapshot.lengths.likely(sizes, LIKELY_LENGTHS)
        generated = np.maximum(generated, 1)  # the prefill yields the first token
        self.context_tokens = prompts + generated
        self.steps = self.output_tokens - generated[:, None]
        self.mean_steps = self.steps.sum(axis=1) / LIKELY_LENGTHS


class Joining(NamedTuple):
    """What would happen if one more request joined a node, for each of several."""

    finish_s: Floats  # [request, its likely length]
    delay_s: Floats  # [joining request, admitted request, its likely length]


class Forecast:
    """One node's admitted requests: those it runs, then those planned for it.

    `finish_s` is [admitted request, likely length]. For each waiting request, `alone_s` is the same with
    the node and the band to itself, and `soonest_s` is that with a single output token.
    """

    def __init__(self, table: RequestTable, node: int, running: Rows) -> None:
        self.table, self.node, self.admitted = table, table.snapshot.nodes[node], running
        self.profile = profile = profile_of(self.node)
        requests, memory = table.snapshot.requests, self.node.memory
        waiting = np.arange(len(requests))
        links = [request.links[node] for request in requests] + [r.link for r in self.node.running]
        s_per_token = np.zeros((len(table.steps), 2))
        s_per_token[np.concatenate((waiting, running))] = np.fromiter(chain(*links), float).reshape(-1, 2)
        reachable = s_per_token[:, 0] < np.inf
        s_per_token[~reachable] = 0
        self._uplink_s = table.prefill_tokens * s_per_token[:, 0]
        self._prefill_s = profile.prefill_s_per_token * table.prefill_tokens
        self._next_step_s = profile.steps_s(_NO_STEPS, table.context_tokens, _ONE_TOKEN)
        # What a request waits for, however many others run: the call, the steps' own time, its download.
        self._unshared_s = s_per_token[:, 1:] * table.output_tokens + profile.step_s * table.steps
        self._unshared_s += profile.fixed_s * (table.prefill_tokens[:, None] > 0)

        block_tokens = np.array(memory.block_tokens, dtype=np.float64)
        self.reserved_tokens = whole_blocks(table.total_tokens, block_tokens) * block_tokens
        self.could_take = reachable & (table.total_tokens <= memory.context_tokens)
        self.could_take &= self.reserved_tokens <= memory.capacity_tokens

        uplink_s, downlink_s = self._uplink_s[waiting], s_per_token[waiting, 1]
        self.soonest_s: Floats = uplink_s + profile.fixed_s + self._prefill_s[waiting] + downlink_s
        self.alone_s = self._added_s(waiting, table.steps.take(waiting, 0))
        self.alone_s += uplink_s[:, None] + self._unshared_s.take(waiting, 0)
        self._upload_s = self.node.uplink_backlog_s
        self._update()

    def add(self, *rows: int) -> None:
        """Plan waiting requests for this node."""
        self.admitted = np.concatenate((self.admitted, np.array(rows, np.intp)))
        self._upload_s += sum(self._uplink_s.item(row) for row in rows)
        self._update()

    def takes(self, rows: Rows) -> NDArray[np.bool_]:
        """Whether each waiting request can reach the node, and fits there at its cap."""
        room_tokens = self.free_tokens if len(self.admitted) < MOST_RUNNING else 0
        return self.could_take[rows] & (self.reserved_tokens[rows] <= room_tokens)

    @property
    def free_share(self) -> float:
        return self.free_tokens / self.node.memory.capacity_tokens

    @property
    def work_share(self) -> float:
        """The share of a step's time that depends on the requests. The rest is a fixed cost."""
        added_s = float(self._next_step_s[self.admitted].sum())
        return added_s / (added_s + self.profile.step_s) if added_s else 0.0

    def joining(self, rows: Rows) -> Joining:
        finish_s = self.alone_s.take(rows, 0) + self._admitted_s(self.table.steps.take(rows, 0))
        delay_s = self._share_s(rows, self._steps.ravel()).reshape(len(rows), *self._steps.shape)
        if self._upload_s:
            uplink_s = self._uplink_s[rows, None]
            finish_s += self._upload_s * (uplink_s > 0)
            delay_s += (uplink_s * (self._uplink_s[self.admitted] > 0))[:, :, None]
        return Joining(finish_s, delay_s)

    def _share_s(self, rows: Rows, steps: Floats) -> Floats:
        """[request, steps]: what it adds to the time of so many steps, if it runs for its mean length."""
        return self._added_s(rows, np.minimum(self.table.mean_steps[rows][:, None], steps))

    def _added_s(self, rows: Rows, steps: Floats) -> Floats:
        """What each request adds to everyone's time with its prefill and these steps of its own."""
        # Its context grows by a token a step. In place, since this is most of a large slot's work.
        added_s: Floats = steps - 1
        added_s *= self.profile.cached_s_per_token / 2
        added_s += self._next_step_s[rows][:, None]
        added_s *= steps
        added_s += self._prefill_s[rows][:, None]
        return added_s

    def _admitted_s(self, steps: Floats) -> Floats:
        """What the admitted requests add to the time of so many steps."""
        return np.asarray(np.interp(steps, self._ends, self._elapsed_s))

    def _update(self) -> None:
        table, admitted = self.table, self.admitted
        self.free_tokens = self.node.memory.capacity_tokens - float(self.reserved_tokens[admitted].sum())
        self.remaining_s = table.remaining_s[admitted]
        self._steps = table.steps.take(admitted, 0)
        # From one request's expected end to the next, the same requests run.
        self._ends = np.concatenate(((0.0,), table.mean_steps[admitted]))
        self._ends.sort()
        self._elapsed_s = self._share_s(admitted, self._ends).sum(axis=0)
        self.finish_s: Floats = self._unshared_s.take(admitted, 0) + self._admitted_s(self._steps)
        if self._upload_s:
            self.finish_s += self._upload_s * (self._uplink_s[admitted, None] > 0)


def forecasts(snapshot: Snapshot) -> list[Forecast]:
    """One for each node, in order."""
    table, sizes = RequestTable(snapshot), [len(node.running) for node in snapshot.nodes]
    starts = accumulate(sizes, initial=len(snapshot.requests))
    return [Forecast(table, j, np.arange(*rows)) for j, rows in enumerate(pairwise(starts))]
