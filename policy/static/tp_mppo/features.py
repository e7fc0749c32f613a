"""What the actor sees of each (request, node) pair.

Each feature is written as `"what it is": (value, typical value, scale)`, and reaches the network as
(value − typical value) × scale, soft-clipped. Times are in slots and memory is a share of the KV cache,
which carries over to any GPU. Trained weights depend on the order and the scaling: if you change either,
raise `FEATURE_VERSION`.
"""

from functools import cache
from typing import Any

import numpy as np

from ...network import Float32s
from .cells import AT_CAP, EXPECTED, SHORT, Array, Cells, Flags
from .plan import LATE, OVER_ONE_SLOT, OVER_TWO_SLOTS, SPAN, WHOLE_SLOTS, Batches, Plan

FEATURE_VERSION = 1
FEATURES = 55
_CLIP = 4.0
_LOOKAHEAD_REQUESTS = 3
_NO_BUSY_NODE_SLOTS = 10  # stands in for the wait for a busy node, where there is none
_LEAST_LOAD = 0.01  # keeps the logarithm of a load finite
_LEAST_INFERENCE_S, _LEAST_DEADLINE_S = 1e-9, 1e-6  # keep divisors above zero

FeatureTable = dict[str, tuple[Any, float, float]]
"""Maps each feature's description to its value, typical value and scale."""


def standardized(features: FeatureTable) -> list[Any]:
    return [(value - typical) * scale for value, typical, scale in features.values()]


def soft_clip(values: Float32s) -> Float32s:
    """Levels off at ±`_CLIP`, so that a request or a cell unlike any in training cannot derail a network."""
    return np.asarray(values / (1 + np.abs(values) / _CLIP), np.float32)


def still_busy(cells: Cells, *horizons_slots: float) -> Array:
    """For each horizon, the rough chance that a node which is busy now is still busy then."""
    overhang = cells.free_in_s / cells.slot_s - np.array(horizons_slots)[:, None, None]
    return np.where(cells.exists & ~cells.idle, np.clip(overhang + 0.5, 0, 1), 0.0)


class StaticFeatures:
    """One plan's features: first those that change as its batches fill, then those that no choice changes."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._fixed = plan, _fixed_features(plan.cells)
        self._free_in_one, self._free_in_two = plan.cells.nodes - still_busy(plan.cells, 1, 2).sum(axis=1)

    def of(self, turn: int, new: Batches, allowed: Flags) -> Float32s:
        """One row per allowed pair, cell by cell. `new` holds the batches with this turn's request added."""
        cells, old = self._plan.cells, self._plan.batches
        span, added, empty = new.span_s / cells.slot_s, new.expected - old.expected, old.size == 0
        excess = added - np.minimum.reduce(np.where(allowed, added, np.inf), axis=1, keepdims=True)
        last_slot, planned = span - np.floor(span), np.add.reduce(old.expected, axis=1)
        deadline_s = np.maximum(new.tightest_s, _LEAST_DEADLINE_S)
        changing: FeatureTable = {
            # The node's batch with this request, averaged over the output lengths
            "late answers": (new.expected[LATE], 0, 2),
            "span: how long the node would be busy": (new.expected[SPAN], 1, 1),
            "span, rounded up to whole slots": (new.expected[WHOLE_SLOTS], 2, 1),
            "chance to outlast one slot": (new.expected[OVER_ONE_SLOT], 0.5, 2),
            "chance to outlast two slots": (new.expected[OVER_TWO_SLOTS], 0.5, 2),
            # What this request adds to those
            "added late answers": (added[LATE], 0, 3),
            "added span": (added[SPAN], 0, 2),
            "added whole slots": (added[WHOLE_SLOTS], 0, 2),
            "added chance to outlast one slot": (added[OVER_ONE_SLOT], 0, 2),
            "added chance to outlast two slots": (added[OVER_TWO_SLOTS], 0, 2),
            "added late answers, above the best node's": (excess[LATE], 0, 3),
            "added span, above the best node's": (excess[SPAN], 0, 2),
            "added whole slots, above the best node's": (excess[WHOLE_SLOTS], 0, 2),
            # How well the batch is packed
            "part of the last slot used, with short outputs": (last_slot[SHORT], 0.5, 3),
            "part of the last slot used, with expected outputs": (last_slot[EXPECTED], 0.5, 3),
            "part of the last slot used, at the caps": (last_slot[AT_CAP], 0.5, 3),
            "the batch is empty so far": (empty, 0, 1),
            "its size so far": (old.size, 0, 0.5),
            "free memory": (new.free_memory, 0.5, 2),
            "the prompt over the batch's longest": (cells.input_tokens[turn] / new.longest_input, 1, 3),
            "the cap over the batch's longest": (cells.cap_tokens[turn] / new.longest_cap, 1, 3),
            "least slack at the caps": (new.tightest_s / cells.slot_s - span[AT_CAP], 0, 1),
            "span at the caps over the tightest deadline": (new.span_s[AT_CAP] / deadline_s, 0.5, 2),
            # The cell, as planned so far
            "nodes free in one slot": (self._free_in_one - planned[OVER_ONE_SLOT], 2, 1),
            "nodes free in two slots": (self._free_in_two - planned[OVER_TWO_SLOTS], 2, 1),
            "idle nodes still empty": (np.add.reduce(empty & cells.idle), 1, 1),
        }
        values, typical, scale = zip(*changing.values(), strict=True)
        table = np.empty((FEATURES, *allowed.shape), np.float32)
        for row, value in enumerate(values):
            table[row] = value
        table[len(values) :] = self._fixed[:, turn]
        # Only the allowed pairs are standardized, all at once: this runs for every request.
        return soft_clip((table.T[allowed.T] - _padded(typical, 0)) * _padded(scale, 1))


