"""What `tp-mppo` sees of a (request, node) pair under continuous batching.

Every feature is a ratio, so the same weights serve any hardware, slot length and number of nodes.
"""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from tpmppo.model.forecast import (
    ALL_NODES,
    FOREVER_S,
    INSTANT_S,
    LIKELY_LENGTHS,
    Flags,
    Floats,
    Forecast,
    Rows,
    Schedule,
    mean_over_lengths,
)
from ...network import Float32s

FEATURE_VERSION = 2

# Later arrivals slow a node by an unknown factor, the *stretch*. These are the edges of its three ranges.
_STRETCHES = np.array([0.95, 1.1, 1.35, 1.9], np.float32)
# A request is on time if stretch ≤ room, where room is its time allowed over its time needed. For a stretch
# that is uniform on [a, b], that chance is (min(room, b) − min(room, a)) / (b − a): this matrix.
_SLOPES = np.diff(np.eye(len(_STRETCHES), dtype=np.float32), axis=0) / np.diff(_STRETCHES)[:, None]
_MEAN_SLOPES = _SLOPES / LIKELY_LENGTHS
_MOST_HARM, _MOST_PRICE, _MOST_PEAK = 3.0, 5.0, 2
# The load at which `_scarcity` is 0.5. It is under 1, since a request's cost is estimated as if it ran alone.
_HALF_SCARCE, _SCARCITY_STEEPNESS = 0.7, 3
_LEAST_RATIO, _MOST_RATIO = 0.01, 30.0
# A request that needs under this share of its time is in no hurry, however far off its deadline is.
AMPLE = 0.15
# A queued request is held for at most the larger of these shares: of its time limit, and of the time that a
# running request usually takes.
_HELD_OF_TIME, _HELD_OF_LIFE = 0.1, 0.5
# A request counts as queued if the cheaper waiting requests would use this share of its slack.
_LONG_QUEUE = 0.05
_USUAL_RUNNING, _MOST_NODES = 8, 6
# Costs within 2% of each other count as equal.
_CLEARLY_CHEAPER = 0.98


class F(IntEnum):
    """The feature columns. "Usual" is the mean over the running requests, and "log" is ln(x) / 2.

    Add new ones last, so that older weights can be padded with zeros.
    """

    CHANCE = 0  # three columns: its chance to be on time on this node, for each range of stretch
    HARM = 3  # three columns: how many of the node's requests it would make late
    CHANCE_ALONE = 6  # three columns: its chance if it starts a slot later on an empty node
    POSSIBLE = 9  # in reach, not too large, and on time at least with the shortest output
    FITS = auto()  # possible, and the node's forecast peak KV use leaves room for it
    NODE_MEMORY = auto()  # the node's peak KV use without it, as a share of the cache
    NODE_RISK = auto()  # the share of the node's requests that a long stretch would make late
    NODE_WORK = auto()  # the share of a step's time that is due to the node's requests
    CELL_MEMORY = auto()
    CELL_RISK = auto()
    CHEAPER = auto()  # the share of the cell's running requests that cost less
    WAITED = auto()  # its wait so far, as a share of its whole time limit
    FINISH = auto()  # log of the time that it would take here, over the time that it has
    ALONE = auto()  # the same on an empty node, a slot later
    SLOT = auto()  # log of a slot, over the time that it has
    OWN_MEMORY = auto()  # log of its share of the cache at its expected length
    WORK = auto()  # log of its compute, over the usual
    MEMORY_TIME = auto()  # log of its memory × time, over the usual
    WORK_LOAD = auto()  # log of the load on compute, if all arrivals were usual
    MEMORY_LOAD = auto()
    AHEAD = auto()  # log of the cost of the cheaper requests that wait, over the time that it has
    WAITING = auto()  # log of the requests that wait, for each that runs
    RUNNING = auto()  # log of the node's requests
    NODES = auto()
    PEAK = auto()  # the node's peak KV use with it, as a share of the cache
    LMETRIC = auto()  # log of the node's `lmetric` score, over the best of the nodes where it fits
    QUEUE = auto()  # log of the cost of the cheaper requests that wait, over how long it could wait
    WORK_PRICE = auto()  # its compute over the usual, times how scarce compute is
    MEMORY_PRICE = auto()  # the same for its memory × time
    RANK_PRICE = auto()  # `CHEAPER`, times how scarce the scarcer of the two is


