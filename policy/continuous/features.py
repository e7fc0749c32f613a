"""The features of a (request, node) pair under continuous batching, which a score is made from.

Every feature is a ratio, so the same weights serve any hardware, slot length and number of nodes.
"""

from enum import IntEnum, auto

import numpy as np

from tpmppo.model.forecast import (
    FOREVER_S,
    INSTANT_S,
    LIKELY_LENGTHS,
    Flags,
    Floats,
    Forecast,
    Rows,
    mean_over_lengths,
)
from ..network import Float32s
from .order import Order

FEATURE_VERSION = 3

# Later arrivals stretch a forecast by an unknown factor. Chances are given for three ranges of it.
_STRETCHES = np.array([0.95, 1.1, 1.35, 1.9], np.float32)
# The stretch is uniform within a range, so a chance is the slope of min(room, stretch) across that range.
_SLOPES = np.diff(np.eye(len(_STRETCHES), dtype=np.float32), axis=0) / np.diff(_STRETCHES)[:, None]
_MEAN_SLOPES = _SLOPES / LIKELY_LENGTHS
_MOST_HARM, _MOST_PRICE, _MOST_PEAK = 3.0, 2.5, 2.0
_MOST_HARM_TO_OTHERS = 0.6
# A lower priority may slow a node's steps by only this share of what a higher one's TPOT allows.
_PACE_SHARE = 0.2
# A request that has waited for this share of its time may overbook the KV cache up to this peak.
# If the cache then fills, the engine preempts the newest request, so it risks only itself.
_PRESSED, _OVERBOOKED_PEAK = 0.5, 1.5
_CONTENDED_PEAK = 0.985  # Where requests compete, a cache is always full, and so must be a little less so.
_LEAST_RATIO, _MOST_RATIO = 0.01, 30.0
# A request that needs under this share of its time is in no hurry, however far off its deadline is.
AMPLE = 0.15


class F(IntEnum):
    """The columns. "Log" is half a logarithm."""

    CHANCE = 0  # Of being on time here, for each range of stretch.
    HARM = 3  # How many fewer of the node's requests would be on time, likewise.
    NODE_RISK = 6  # The share of the node's requests that a long stretch would make late.
    WAITED = auto()  # As a share of all the time that it had.
    HURRY = auto()  # Log of the time that it needs alone here, over the time that it has.
    PEAK = auto()  # The forecast peak of KV use with it, as a share of the cache.
    LMETRIC = auto()  # Log of the node's `lmetric` score, over the best of the nodes where it fits.
    OVERLOAD = auto()  # From 0 in a burst to 1 under lasting overload.
    CROWDED = auto()  # 1 if its tenant has a deferred request, so that its place could go to another.
    PRICE = auto()  # Its node time over the usual one, times the larger of the last two.
    LAST_CHANCE = auto()  # 1 if it cannot wait for another decision, and no other request wants its place.
    LAST_GAIN = auto()  # At such a last chance: what its chance less its harm gains if the stretch is short.
    FRAGILITY = auto()  # Under lasting overload: what that loses if the stretch is long.


FEATURES = max(F) + 1


def chances(needed_s: Floats, allowed_s: Floats, stakes: Floats | None = None) -> Float32s:
    """The chance of being on time, for each range of stretch. The last axis holds the likely lengths.

    Where that axis holds the lengths of several requests, their chances add up, each times its stake.
    """
    room = (np.maximum(allowed_s, 0.0) / (needed_s + INSTANT_S)).astype(np.float32)
    reach = np.minimum(room, _STRETCHES.reshape(-1, *[1] * room.ndim))
    summed = (reach if stakes is None else reach * stakes).sum(axis=-1)
    return np.asarray(_MEAN_SLOPES @ summed.reshape(len(_STRETCHES), -1)).reshape(-1, *room.shape[:-1])


