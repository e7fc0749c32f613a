"""What the network sees of each (request, node) pair. Times are in slots, which carries over to any GPU."""

import numpy as np

from policy.network import Float32s
from policy.static.tp_mppo.cells import AT_CAP, EXPECTED, Array, Cells, Flags
from policy.static.tp_mppo.plan import Batches, Plan

FEATURE_VERSION = 1
# Features level off here, so that a request or a cell unlike any in training cannot derail the network.
_LIMIT = 4.0
_LOOKAHEAD = 3
_FIXED = 20 + 3 * _LOOKAHEAD
# The features that change as the batches fill, in the order of `Features.of`: typical value, and scale.
_CHANGING = {
    "late answers": (0, 2),
    "span": (1, 1),
    "whole slots": (2, 1),
    "chance to outlast one slot": (0.5, 2),
    "chance to outlast two slots": (0.5, 2),
    "added late answers": (0, 3),
    "added span": (0, 2),
    "added whole slots": (0, 2),
    "added chance to outlast one slot": (0, 2),
    "added chance to outlast two slots": (0, 2),
    "added late answers, above the best node's": (0, 3),
    "added span, above the best node's": (0, 2),
    "added whole slots, above the best node's": (0, 2),
    "part of the last slot used, with short outputs": (0.5, 3),
    "part of the last slot used, with expected outputs": (0.5, 3),
    "part of the last slot used, at the caps": (0.5, 3),
    "the batch is empty so far": (0, 1),
    "its size so far": (0, 0.5),
    "free memory": (0.5, 2),
    "the prompt over the batch's longest": (1, 3),
    "the cap over the batch's longest": (1, 3),
    "least slack at the caps": (0, 1),
    "span at the caps over the tightest deadline": (0.5, 2),
    "nodes free in one slot": (2, 1),
    "nodes free in two slots": (2, 1),
    "idle nodes still empty": (1, 1),
}
FEATURES = _FIXED + len(_CHANGING)
_TYPICAL, _SCALE = np.array([*_CHANGING.values(), *[(0, 1)] * _FIXED], np.float32).T.copy()


def squashed(values: Float32s) -> Float32s:
    return np.asarray(values / (1 + np.abs(values) / _LIMIT), np.float32)


def still_busy(cells: Cells, horizons: Array) -> Array:
    """The rough chance that a node which is busy now is still busy so many slots on."""
    chance = np.clip(cells.free_in_s / cells.slot_s - horizons + 0.5, 0, 1)
    return np.where(cells.exists & ~cells.idle, chance, 0.0)


class Features:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        cells = plan.cells
        self._fixed = _fixed_features(cells)
        self._free_anyway = cells.nodes - still_busy(cells, np.array([[[1.0]], [[2.0]]])).sum(axis=1)

    def of(self, turn: int, new: Batches, allowed: Flags) -> Float32s:
        """One row per allowed pair, cell by cell. `new` holds the batches with this turn's request added."""
        cells, old = self._plan.cells, self._plan.batches
        span, added, empty = new.span_s / cells.slot_s, new.outlook - old.outlook, old.size == 0
        table = np.empty((FEATURES, *allowed.shape), np.float32)
        table[:5] = new.outlook
        table[5:10] = added
        table[10:13] = added[:3] - np.minimum.reduce(np.where(allowed, added[:3], np.inf), 1, keepdims=True)
        table[13:16] = span - np.floor(span)
        table[16:23] = (
            empty,
            old.size,
            new.free_memory,
            cells.input_tokens[turn] / new.longest_input,
            cells.cap_tokens[turn] / new.longest_cap,
            new.tightest_s / cells.slot_s - span[AT_CAP],
            new.span_s[AT_CAP] / np.maximum(new.tightest_s, 1e-6),
        )
        table[23:25] = (self._free_anyway - np.add.reduce(old.outlook[3:], axis=1))[:, None]
        table[25] = np.add.reduce(empty & cells.idle)
        table[26:] = self._fixed[:, turn]
        return squashed((table.T[allowed.T] - _TYPICAL) * _SCALE)


def _fixed_features(cells: Cells) -> Float32s:
    """Those that no choice changes, for all turns at once."""
    outputs = cells.output_tokens[:, EXPECTED]
    turn = np.arange(cells.turns)[:, None, None]
    waiting = turn < cells.requests
    alone_s = cells.identical_s(1, outputs) + 1e-9
    alone = waiting * alone_s / cells.slot_s
    remaining = waiting * cells.remaining_s / cells.slot_s
    idle_nodes = np.maximum(cells.idle.sum(axis=0), 1)
    busy, load = cells.exists & ~cells.idle, cells.arrivals / cells.nodes
    left = cells.requests - turn - 1
    sizes = np.log(cells.input_tokens), np.log(cells.cap_tokens)
    columns = [
        # The request on this node
        2 * alone - 1,
        4 * cells.transfer_s[:, EXPECTED] / cells.slot_s,
        (sizes[0] - sizes[1]) / 2,
        remaining / 2 - 2,
        10 * cells.total_tokens / cells.capacity_tokens,
        # The node: what a second such request would cost it, and its speed beside the others
        2 * cells.identical_s(2, outputs) / alone_s - 3,
        2 * np.log(alone_s * cells.nodes / (alone_s * cells.exists).sum(axis=1, keepdims=True)),
        # The cell
        2 * cells.idle - 1,
        2 * idle_nodes / cells.nodes - 1,
        4 / cells.nodes - 1,
        load - 2,
        np.log(load + 0.01),
        np.log(load * alone + 0.01),
        np.where(busy, cells.free_in_s / cells.slot_s, 10).min(axis=0) / 2 - 1,
        (busy * cells.free_in_s / cells.slot_s).sum(axis=0) / cells.nodes - 0.5,
        4 * cells.fractions[EXPECTED] - 3,
        # The requests still to place
        left / 2 - 1,
        left / idle_nodes / 2 - 1,
        (alone.sum(axis=0) - alone.cumsum(axis=0)) / idle_nodes - 1,
        _later(remaining, 1) / 2 - 2,
    ]
    for ahead in range(1, _LOOKAHEAD + 1):
        columns += [2 * _later(alone, ahead) - 1, *((_later(s, ahead) - s) * (left >= ahead) for s in sizes)]
    table = np.empty((_FIXED, *alone.shape), np.float32)
    for row, column in zip(table, columns, strict=True):
        row[...] = column
    return table


def _later(values: Array, turns: int) -> Array:
    shifted = np.zeros_like(values)
    shifted[:-turns] = values[turns:]
    return shifted