@cache
def _padded(values: tuple[float, ...], filler: float) -> Float32s:
    """Extend `values` to all features with a neutral `filler`: the fixed ones are already standardized."""
    return np.pad(np.array(values, np.float32), (0, FEATURES - len(values)), constant_values=filler)


def _fixed_features(cells: Cells) -> Float32s:
    """The standardized features that do not depend on earlier choices, for all turns at once."""
    outputs = cells.output_tokens[:, EXPECTED]
    turn = np.arange(cells.turns)[:, None, None]
    waiting, left = turn < cells.requests, cells.requests - turn - 1
    alone_s = cells.identical_s(1, outputs) + _LEAST_INFERENCE_S
    over_mean = alone_s * cells.nodes / (alone_s * cells.exists).sum(axis=1, keepdims=True)
    alone, remaining = waiting * alone_s / cells.slot_s, waiting * cells.remaining_s / cells.slot_s
    idle_nodes, load = np.maximum(cells.idle.sum(axis=0), 1), cells.arrivals / cells.nodes
    busy, free_in = cells.exists & ~cells.idle, cells.free_in_s / cells.slot_s
    log_prompt, log_cap = np.log(cells.input_tokens), np.log(cells.cap_tokens)
    features: FeatureTable = {
        # The request on this node, with an output of the expected length
        "its inference time alone": (alone, 0.5, 2),
        "its upload and download": ((cells.upload_s + cells.download_s[:, EXPECTED]) / cells.slot_s, 0, 4),
        "log of its prompt over its cap": (log_prompt - log_cap, 0, 0.5),
        "time until its deadline": (remaining, 4, 0.5),
        "memory that ten such requests take": (10 * cells.total_tokens / cells.capacity_tokens, 0, 1),
        "inference time of two such requests over one's": (cells.identical_s(2, outputs) / alone_s, 1.5, 2),
        "log of its time on this node over the mean node's": (np.log(over_mean), 0, 2),
        # The cell
        "this node is idle": (cells.idle, 0.5, 2),
        "share of the nodes that are idle": (idle_nodes / cells.nodes, 0.5, 2),
        "one node's share of the cell": (1 / cells.nodes, 0.25, 4),
        "load: recent arrivals per node and slot": (load, 2, 1),
        "log of the load": (np.log(load + _LEAST_LOAD), 0, 1),
        "log of the utilization, were all requests like this": (np.log(load * alone + _LEAST_LOAD), 0, 1),
        "time until a busy node is free": (np.where(busy, free_in, _NO_BUSY_NODE_SLOTS).min(axis=0), 2, 0.5),
        "mean time until a node is free": ((busy * free_in).sum(axis=0) / cells.nodes, 0.5, 1),
        "expected output over the cap": (cells.fractions[EXPECTED], 0.75, 4),
        # The requests still to place
        "their number": (left, 2, 0.5),
        "their number per idle node": (left / idle_nodes, 2, 0.5),
        "their work per idle node": ((alone.sum(axis=0) - alone.cumsum(axis=0)) / idle_nodes, 1, 1),
        "time until the next one's deadline": (_later(remaining, 1), 4, 0.5),
    }
    for n in range(1, _LOOKAHEAD_REQUESTS + 1):
        features[f"{n} ahead: inference time alone"] = _later(alone, n), 0.5, 2
        for name, size in (("prompt", log_prompt), ("cap", log_cap)):
            features[f"{n} ahead: log of its {name} over this"] = (_later(size, n) - size) * (left >= n), 0, 1
    table = np.empty((len(features), *alone.shape), np.float32)
    for row, value in enumerate(standardized(features)):
        table[row] = value
    return table


def _later(values: Array, turns: int) -> Array:
    """For each request, the value of the one so many turns after it; zero past the last."""
    shifted = np.zeros_like(values)
    shifted[:-turns] = values[turns:]
    return shifted
