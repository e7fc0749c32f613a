"""Fits a cell's users to the speed that a cell's nodes have measured."""

from collections.abc import Iterable
from statistics import fmean

from loadgen.questions import RealChats
from tpmppo.model.latency import LatencyModel, inference_s
from tpmppo.model.outcome import Limits
from tpmppo.model.scenario import Scenario
from tpmppo.model.shape import shape_of

_TYPICAL_BATCH_SIZE = 4
_CHAT_PROMPT_TOKENS, _CHAT_CAP = 150, 128
# A real chat's limits and think time, in multiples of what a turn takes on an idle node.
_TTFT_TURNS, _TPOT_STEPS, _THINK_TURNS = 3, 5, 2
_LEAST_TURN_S = 2.0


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


def fitted_chats(latencies: Iterable[LatencyModel], seed: int) -> RealChats:
    """Real chats, with limits and pauses that suit the slowest of these nodes."""
    shape = shape_of([(_CHAT_PROMPT_TOKENS, _CHAT_CAP)])
    turn_s = max([_LEAST_TURN_S, *(inference_s(each, shape) for each in latencies)])
    limits = Limits(ttft_s=round(_TTFT_TURNS * turn_s), tpot_s=round(_TPOT_STEPS * turn_s / _CHAT_CAP, 2))
    return RealChats(limits, _THINK_TURNS * turn_s, _CHAT_CAP, seed=seed)
