"""Which measurements no profile should be fitted to, and why."""

import math
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from edge_node.latency.calibration.regression import Array, log_residuals

Mask = NDArray[np.bool_]

_STANDARD_ERRORS = 3
# Log ratios of measured to predicted: one that is an outlier in any data, and the least that can be one.
_GROSS = math.log(3)
_STRAY = math.log(1.25)
# Past the KV capacity latency first creeps up, and then jumps.
_CREEP, _JUMP = math.log(1.05), math.log(1.15)
_MOST_CAPACITIES_TRIED = 50


class OutlierReason(StrEnum):
    NO_LATENCY = "no latency"
    TOO_FAST = "too fast"
    TOO_SLOW = "too slow"
    PAST_CAPACITY = "past the KV capacity"


def outliers(terms: Array, kv_tokens: Array) -> dict[int, OutlierReason]:
    """The rows to set aside. The noisier the data, the further off a row has to be."""
    found: dict[int, OutlierReason] = {}
    kept = np.ones(len(terms), dtype=bool)

    def set_aside(rows: Mask, reason: OutlierReason) -> None:
        found.update(dict.fromkeys(np.flatnonzero(kept & rows).tolist(), reason))
        kept[rows] = False

    # First, since a row that is far too fast would hide the jump at the capacity.
    set_aside(log_residuals(terms, kept)[0] < -_GROSS, OutlierReason.TOO_FAST)
    set_aside(_past_capacity(terms, kv_tokens, kept), OutlierReason.PAST_CAPACITY)
    if kept.sum() > terms.shape[1]:
        slowness, error = log_residuals(terms, kept)
        least = _STRAY if _can_estimate_noise(terms[kept]) else _GROSS
        tolerance = np.maximum(least, _STANDARD_ERRORS * error)
        set_aside(slowness < -tolerance, OutlierReason.TOO_FAST)
        set_aside(slowness > tolerance, OutlierReason.TOO_SLOW)
    return found


def _past_capacity(terms: Array, kv_tokens: Array, kept: Mask) -> Mask:
    """The rows from the least KV size on at which all are slower than the smaller batches predict."""
    sizes = np.unique(kv_tokens[kept])
    for size in sizes[:: -(1 + len(sizes) // _MOST_CAPACITIES_TRIED)][::-1]:
        below, above = kept & (kv_tokens < size), kept & (kv_tokens >= size)
        if below.sum() < 0.4 * kept.sum() or not _can_estimate_noise(terms[below]):
            continue
        slowness, error = (values[above] for values in log_residuals(terms, below))
        if (slowness > np.maximum(_CREEP, _STANDARD_ERRORS * error)).all() and slowness.max() > _JUMP:
            return np.asarray(above)
    return np.zeros_like(kept)


def _can_estimate_noise(terms: Array) -> bool:
    """Whether enough rows are left over after a fit to tell an outlier from the noise."""
    rows, costs = terms.shape
    return bool(rows >= costs + 4)
