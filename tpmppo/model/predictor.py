"""What would happen if a request joined a node: one interface, with an implementation per batching mode."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tpmppo.model.batch import Batch, expected_timings, soonest_s
from tpmppo.model.forecast import Floats, Forecast, mean_over_lengths
from tpmppo.model.snapshot import Snapshot


class Prediction(NamedTuple):
    """The result of one more request joining a node."""

    fits: bool
    gain: float  # how many more requests would be on time: its own chance, less the harm to the others
    free_memory: float  # the share of the KV cache that would be left at the peak
    added_s: float  # the time that it would add to the node's work


class Predictor(Protocol):
    """Plans one node's share of a snapshot. A `row` is an index into `snapshot.requests`."""

    def slack_s(self, row: int) -> float:
        """How much longer the request could wait, and be on time alone here with one output token.

        It is negative if nothing can save the request, and -inf if it cannot run on this node.
        """

    def expected_slack_s(self, row: int) -> float:
        """Like `slack_s`, but with its whole output."""

    def held_s(self, row: int) -> float:
        """The part of the request's wait that earlier decisions caused, by holding it."""

    def cost_s(self, row: int) -> float:
        """The node time that the request would use up."""

    def joining(self, rows: Sequence[int]) -> list[Prediction]:
        """One prediction for each request, as if it were the only one to join."""

    def add(self, *rows: int) -> None:
        """Plan these requests for the node."""

    def finish_s(self) -> list[float]:
        """The expected time from now until each added request's answer has arrived."""


def predictors(snapshot: Snapshot, margin: float = 1.0) -> list[Predictor]:
    """One per node. Under continuous batching, `margin` multiplies the delay that other requests cause."""
    nodes = range(len(snapshot.nodes))
    if snapshot.batching == "static" or not nodes:
        return [StaticPredictor(snapshot, node) for node in nodes]
    forecast = Forecast(snapshot)
    _, work_s, memory_s = forecast.costs_s()
    columns = forecast.slack_s.tolist(), forecast.expected_slack_s().tolist(), (work_s + memory_s).tolist()
    return [ContinuousPredictor(forecast, j, margin, columns[0][j], columns[1][j], columns[2]) for j in nodes]


class StaticPredictor:
    """Judges a batch at its caps, since nothing can leave or join once it runs."""

    def __init__(self, snapshot: Snapshot, node: int) -> None:
        self._snapshot, self._node, self._batch = snapshot, node, Batch(snapshot, node)

    def slack_s(self, row: int) -> float:
        request = self._snapshot.requests[row]
        if not self._snapshot.nodes[self._node].memory.holds(request.total_tokens):
            return -math.inf
        return request.remaining_s - soonest_s(self._snapshot, request, self._node)

    def expected_slack_s(self, row: int) -> float:
        return self._snapshot.requests[row].remaining_s - self.cost_s(row)

    def held_s(self, row: int) -> float:
        return 0.0

    def cost_s(self, row: int) -> float:
        batch = Batch(self._snapshot, self._node).adding(self._snapshot.requests[row])
        return batch.span_s if batch.fits else math.inf

    def joining(self, rows: Sequence[int]) -> list[Prediction]:
        """A batch that is not wholly on time counts as no gain."""
        grown = [self._batch.adding(self._snapshot.requests[row]) for row in rows]
        return [
            Prediction(b.fits, b.all_on_time, b.free_memory, b.span_s - self._batch.span_s) for b in grown
        ]

    def add(self, *rows: int) -> None:
        for row in rows:
            self._batch = self._batch.adding(self._snapshot.requests[row])

    def finish_s(self) -> list[float]:
        return [t.on_node_s for t in expected_timings(self._snapshot, self._node, self._batch.requests)]


@dataclass(slots=True)
class ContinuousPredictor:
    """Judges requests by their likely output lengths. The nodes of a snapshot share one forecast."""

    _forecast: Forecast
    _node: int
    _margin: float
    _slacks_s: list[float]
    _expected_slacks_s: list[float]
    _costs_s: list[float]

    def slack_s(self, row: int) -> float:
        return self._slacks_s[row]

    def expected_slack_s(self, row: int) -> float:
        return self._expected_slacks_s[row]

    def held_s(self, row: int) -> float:
        snapshot = self._forecast.snapshot
        return max(snapshot.requests[row].waited_s - snapshot.slot_s, 0.0)

    def cost_s(self, row: int) -> float:
        return self._costs_s[row]

    def joining(self, rows: Sequence[int]) -> list[Prediction]:
        forecast, node = self._forecast, self._node
        joining = forecast.joining(joiners := np.array(rows, np.intp), slice(node, node + 1))

        def chances(needed_s: Floats, unshared_s: Floats, allowed_s: Floats) -> Floats:
            """The share of each request's likely lengths at which it is on time."""
            stretched_s = needed_s + (self._margin - 1) * (needed_s - unshared_s)
            return mean_over_lengths(stretched_s <= allowed_s)

        _, needed_s, allowed_s = (times_s[node] for times_s in forecast.schedule)
        unshared_s = forecast.unshared_s(node, forecast.admitted[node])
        before = chances(needed_s, unshared_s, allowed_s).sum()
        after = chances(needed_s + joining.delay_s[0], unshared_s, allowed_s).sum(axis=-1)
        own = chances(joining.own.needed_s[0], forecast.unshared_s(node, joiners), joining.own.allowed_s[0])
        added_s = joining.delay_s[0].max(axis=(1, 2))
        columns = joining.fits[0], own + after - before, 1 - joining.peak_memory[0], added_s
        return list(map(Prediction, *(column.tolist() for column in columns)))

    def add(self, *rows: int) -> None:
        for row in rows:
            self._forecast.add(row, self._node)

    def finish_s(self) -> list[float]:
        forecast, node = self._forecast, self._node
        added = slice(len(forecast.snapshot.nodes[node].running), forecast.counts[node])
        finish_s: list[float] = forecast.schedule.finish_s[node, added].mean(axis=-1).tolist()
        return finish_s
