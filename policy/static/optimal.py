"""`slot-optimal`: the exact best assignment for one slot. A yardstick, not a bound on an episode."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tpmppo.errors import SchedulerError
from tpmppo.model.batch import Batch, out_of_memory
from tpmppo.model.scheduler import REJECT, Choice, Oracle
from tpmppo.model.snapshot import Snapshot

MAX_REQUESTS = 15


class SlotOptimal(Oracle):
    """The most requests on time; among such assignments, the one that keeps the nodes busy least.

    A late request never helps its batch, so only batches that are wholly on time count. A dynamic
    programme over sets of requests, held as bit masks, gives one of them to each node.
    """

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        """The best assignment if every output ran to its cap."""
        return self.decide_knowing(snapshot, [request.max_output_tokens for request in snapshot.requests])

    def decide_knowing(self, snapshot: Snapshot, outputs: Sequence[int]) -> list[Choice]:
        count = len(snapshot.requests)
        if count > MAX_REQUESTS:
            raise SchedulerError(
                f"slot-optimal solves slots of at most {MAX_REQUESTS} requests, and this one has {count}. "
                f"Use a cell of at most {MAX_REQUESTS} users."
            )
        busy_s = np.full(1 << count, np.inf)
        busy_s[0] = 0.0
        batches = [
            _add_node(busy_s, _on_time_batches(snapshot, outputs, node))
            for node in range(len(snapshot.nodes))
        ]
        possible = np.flatnonzero(busy_s < np.inf).tolist()
        served = min(possible, key=lambda members: (-members.bit_count(), busy_s[members]))
        choices: list[Choice] = [REJECT] * count
        for node in reversed(range(len(batches))):
            members = int(batches[node][served])
            served ^= members
            choices = [node if members >> n & 1 else choice for n, choice in enumerate(choices)]
        return choices


def _add_node(busy_s: NDArray[np.float64], batches: Iterator[tuple[int, float]]) -> NDArray[np.int64]:
    """One step of the dynamic programme: allow one more node.

    `busy_s[set]` is the least total node time that serves a set of requests, and is updated in place.
    Returns, for each set, the subset that this node serves.
    """
    before_s = busy_s.copy()
    served = np.flatnonzero(before_s < np.inf)
    parts = np.zeros(len(busy_s), dtype=np.int64)
    for members, span_s in batches:
        others = served[served & members == 0]
        others = others[before_s[others] + span_s < busy_s[others | members]]
        busy_s[others | members] = before_s[others] + span_s
        parts[others | members] = members
    return parts


def _on_time_batches(snapshot: Snapshot, outputs: Sequence[int], node: int) -> Iterator[tuple[int, float]]:
    """Each set of requests that this node can serve wholly on time, with how long it takes."""
    requests = snapshot.requests
    known = [replace(r, max_output_tokens=output) for r, output in zip(requests, outputs, strict=True)]

    def extend(batch: Batch, members: list[int], others: list[int]) -> Iterator[tuple[int, float]]:
        for position, n in enumerate(others):
            grown, more = batch.adding(known[n]), [*members, n]
            if grown.all_on_time and not out_of_memory(
                snapshot, node, [requests[m] for m in more], [outputs[m] for m in more]
            ):
                yield sum(1 << m for m in more), grown.span_s
                yield from extend(grown, more, others[position + 1 :])

    within_reach = [n for n, request in enumerate(requests) if node in snapshot.candidates(request)]
    return extend(Batch(snapshot, node), [], within_reach)
