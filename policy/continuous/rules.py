"""Schedulers for continuous batching that learn nothing."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from tpmppo.model.forecast import Forecast, Outlook, Rows
from tpmppo.model.scheduler import HOLD, REJECT, Choice
from tpmppo.model.snapshot import Snapshot

# Requests are judged this many at a time, so that a placement redoes a bounded amount of work.
GROUP = 48
# The best on synthetic workloads, by benchmarks/replay_synthetic.py.
MARGIN = 1.25


class _Baseline(ABC):
    """A plain router. It looks only at how many requests each node holds, and needs no slot."""

    @abstractmethod
    def route(self, loads: Mapping[int, int]) -> Choice:
        """One of the candidate nodes, given the number of requests that each holds, or `REJECT`."""

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        loads = [len(node.running) for node in snapshot.nodes]
        choices = []
        for request in snapshot.requests:
            choices.append(choice := self.route({j: loads[j] for j in snapshot.candidates(request)}))
            if isinstance(choice, int):
                loads[choice] += 1
        return choices


class RoundRobin(_Baseline):
    """Each node in turn."""

    def __init__(self) -> None:
        self._last = -1

    def route(self, loads: Mapping[int, int]) -> Choice:
        if not loads:
            return REJECT
        self._last = min(loads, key=lambda node: (node <= self._last, node))
        return self._last


class LeastLoaded(_Baseline):
    """The node with the fewest requests, unless it already holds `limit`."""

    def __init__(self, limit: int | None = None) -> None:
        self._limit = limit

    def route(self, loads: Mapping[int, int]) -> Choice:
        node = min(loads, key=loads.__getitem__, default=None)
        return REJECT if node is None or (self._limit is not None and loads[node] >= self._limit) else node


def _lone_choice(snapshot: Snapshot) -> Choice | None:
    """For a lone request in an idle cell: the fastest node, if even its shortest output can be on time."""
    if len(snapshot.requests) != 1 or any(node.running for node in snapshot.nodes):
        return None
    [request], outlook = snapshot.requests, Outlook(snapshot)
    row = np.arange(1)
    expected_s = {
        node: forecast.alone_s.mean()
        for node, forecast in enumerate(outlook.forecasts())
        if forecast.takes(row)[0] and forecast.soonest_s[0] <= request.remaining_s
    }
    return min(expected_s, key=expected_s.__getitem__) if expected_s else REJECT


class ContinuousDeadline:
    """Smallest first, to the emptiest node where it is on time and makes nobody else late.

    Times are stretched by `margin`, for the requests still to come. A request with no such node is held
    while it could still be on time alone.
    """

    def __init__(self, margin: float = MARGIN) -> None:
        self._margin = margin

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        if (choice := _lone_choice(snapshot)) is not None:
            return [choice]
        choices: list[Choice] = [REJECT] * len(snapshot.requests)
        forecasts = Outlook(snapshot).forecasts()
        order = np.array(snapshot.smallest_first(), dtype=np.intp)
        for start in range(0, len(order) if forecasts else 0, GROUP):
            rows = order[start : start + GROUP]
            suits = np.array([self._suits(forecast, rows) for forecast in forecasts])
            hopeful = np.any([self._hopeful(forecast, rows) for forecast in forecasts], axis=0)
            for n, row in enumerate(rows.tolist()):
                if nodes := suits[:, n].nonzero()[0].tolist():
                    node = choices[row] = max(nodes, key=lambda j: forecasts[j].free_share)
                    forecasts[node].add(row)
                    suits[node, n + 1 :] = self._suits(forecasts[node], rows[n + 1 :])
                elif hopeful[n]:
                    choices[row] = HOLD
        return choices

    def _suits(self, forecast: Forecast, rows: Rows) -> NDArray[np.bool_]:
        suits = forecast.takes(rows)
        if not suits.any():
            return suits
        finish_s, delay_s = forecast.joining(rows)
        margin = self._margin if len(forecast.members) else 1.0
        suits &= margin * finish_s.mean(axis=1) <= forecast.outlook.remaining_s[rows]
        before_s, remaining_s = forecast.finish_s.mean(axis=1), forecast.remaining_s
        made_late = (before_s <= remaining_s) & (margin * (before_s + delay_s.mean(axis=2)) > remaining_s)
        suits &= ~made_late.any(axis=1)
        return suits

    def _hopeful(self, forecast: Forecast, rows: Rows) -> NDArray[np.bool_]:
        next_slot_s = forecast.outlook.remaining_s[rows] - forecast.outlook.snapshot.slot_s
        hopeful = forecast.could_take[rows]
        hopeful &= forecast.alone_s[rows].mean(axis=1) <= next_slot_s
        return hopeful
