"""What `tp-mppo` sees of a (request, node) pair under continuous batching.

Every feature is a ratio, so the same weights serve any hardware, slot length and number of nodes.
"""

from enum import IntEnum, auto
from typing import NamedTuple, Self

import numpy as np

from policy.network import Float32s
from tpmppo.model.forecast import LIKELY_LENGTHS, Floats, Forecast, Rows
from tpmppo.model.shape import cached_tokens

FEATURE_VERSION = 1

# Later arrivals stretch a forecast by an unknown factor. Chances are given for three ranges of it.
_STRETCHES = np.array([0.95, 1.1, 1.35, 1.9], np.float32)
_ENDS_OF_RANGES = _STRETCHES[1:, None]
_DIFFERENCES = np.diff(np.eye(4), axis=0) / np.diff(_STRETCHES)[:, None] / LIKELY_LENGTHS
_PER_RANGE, _LEAST = _DIFFERENCES[:, 1:], _DIFFERENCES[:, :1] * _STRETCHES[0]
_TINY = 1e-9
# A request that needs under this share of its time is in no hurry, however far off its deadline is.
_AMPLE = 0.15


class F(IntEnum):
    """The columns. Those from `LOGGED` on are ratios, given as half their logarithm."""

    CHANCE = 0  # of being on time here, for each range of stretch
    HARM = 3  # how many fewer members would be on time, likewise
    CHANCE_ALONE = 6  # if it starts a slot later on an empty node, likewise
    POSSIBLE = 9  # within reach, not too large, and not past hope even with the shortest output
    FITS = auto()  # and there is room at its cap now
    NODE_MEMORY = auto()  # share reserved
    NODE_RISK = auto()  # the members' chance of being late under a long stretch
    NODE_WORK = auto()  # the share of a step's time that the members add
    CELL_MEMORY = auto()
    CELL_RISK = auto()
    CHEAPER = auto()  # the share of the cell's running requests that cost less
    WAITED = auto()  # share of its SLO
    FINISH = auto()  # over the time it has left
    ALONE = auto()
    SLOT = auto()
    OWN_MEMORY = auto()
    WORK = auto()  # against the running requests' mean
    MEMORY_TIME = auto()
    WORK_LOAD = auto()  # if all arrivals were like the running requests
    MEMORY_LOAD = auto()
    AHEAD = auto()  # the cost of the cheaper requests that wait, over the time it has left
    WAITING = auto()  # for each request that runs
    MEMBERS = auto()
    NODES = auto()


LOGGED = F.FINISH
FEATURES = max(F) + 1
_OF_THE_NODE = np.array([F.NODE_MEMORY, F.NODE_RISK, F.NODE_WORK, F.MEMBERS])


def chances(remaining_s: Floats, finish_s: Floats) -> Floats:
    """[range, request]: the chances of being on time, averaged over the likely lengths in a row.

    Where a row holds the lengths of several requests, their chances add up.
    """
    room = np.divide(remaining_s, finish_s, dtype=np.float32)
    # Within a range the chance is linear in the room, so it is a difference of the room capped at each end.
    capped = room.ravel().clip(_STRETCHES[0], _ENDS_OF_RANGES)
    sums = np.einsum("ijk->ij", capped.reshape(len(capped), *room.shape))
    chance: Floats = _PER_RANGE @ sums + _LEAST * room.shape[1]
    return chance


class _Admitted(NamedTuple):
    """What is the same for every request that might join a node."""

    remaining_s: Floats  # once for each likely length
    finish_s: Floats
    good: Floats  # how many are expected on time, for each range
    risk: float  # of those that could be on time, the share that a long stretch would make late
    features: Floats

    @classmethod
    def of(cls, forecast: Forecast) -> Self:
        remaining_s, finish_s = forecast.remaining_s.repeat(LIKELY_LENGTHS), forecast.finish_s + _TINY
        good = chances(remaining_s, finish_s.reshape(1, -1))
        risk = (good.item(0) - good.item(2)) / (good.item(0) + 1)
        size = _logged(np.array((len(forecast.admitted) + 1) / 8))
        features = np.array((1 - forecast.free_share, risk, forecast.work_share, size))
        return cls(remaining_s, finish_s, good, risk, features[:, None])