class Features:
    """One snapshot's features. `stakes` weighs each request of the forecast, if they are not all equal."""

    def __init__(self, forecast: Forecast, order: Order, stakes: Floats | None) -> None:
        self._forecast, self._stakes = forecast, stakes
        alone, waiting = forecast.alone, forecast.waiting
        time_left_s = np.maximum(alone.first_token_s[..., None] + alone.allowed_s, INSTANT_S)
        hurry = mean_over_lengths(np.minimum(alone.finish_s / time_left_s, _MOST_RATIO))
        cost_s = forecast.cell_time_s[:-1]
        price = cost_s[:waiting] / (cost_s[waiting:] if len(cost_s) > waiting else cost_s).mean()

        x = self._fixed = np.zeros((FEATURES, len(forecast.counts), waiting), np.float32)
        contention = np.maximum(order.overload, order.crowded)
        x[F.WAITED] = order.waited_s / (order.waited_s + np.maximum(order.slack_s, INSTANT_S))
        x[F.HURRY] = _log(np.maximum(hurry, AMPLE))
        x[F.OVERLOAD], x[F.CROWDED] = order.overload, order.crowded
        x[F.PRICE] = np.minimum(price, _MOST_PRICE) * contention
        x[F.LAST_CHANCE] = order.last_chance * (1 - contention)
        is_pressed = (x[F.WAITED, 0] > _PRESSED) | order.last_chance
        overbooks = is_pressed & ~order.overdue & (contention == 0)
        self._most_peak: Floats = np.where(
            overbooks, _OVERBOOKED_PEAK, np.interp(contention, (0, 1), (1, _CONTENDED_PEAK))
        )

    def of(self, rows: Rows, nodes: slice) -> tuple[Float32s, Flags]:
        """These requests on these nodes, given what has been planned: [request, node, feature], and the fit.

        `LMETRIC` is left to `compare_nodes`.
        """
        forecast = self._forecast
        joining = forecast.joining(rows, nodes, self._most_peak[rows])
        _, needed_s, allowed_s = (times_s[nodes] for times_s in forecast.schedule)
        flat = len(needed_s), 1, -1
        stakes = None
        if self._stakes is not None:
            stakes = self._stakes[forecast.admitted[nodes]].repeat(LIKELY_LENGTHS, axis=1).reshape(flat)
        good = chances(needed_s.reshape(flat), allowed_s.reshape(flat), stakes)
        delayed_s = (joining.delay_s + needed_s[:, None]).reshape(*joining.fits.shape, -1)
        harm = good - chances(delayed_s, allowed_s.reshape(flat), stakes)
        fits = joining.fits
        if stakes is not None and self._stakes is not None:
            harm /= self._stakes[rows]
            # Requests that count for more are protected even against a long stretch, whatever the score says.
            is_outranked = stakes.max(axis=-1) > self._stakes[rows]
            fits = fits & ~(is_outranked & (harm.max(axis=0) > _MOST_HARM_TO_OTHERS))
            fits &= self._spares_the_pace(rows, nodes)

        x = self._fixed[:, nodes].take(rows, axis=2)
        x[F.CHANCE : F.HARM] = chances(joining.own.needed_s, joining.own.allowed_s)
        x[F.HARM : F.NODE_RISK] = np.minimum(harm, _MOST_HARM)
        gain = x[F.CHANCE : F.HARM] - x[F.HARM : F.NODE_RISK]
        x[F.FRAGILITY] = (gain[1] - gain[2]) * x[F.OVERLOAD]
        x[F.LAST_GAIN] = (gain[0] - gain[1]) * x[F.LAST_CHANCE]
        x[F.NODE_RISK] = (good[0] - good[-1]) / (good[0] + 1)
        x[F.PEAK] = np.minimum(joining.peak_memory, _MOST_PEAK)
        return np.ascontiguousarray(x.T), fits.T

    def _spares_the_pace(self, rows: Rows, nodes: slice) -> Flags:
        """A node that streams for a higher priority stays well within that TPOT, since more may come."""
        forecast, admitted = self._forecast, self._forecast.admitted[nodes]
        outranks = forecast.priorities[admitted][:, None] > forecast.priorities[rows, None]
        tpot_s = np.where(outranks, forecast.tpot_s[admitted][:, None], FOREVER_S).min(axis=-1)
        return np.asarray(forecast.loads.step_s[nodes] <= _PACE_SHARE * (tpot_s - forecast.step_s[nodes]))

    def compare_nodes(self, pairs: Float32s, fits: Flags, rows: Rows) -> None:
        """The best node has 0 even late in a burst, so that `LMETRIC` says where to place, not whether."""
        forecast = self._forecast
        prefill_s = forecast.loads.prefill_s + forecast.prefill_s.take(rows, axis=1) + INSTANT_S
        lmetric = (prefill_s * (forecast.counts[:, None] + 1)).T
        pairs[:, :, F.LMETRIC] = _log(
            lmetric / lmetric.min(axis=1, where=fits, initial=FOREVER_S, keepdims=True)
        )


def _log(ratios: Floats | Float32s) -> Floats:
    return np.asarray(np.log(np.minimum(np.maximum(ratios, _LEAST_RATIO), _MOST_RATIO)) / 2)
