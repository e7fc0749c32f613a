"""Fits a scenario's users to the speed that a cell's nodes have measured."""

from collections.abc import Iterable
from statistics import fmean

from tpmppo.model.latency import LatencyModel, inference_s
from tpmppo.model.scenario import Scenario
from tpmppo.model.shape import shape_of

_TYPICAL_BATCH_SIZE = 4


def slowdown_of(latencies: Iterable[LatencyModel], scenario: Scenario) -> float:
    """How many times as long as the scenario's own nodes these take, for a typical batch."""
    batch = shape_of([scenario.requests.mean_lengths] * _TYPICAL_BATCH_SIZE)
    own = (scenario.hardware(node).latency for node in range(scenario.cell.nodes))
    return fmean(inference_s(one, batch) for one in latencies) / fmean(inference_s(one, batch) for one in own)


def fitted(scenario: Scenario, slowdown: float) -> Scenario:
    """The scenario with deadlines and think times eased for nodes that are `slowdown` times slower.

    A deadline grows in proportion, except for the slot that a request waits. Think times grow with the
    square: each batch takes longer, and fewer arrivals a slot also make batches smaller and less efficient.
    The second effect ends when a batch is one request. Faster nodes change nothing.
    """
    slowdown = max(slowdown, 1.0)
    requests, slot_s = scenario.requests, scenario.slot_s
    slos_s = tuple(slot_s + (slo_s - slot_s) * slowdown for slo_s in requests.slo_s)
    scaled = {
        "slo_s": slos_s,
        "think_time_s": requests.think_time_s * slowdown * min(slowdown, _TYPICAL_BATCH_SIZE),
    }
    return scenario.model_copy(update={"requests": requests.model_copy(update=scaled)})