class ContinuousFeatures:
    """One slot's features. Call `placed` after each placement."""

    def __init__(self, forecasts: list[Forecast]) -> None:
        self.forecasts = forecasts
        table, profile, nodes = forecasts[0].table, forecasts[0].profile, len(forecasts)
        snapshot, waiting = table.snapshot, len(table.snapshot.requests)
        self._members = [_Admitted.of(forecast) for forecast in forecasts]

        # What each request costs over its whole life, in seconds of one node's compute and of its memory.
        outputs = table.output_tokens.sum(axis=1) / LIKELY_LENGTHS
        cached = cached_tokens(table.input_tokens, outputs)
        life_s = profile.prefill_s_per_token * table.input_tokens + profile.steps_s(outputs, cached, outputs)
        capacity_tokens = sum(node.memory.capacity_tokens for node in snapshot.nodes)
        work_s = life_s - profile.step_s * outputs + _TINY
        memory_s = life_s * forecasts[0].reserved_tokens * (nodes / capacity_tokens) + _TINY
        cost_s = work_s + memory_s
        self.order: Rows = cost_s[:waiting].argsort(kind="stable")

        running = len(cost_s) - waiting
        usual = slice(waiting if running else 0, None)
        usual_work_s, usual_memory_s = (
            float(s[usual].sum()) / (running or waiting) for s in (work_s, memory_s)
        )
        arrivals_per_s = snapshot.arrivals_per_slot / snapshot.slot_s / nodes
        self._remaining_s = remaining_s = np.maximum(table.remaining_s[:waiting], _TINY)
        self.expected_good = sum(members.good.item(1) for members in self._members)

        shared = np.ones((FEATURES, waiting))
        shared[F.CELL_MEMORY] = 1 - sum(forecast.free_tokens for forecast in forecasts) / capacity_tokens
        shared[F.CELL_RISK] = sum(members.risk for members in self._members) / nodes
        shared[F.CHEAPER] = np.sort(cost_s[waiting:]).searchsorted(cost_s[:waiting] * 0.98) / (running + 1)
        shared[F.WAITED] = [min(request.waited_s / request.slo_s, 1) for request in snapshot.requests]
        shared[F.SLOT] = snapshot.slot_s / remaining_s
        shared[F.WORK] = work_s[:waiting] / usual_work_s
        shared[F.MEMORY_TIME] = memory_s[:waiting] / usual_memory_s
        shared[F.WORK_LOAD] = arrivals_per_s * usual_work_s
        shared[F.MEMORY_LOAD] = arrivals_per_s * usual_memory_s
        shared[F.AHEAD, self.order] = cost_s[self.order].cumsum() / nodes / remaining_s[self.order]
        shared[F.WAITING] = waiting / (running + nodes)
        shared[F.NODES] = min(nodes, 6)
        shared[LOGGED:] = _logged(shared[LOGGED:])
        self._fixed = [self._on_node(shared, forecast) for forecast in forecasts]

    def placed(self, row: int, node: int) -> None:
        self.forecasts[node].add(row)
        self._members[node] = _Admitted.of(self.forecasts[node])

    def of(self, rows: Rows, node: int) -> Float32s:
        """[request, feature] for these waiting requests on this node."""
        forecast, members = self.forecasts[node], self._members[node]
        finish_s, delay_s = forecast.joining(rows)
        delay_s += members.finish_s
        remaining_s = self._remaining_s[rows]
        good_after = chances(members.remaining_s, delay_s.reshape(len(rows), -1))

        x = self._fixed[node].take(rows, 0).T
        x[F.CHANCE : F.HARM] = chances(remaining_s[:, None], finish_s + _TINY)
        x[F.HARM : F.CHANCE_ALONE] = np.minimum(members.good - good_after, 3)
        x[F.FITS] = x[F.POSSIBLE] * forecast.takes(rows)
        x[_OF_THE_NODE] = members.features
        x[F.FINISH] = _logged(_time_needed(finish_s, remaining_s))
        return x.T

    def _on_node(self, shared: Floats, forecast: Forecast) -> Float32s:
        """[request, feature], with those that depend on the node but that no placement changes."""
        x, waiting = shared.astype(np.float32), slice(len(self.order))
        later_s = forecast.alone_s + forecast.table.snapshot.slot_s
        x[F.CHANCE_ALONE : F.POSSIBLE] = chances(self._remaining_s[:, None], later_s)
        x[F.POSSIBLE] = (
            forecast.could_take[waiting] & forecast.node.available & (forecast.soonest_s <= self._remaining_s)
        )
        x[F.ALONE] = _logged(_time_needed(later_s, self._remaining_s))
        x[F.OWN_MEMORY] = _logged(forecast.reserved_tokens[waiting] / forecast.node.memory.capacity_tokens)
        return np.ascontiguousarray(x.T)


def _time_needed(finish_s: Floats, remaining_s: Floats) -> Floats:
    share: Floats = finish_s.sum(axis=1) / (LIKELY_LENGTHS * remaining_s)
    return np.maximum(share, _AMPLE)


def _logged(ratios: Floats) -> Floats:
    return np.divide(np.log(np.minimum(np.maximum(ratios, 0.01), 30)), 2)
