"""When requests will finish under continuous batching, if no more arrive.

A request with k steps to go finishes after the prefills still due, k steps, and every request's share
of those steps for as long as it runs. Its own length is unknown, so it has one time per likely length.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import whole_blocks
from tpmppo.model.snapshot import Node, Request, Snapshot

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]

LIKELY_LENGTHS = 8
# vLLM's default --max-num-seqs on most GPUs. More would wait in its queue, which a forecast does not model.
MOST_MEMBERS = 256
# A step's own time is paid once for all who run, so it is no part of any request's share.
_NO_STEPS, _ONE_TOKEN = np.zeros(()), np.ones(())


def profile_of(node: Node) -> LatencyProfile:
    if not isinstance(node.latency, LatencyProfile):
        raise InputError(
            f"Continuous batching needs a latency profile for {node.name}. Run `tpmppo calibrate`."
        )
    return node.latency


class Outlook:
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

    def forecasts(self) -> list["Forecast"]:
        """One for each node, in order."""
        forecasts, first = [], len(self.snapshot.requests)
        for j, node in enumerate(self.snapshot.nodes):
            forecasts.append(Forecast(self, j, np.arange(first, first + len(node.running))))
            first += len(node.running)
        return forecasts


class Joining(NamedTuple):
    """What would happen if one more request joined a node, for each of several."""

    finish_s: Floats  # [request, its likely length]
    delay_s: Floats  # [request, member, the member's likely length]


class Forecast:
    """One node's members: those it runs, then those planned for it.

    `finish_s` is [member, likely length]. For each waiting request, `alone_s` is the same with the node and
    the band to itself, and `soonest_s` with a single output token too: nothing can be faster.
    """

    def __init__(self, outlook: Outlook, node: int, running: Rows) -> None:
        self.outlook, self.node, self.members = outlook, outlook.snapshot.nodes[node], running
        self.profile = profile = profile_of(self.node)
        requests, memory = outlook.snapshot.requests, self.node.memory
        waiting = np.arange(len(requests))
        links = [request.links[node] for request in requests] + [r.link for r in self.node.running]
        s_per_token = np.zeros((len(outlook.steps), 2))
        s_per_token[np.concatenate((waiting, running))] = np.fromiter(chain(*links), float).reshape(-1, 2)
        reachable = s_per_token[:, 0] < np.inf
        s_per_token[~reachable] = 0
        self._uplink_s = outlook.prefill_tokens * s_per_token[:, 0]
        self._prefill_s = profile.prefill_s_per_token * outlook.prefill_tokens
        self._next_step_s = profile.steps_s(_NO_STEPS, outlook.context_tokens, _ONE_TOKEN)
        # What a request waits for, however many others run: the call, the steps' own time, its download.
        self._unshared_s = s_per_token[:, 1:] * outlook.output_tokens + profile.step_s * outlook.steps
        self._unshared_s += profile.fixed_s * (outlook.prefill_tokens[:, None] > 0)

        block_tokens = np.array(memory.block_tokens, dtype=np.float64)
        self.reserved_tokens = whole_blocks(outlook.total_tokens, block_tokens) * block_tokens
        self.could_take = reachable & self.node.available & (outlook.total_tokens <= memory.context_tokens)
        self.could_take &= self.reserved_tokens <= memory.capacity_tokens

        uplink_s, downlink_s = self._uplink_s[waiting], s_per_token[waiting, 1]
        self.soonest_s: Floats = uplink_s + profile.fixed_s + self._prefill_s[waiting] + downlink_s
        self.alone_s = self._added_s(waiting, outlook.steps.take(waiting, 0))
        self.alone_s += uplink_s[:, None] + self._unshared_s.take(waiting, 0)
        self._upload_s = self.node.uplink_backlog_s
        self._update()

    def add(self, *rows: int) -> None:
        """Plan waiting requests for this node."""
        self.members = np.concatenate((self.members, np.array(rows, np.intp)))
        self._upload_s += sum(self._uplink_s.item(row) for row in rows)
        self._update()

    def takes(self, rows: Rows) -> NDArray[np.bool_]:
        """Whether each waiting request can reach the node, and fits there at its cap."""
        room_tokens = self.free_tokens if len(self.members) < MOST_MEMBERS else 0
        return self.could_take[rows] & (self.reserved_tokens[rows] <= room_tokens)

    @property
    def free_share(self) -> float:
        return self.free_tokens / self.node.memory.capacity_tokens

    @property
    def work_share(self) -> float:
        """The share of a step's time that the members add. The rest is paid even for a lone request."""
        added_s = float(self._next_step_s[self.members].sum())
        return added_s / (added_s + self.profile.step_s) if added_s else 0.0

    def joining(self, rows: Rows) -> Joining:
        finish_s = self.alone_s.take(rows, 0) + self._members_s(self.outlook.steps.take(rows, 0))
        delay_s = self._share_s(rows, self._steps.ravel()).reshape(len(rows), *self._steps.shape)
        if self._upload_s:
            uplink_s = self._uplink_s[rows, None]
            finish_s += self._upload_s * (uplink_s > 0)
            delay_s += (uplink_s * (self._uplink_s[self.members] > 0))[:, :, None]
        return Joining(finish_s, delay_s)

    def _share_s(self, rows: Rows, steps: Floats) -> Floats:
        """[request, steps]: what it adds to the time of so many steps, if it runs for its mean length."""
        return self._added_s(rows, np.minimum(self.outlook.mean_steps[rows][:, None], steps))

    def _added_s(self, rows: Rows, steps: Floats) -> Floats:
        """What each request adds to everyone's time with its prefill and these steps of its own."""
        # Its context grows by a token a step. In place, since this is most of a large slot's work.
        added_s: Floats = steps - 1
        added_s *= self.profile.cached_s_per_token / 2
        added_s += self._next_step_s[rows][:, None]
        added_s *= steps
        added_s += self._prefill_s[rows][:, None]
        return added_s

    def _members_s(self, steps: Floats) -> Floats:
        """What the members add to the time of so many steps."""
        return np.asarray(np.interp(steps, self._ends, self._elapsed_s))

    def _update(self) -> None:
        outlook, members = self.outlook, self.members
        self.free_tokens = self.node.memory.capacity_tokens - float(self.reserved_tokens[members].sum())
        self.remaining_s = outlook.remaining_s[members]
        self._steps = outlook.steps.take(members, 0)
        # From one member's expected end to the next, the same members run.
        self._ends = np.concatenate(((0.0,), outlook.mean_steps[members]))
        self._ends.sort()
        self._elapsed_s = self._share_s(members, self._ends).sum(axis=0)
        self.finish_s: Floats = self._unshared_s.take(members, 0) + self._members_s(self._steps)
        if self._upload_s:
            self.finish_s += self._upload_s * (self._uplink_s[members, None] > 0)


def predicted_finish_s(snapshot: Snapshot, node: int, joining: Sequence[Request]) -> list[float]:
    """The expected time from now until each joining request's last token has come, radio included."""
    requests = tuple(replace(request, links=(request.links[node],)) for request in joining)
    [forecast] = Outlook(replace(snapshot, requests=requests, nodes=(snapshot.nodes[node],))).forecasts()
    forecast.add(*range(len(joining)))
    finish_s: list[float] = forecast.finish_s[len(snapshot.nodes[node].running) :].mean(axis=1).tolist()
    return finish_s
