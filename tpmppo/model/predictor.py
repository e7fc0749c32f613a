"""What would happen if a request joined a node: one interface, with an implementation per batching mode."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from tpmppo.model.batch import Batch, expected_timings, soonest_s
from tpmppo.model.forecast import Forecast
from tpmppo.model.snapshot import Snapshot


class Prediction(NamedTuple):
    """The result of one more request joining a static batch."""

    fits: bool
    all_on_time: bool
    free_memory: float  # The share of the KV cache that would be left.
    added_s: float  # The time that it would add to the batch.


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

    def add(self, *rows: int) -> None:
        """Plan these requests for the node."""

    def finish_s(self) -> list[float]:
        """The expected time from now until each added request's answer has arrived."""


def predictors(snapshot: Snapshot) -> Sequence[Predictor]:
    """One per node."""
    nodes = range(len(snapshot.nodes))
    if snapshot.batching == "static" or not nodes:
        return [StaticPredictor(snapshot, node) for node in nodes]
    forecast = Forecast(snapshot)
    slacks_s, expected_slacks_s = forecast.slack_s.tolist(), forecast.expected_slack_s().tolist()
    return [ContinuousPredictor(forecast, j, slacks_s[j], expected_slacks_s[j]) for j in nodes]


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

    def joining(self, row: int) -> Prediction:
        grown = self._batch.adding(self._snapshot.requests[row])
        return Prediction(grown.fits, grown.all_on_time, grown.free_memory, grown.span_s - self._batch.span_s)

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
    _slacks_s: list[float]
    _expected_slacks_s: list[float]

    def slack_s(self, row: int) -> float:
        return self._slacks_s[row]

    def expected_slack_s(self, row: int) -> float:
        return self._expected_slacks_s[row]

    def held_s(self, row: int) -> float:
        snapshot = self._forecast.snapshot
        return max(snapshot.requests[row].waited_s - snapshot.slot_s, 0.0)

    def add(self, *rows: int) -> None:
        for row in rows:
            self._forecast.add(row, self._node)

    def finish_s(self) -> list[float]:
        forecast, node = self._forecast, self._node
        added = slice(len(forecast.snapshot.nodes[node].running), forecast.counts[node])
        finish_s: list[float] = forecast.schedule.finish_s[node, added].mean(axis=-1).tolist()
        return finish_s
