"""What would happen if a request joined a node: one interface, with an implementation per batching mode."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from tpmppo.model.batch import Batch, expected_timings, soonest_s
from tpmppo.model.forecast import Forecast, forecasts
from tpmppo.model.snapshot import Snapshot


class Prediction(NamedTuple):
    """The result of one more request joining a node."""

    fits: bool
    on_time: bool  # it would be on time, and would make no other request late
    free_memory: float  # the share of the KV cache that would be left
    added_s: float  # the time that it would add to the node's work


class Predictor(Protocol):
    """Plans one node's share of a snapshot. A `row` is an index into `snapshot.requests`."""

    @property
    def free_memory(self) -> float:
        """The share of the KV cache that is free, with the requests added so far."""

    def soonest_s(self, row: int) -> float:
        """The request's time alone on the node, with one output token. Infinite if it cannot run there."""

    def alone_s(self, row: int) -> float:
        """The same with its whole output."""

    def joining(self, rows: Sequence[int]) -> list[Prediction]:
        """One prediction for each request, as if it were the only one to join."""

    def add(self, *rows: int) -> None:
        """Plan these requests for the node."""

    def finish_s(self) -> list[float]:
        """The expected time from now until each added request's answer has arrived."""


def predictors(snapshot: Snapshot, margin: float = 1.0) -> list[Predictor]:
    """One per node. Under continuous batching, `margin` stretches a busy node's times for later arrivals."""
    if snapshot.batching == "static":
        return [StaticPredictor(snapshot, node) for node in range(len(snapshot.nodes))]
    return [ContinuousPredictor(forecast, margin) for forecast in forecasts(snapshot)]


class StaticPredictor:
    """Judges a batch at its caps, since nothing can leave or join once it runs."""

    def __init__(self, snapshot: Snapshot, node: int) -> None:
        self._snapshot, self._node, self._batch = snapshot, node, Batch(snapshot, node)

    @property
    def free_memory(self) -> float:
        return self._batch.free_memory

    def soonest_s(self, row: int) -> float:
        request, memory = self._snapshot.requests[row], self._snapshot.nodes[self._node].memory
        return (
            soonest_s(self._snapshot, request, self._node) if memory.holds(request.total_tokens) else math.inf
        )

    def alone_s(self, row: int) -> float:
        batch = Batch(self._snapshot, self._node).adding(self._snapshot.requests[row])
        return batch.span_s if batch.fits else math.inf

    def joining(self, rows: Sequence[int]) -> list[Prediction]:
        grown = [self._batch.adding(self._snapshot.requests[row]) for row in rows]
        return [
            Prediction(b.fits, b.all_on_time, b.free_memory, b.span_s - self._batch.span_s) for b in grown
        ]

    def add(self, *rows: int) -> None:
        for row in rows:
            self._batch = self._batch.adding(self._snapshot.requests[row])

    def finish_s(self) -> list[float]:
        return [t.on_node_s for t in expected_timings(self._snapshot, self._node, self._batch.requests)]


class ContinuousPredictor:
    """Judges requests at their expected output lengths, and their memory at their caps."""

    def __init__(self, forecast: Forecast, margin: float) -> None:
        self._forecast, self._margin = forecast, margin
        possible = forecast.could_take[: len(forecast.soonest_s)]
        self._soonest_s: list[float] = np.where(possible, forecast.soonest_s, np.inf).tolist()
        self._alone_s: list[float] = np.where(possible, forecast.alone_s.mean(axis=1), np.inf).tolist()

    @property
    def free_memory(self) -> float:
        return self._forecast.free_share

    def soonest_s(self, row: int) -> float:
        return self._soonest_s[row]

    def alone_s(self, row: int) -> float:
        return self._alone_s[row]

    def joining(self, rows: Sequence[int]) -> list[Prediction]:
        forecast, joiners = self._forecast, np.array(rows, np.intp)
        finish_s, delay_s = (times_s.mean(axis=-1) for times_s in forecast.joining(joiners))
        margin = self._margin if len(forecast.admitted) else 1.0
        before_s, remaining_s = forecast.finish_s.mean(axis=1), forecast.remaining_s
        made_late = (before_s <= remaining_s) & (margin * (before_s + delay_s) > remaining_s)
        on_time = (margin * finish_s <= forecast.table.remaining_s[joiners]) & ~made_late.any(axis=1)
        left = forecast.free_share - forecast.reserved_tokens[joiners] / forecast.node.memory.capacity_tokens
        columns = forecast.takes(joiners), on_time, left, delay_s.max(axis=1, initial=0)
        return list(map(Prediction, *(column.tolist() for column in columns)))

    def add(self, *rows: int) -> None:
        self._forecast.add(*rows)

    def finish_s(self) -> list[float]:
        finish_s: list[float] = self._forecast.finish_s.mean(axis=1).tolist()
        return finish_s[len(self._forecast.node.running) :]
