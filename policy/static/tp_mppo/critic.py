"""What the critic sees: a cell just after a slot's choices. Unlike the actor, it knows the scenario."""

import itertools
import math

import numpy as np

from policy.network import Float32s
from policy.static.tp_mppo.cells import Array
from policy.static.tp_mppo.features import squashed, still_busy
from policy.static.tp_mppo.plan import Plan
from tpmppo.model.latency import inference_s
from tpmppo.model.scenario import Scenario
from tpmppo.model.shape import shape_of

_HORIZONS = np.array([1.0, 2, 3, 4, 6, 9])[:, None, None]
STATE_SIZE = 10 + 4 * len(_HORIZONS)


def node_speeds(scenario: Scenario, size: int = 1) -> Array:
    """For each node, the batches of this many mean requests that it runs in a slot."""
    batch = shape_of(itertools.repeat(scenario.requests.mean_lengths, size))
    nodes = map(scenario.hardware, range(scenario.cell.nodes))
    return np.array([scenario.slot_s / inference_s(node.latency, batch) for node in nodes])


def describe(scenario: Scenario, odd_share: float) -> list[float]:
    """The part of the state that stays the same through an episode."""
    cell, requests, speed = scenario.cell, scenario.requests, node_speeds(scenario).mean()
    capacity_tokens = np.mean([scenario.hardware(j).memory.capacity_tokens for j in range(cell.nodes)])
    think = requests.think_time_s / scenario.slot_s
    return [
        4 / cell.nodes - 1,
        cell.users / cell.nodes / think / 3 - 2,
        2 * math.log(cell.users / cell.nodes / 7),
        math.log(think),
        math.log(speed),
        speed / node_speeds(scenario, 2).mean() - 1.5,
        2 * math.log(np.mean(requests.slo_s) / scenario.slot_s / 6),
        20 * sum(scenario.requests.mean_lengths) / capacity_tokens - 1,
        4 * requests.mean_output_fraction - 3,
        4 * odd_share,
    ]


def states_after(plan: Plan, descriptions: Array, speeds: Array, held_users: Array) -> Float32s:
    """One row per cell: how much of it is busy, and how many users are waiting, in each coming slot."""
    cells, batches = plan.cells, plan.batches
    span = batches.span_s / cells.slot_s
    busy = still_busy(cells, _HORIZONS) + (batches.odds * (span > _HORIZONS[:, None])).sum(axis=1)
    held = np.where(
        cells.idle,
        batches.size * (batches.odds * np.clip(span + 1 - _HORIZONS[:, None], 0, 1)).sum(axis=1),
        held_users * np.clip(cells.free_in_s / cells.slot_s + 1 - _HORIZONS, 0, 1),
    )
    columns = (
        descriptions,
        3 * busy.sum(axis=1) / cells.nodes - 1,
        3 * (busy * speeds).sum(axis=1) / speeds.sum(axis=0) - 1,
        2 * busy.prod(axis=1, where=cells.exists),
        held.sum(axis=1) / cells.nodes / 2 - 0.5,
    )
    return squashed(np.concatenate(columns, dtype=np.float32).T)