FEATURES, VERSION_1_FEATURES = max(F) + 1, F.NODES + 1


def chances(needed_s: Floats, allowed_s: Floats) -> Float32s:
    """The chance of being on time, for each range of stretch (the result's first axis).

    The inputs' last axis holds a request's likely output lengths. If it holds those of several requests, the
    result is the expected number on time.
    """
    room = (np.maximum(allowed_s, 0.0) / (needed_s + INSTANT_S)).astype(np.float32)
    reach = np.minimum(room.reshape(-1, room.shape[-1]), _STRETCHES[:, None, None])
    return np.asarray(_MEAN_SLOPES @ reach.sum(axis=-1)).reshape(-1, *room.shape[:-1])


class _NodeOutlook(NamedTuple):
    good: Float32s  # [range of stretch, node]: how many admitted requests are expected to be on time
    risk: Float32s
    memory: Floats


class ContinuousFeatures:
    """One snapshot's features. `order` has its waiting requests, cheapest first.

    `may_hold` is false for a request that has been queued for too long to be held again.
    """

    def __init__(self, forecast: Forecast) -> None:
        self.forecast, snapshot = forecast, forecast.snapshot
        nodes, waiting = len(snapshot.nodes), forecast.waiting
        life_s, work_s, memory_s = forecast.costs_s()
        cost_s, outputs = work_s + memory_s, forecast.output_tokens[:-1]
        self.order: Rows = cost_s[:waiting].argsort(kind="stable")
        ahead_s = np.empty(waiting)
        ahead_s[self.order] = cost_s[self.order].cumsum() / nodes

        running = len(cost_s) - waiting
        costs = np.array((life_s, work_s, memory_s))
        usual = costs[:, waiting if running else 0 :].sum(axis=1) / (running or waiting) + INSTANT_S
        usual_life_s, usual_work_s, usual_memory_s = usual.tolist()
        arrivals_per_s = snapshot.arrivals_per_slot / snapshot.slot_s / nodes

        own = slice(waiting)
        time_left_s = np.minimum(forecast.deadline_s[own], forecast.first_token_due_s[own] + life_s[own])
        time_left_s = np.maximum(time_left_s, INSTANT_S)
        waited_s = np.array([request.waited_s for request in snapshot.requests])
        queue = (ahead_s - cost_s[own] / nodes) / np.maximum(forecast.expected_slack_s(), INSTANT_S)
        patience_s = np.maximum(_HELD_OF_TIME * (waited_s + time_left_s), _HELD_OF_LIFE * usual_life_s)
        self.may_hold: Flags = (waited_s + snapshot.slot_s <= patience_s) | (queue.min(axis=0) < _LONG_QUEUE)
        possible = (forecast.slack_s >= 0) & np.array([[node.available] for node in snapshot.nodes])
        later = forecast.alone_later()
        self._nodes = self._read_nodes(ALL_NODES)

        ratios = {
            F.ALONE: _time_needed(later),
            F.SLOT: snapshot.slot_s / time_left_s,
            F.OWN_MEMORY: (forecast.input_tokens[own] + outputs[own]) / forecast.capacity_tokens,
            F.WORK: work_s[own] / usual_work_s,
            F.MEMORY_TIME: memory_s[own] / usual_memory_s,
            F.WORK_LOAD: arrivals_per_s * usual_work_s,
            F.MEMORY_LOAD: arrivals_per_s * usual_memory_s,
            F.AHEAD: ahead_s / time_left_s,
            F.WAITING: waiting / (running + nodes),
            F.NODES: min(nodes, _MOST_NODES),
            F.QUEUE: queue,
        }
        x = self._fixed = np.ones((FEATURES, nodes, waiting), np.float32)
        for column, ratio in ratios.items():
            x[column] = ratio
        x[...] = _log(x)
        x[F.CHANCE_ALONE : F.POSSIBLE] = chances(later.needed_s, later.allowed_s)
        x[F.POSSIBLE] = possible
        x[F.CELL_MEMORY], x[F.CELL_RISK] = self._nodes.memory.sum() / nodes, self._nodes.risk.sum() / nodes
        x[F.CHEAPER] = np.sort(cost_s[waiting:]).searchsorted(cost_s[own] * _CLEARLY_CHEAPER) / (running + 1)
        scarcities = _scarcity(arrivals_per_s * usual_work_s), _scarcity(arrivals_per_s * usual_memory_s)
        x[F.WORK_PRICE] = np.minimum(ratios[F.WORK], _MOST_PRICE) * scarcities[0]
        x[F.MEMORY_PRICE] = np.minimum(ratios[F.MEMORY_TIME], _MOST_PRICE) * scarcities[1]
        x[F.RANK_PRICE] = x[F.CHEAPER] * max(scarcities)
        x[F.WAITED] = waited_s / (waited_s + time_left_s)

    def of(self, rows: Rows) -> Float32s:
        """[request, node, feature] for these waiting requests, given what has been planned so far."""
        pairs = self._on_nodes(rows, ALL_NODES)
        self._compare_nodes(pairs, rows)
        return pairs

    def update(self, pairs: Float32s, rows: Rows, node: int) -> None:
        """Brings these requests' features up to date, after another was planned for this node."""
        only = slice(node, node + 1)
        pairs[:, only] = self._on_nodes(rows, only)
        self._compare_nodes(pairs, rows)

    def _on_nodes(self, rows: Rows, nodes: slice) -> Float32s:
        forecast = self.forecast
        good, risk, memory = (
            self._read_nodes(nodes) if forecast.planned else (n[..., nodes] for n in self._nodes)
        )
        joining, loads = forecast.joining(rows, nodes), forecast.loads
        needed_s = joining.delay_s + forecast.schedule.needed_s[nodes, None]
        allowed_s = forecast.schedule.allowed_s[nodes].reshape(len(needed_s), 1, -1)
        good_after = chances(needed_s.reshape(*joining.fits.shape, -1), allowed_s)

        x = self._fixed[:, nodes].take(rows, axis=2)
        x[F.CHANCE : F.HARM] = chances(joining.own.needed_s, joining.own.allowed_s)
        x[F.HARM : F.CHANCE_ALONE] = np.minimum(good[:, :, None] - good_after, _MOST_HARM)
        x[F.FITS] = x[F.POSSIBLE] * joining.fits
        x[F.NODE_MEMORY] = memory[:, None]
        x[F.NODE_RISK] = risk[:, None]
        x[F.NODE_WORK] = loads.step_s[nodes] / (forecast.step_s[nodes] + loads.step_s[nodes])
        x[F.FINISH] = _log(_time_needed(joining.own))
        x[F.RUNNING] = _log((forecast.counts[nodes, None] + 1) / _USUAL_RUNNING)
        x[F.PEAK] = np.minimum(joining.peak_memory, _MOST_PEAK)
        return np.ascontiguousarray(x.T)

    def _read_nodes(self, nodes: slice) -> _NodeOutlook:
        _, needed_s, allowed_s = (times_s[nodes] for times_s in self.forecast.schedule)
        good = chances(needed_s.reshape(len(needed_s), -1), allowed_s.reshape(len(needed_s), -1))
        return _NodeOutlook(good, (good[0] - good[2]) / (good[0] + 1), self.forecast.peak_memory(nodes))

    def _compare_nodes(self, pairs: Float32s, rows: Rows) -> None:
        """Set `LMETRIC` relative to the best node, so that it affects the choice of node, not admission."""
        forecast = self.forecast
        prefill_s = forecast.loads.prefill_s + forecast.prefill_s.take(rows, axis=1) + INSTANT_S
        lmetric = (prefill_s * (forecast.counts[:, None] + 1)).T
        best = lmetric.min(axis=1, where=pairs[:, :, F.FITS] > 0, initial=FOREVER_S, keepdims=True)
        pairs[:, :, F.LMETRIC] = _log(lmetric / best)


def _scarcity(load: float) -> float:
    """Near 0 while a resource is ample, and near 1 under overload."""
    return load**_SCARCITY_STEEPNESS / (load**_SCARCITY_STEEPNESS + _HALF_SCARCE**_SCARCITY_STEEPNESS)


def _time_needed(schedule: Schedule) -> Floats:
    time_left_s = np.maximum(schedule.first_token_s[..., None] + schedule.allowed_s, INSTANT_S)
    return np.maximum(mean_over_lengths(np.minimum(schedule.finish_s / time_left_s, _MOST_RATIO)), AMPLE)


def _log(ratios: Floats | Float32s) -> Floats:
    return np.asarray(np.log(np.minimum(np.maximum(ratios, _LEAST_RATIO), _MOST_RATIO)) / 2)
