"""What the critic sees: a cell just after a slot's choices. Unlike the actor, it knows the scenario.

The features are written as in `features.py`: `"what it is": (value, typical value, scale)`.
"""

import math

import numpy as np

from tpmppo.model.latency import inference_s
from tpmppo.model.scenario import Scenario
from tpmppo.model.shape import shape_of
from ...network import Float32s
from .cells import Array
from .features import FeatureTable, soft_clip, standardized, still_busy
from .plan import Plan

STATE_SIZE = 34  # the scenario's ten features, and four for each horizon
_HORIZONS_SLOTS = 1, 2, 3, 4, 6, 9
_TYPICAL_USERS_PER_NODE, _TYPICAL_SLO_SLOTS = 7, 6


def node_speeds(scenario: Scenario, size: int = 1) -> Array:
    """For each node, how many batches of `size` mean requests it runs in a slot."""
    batch = shape_of([scenario.requests.mean_lengths] * size)
    nodes = map(scenario.hardware, range(scenario.cell.nodes))
    return np.array([scenario.slot_s / inference_s(node.latency, batch) for node in nodes])


def scenario_features(scenario: Scenario, outlier_share: float) -> list[float]:
    """The part of the state that stays the same through an episode."""
    cell, requests, speed = scenario.cell, scenario.requests, node_speeds(scenario).mean()
    capacity_tokens = np.mean([scenario.hardware(j).memory.capacity_tokens for j in range(cell.nodes)])
    think, slo = requests.think_time_s / scenario.slot_s, np.mean(requests.slo_s) / scenario.slot_s
    features: FeatureTable = {
        "one node's share of the cell": (1 / cell.nodes, 0.25, 4),
        "most arrivals at a node in a third of a slot": (cell.users / cell.nodes / think / 3, 2, 1),
        "log of the users per node": (math.log(cell.users / cell.nodes / _TYPICAL_USERS_PER_NODE), 0, 2),
        "log of the think time": (math.log(think), 0, 1),
        "log of the nodes' speed": (math.log(speed), 0, 1),
        "inference time of two requests over one's": (speed / node_speeds(scenario, 2).mean(), 1.5, 1),
        "log of the mean deadline": (math.log(slo / _TYPICAL_SLO_SLOTS), 0, 2),
        "memory that twenty mean requests take": (20 * sum(requests.mean_lengths) / capacity_tokens, 1, 1),
        "expected output over the cap": (requests.mean_output_fraction, 0.75, 4),
        "share of the requests that are outliers": (outlier_share, 0, 4),
    }
    return standardized(features)


def states_after(plan: Plan, scenarios: Array, speeds: Array, earlier_sizes: Array) -> Float32s:
    """One row per cell: its `scenario_features`, then how occupied it will be at each horizon.

    `earlier_sizes` holds the size of the batch that each busy node is running.
    """
    cells, batches, horizons = plan.cells, plan.batches, np.array(_HORIZONS_SLOTS)[:, None, None]
    span, probabilities = batches.span_s / cells.slot_s, batches.probabilities
    busy = still_busy(cells, *_HORIZONS_SLOTS) + (probabilities * (span > horizons[:, None])).sum(axis=1)
    # Users who still wait for an answer, weighted by how much of the horizon's last slot they wait.
    waiting = np.where(
        cells.idle,
        batches.size * (probabilities * np.clip(span + 1 - horizons[:, None], 0, 1)).sum(axis=1),
        earlier_sizes * np.clip(cells.free_in_s / cells.slot_s + 1 - horizons, 0, 1),
    )
    features: FeatureTable = {
        "busy nodes, in thirds of the cell": (3 * busy.sum(axis=1) / cells.nodes, 1, 1),
        "the same, weighted by their speed": (3 * (busy * speeds).sum(axis=1) / speeds.sum(axis=0), 1, 1),
        "chance that every node is busy": (busy.prod(axis=1, where=cells.exists), 0, 2),
        "users who wait for an answer, per node": (waiting.sum(axis=1) / cells.nodes, 1, 0.5),
    }
    return soft_clip(np.concatenate([scenarios, *standardized(features)], dtype=np.float32).T)
