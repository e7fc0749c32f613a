"""Trace replay: rows become requests with caps and deadlines, which do not wait for each other's answers."""

import logging
import math
from collections.abc import Sequence
from itertools import cycle
from typing import Literal, NamedTuple

from tpmppo.errors import InputError
from tpmppo.files.trace import TraceRow
from tpmppo.model.latency import inference_s
from tpmppo.model.scenario import Scenario
from tpmppo.model.shape import shape_of
from tpmppo.model.tally import next_power_of_two
from tpmppo.simulator.users import SimulatedRequest, User, place_users

log = logging.getLogger(__name__)

Caps = Literal["tight", "fixed"]

LEAST_TIGHT_CAP = 16
TIGHT_BASE_S, TIGHT_STRETCH = 1.0, 1.25
FIXED_CAP, FIXED_SLO_S = 1024, 12.0
_SPEEDS = 1e-3, 1e6


class Arrival(NamedTuple):
    at_s: float
    request: SimulatedRequest


def trace_arrivals(
    rows: Sequence[TraceRow], scenario: Scenario, speed: float = 1.0, caps: Caps = "tight", seed: int = 0
) -> list[Arrival]:
    """The rows that fit some node, with a logged notice of the rest. A row's own cap and SLO come first.

    On a wireless cell the requests take the channels of the scenario's users in turn, placed by `seed`.
    """
    if not _SPEEDS[0] <= speed <= _SPEEDS[1]:
        raise InputError(f"--speed must be from {_SPEEDS[0]} to {_SPEEDS[1]:,.0f}, not {speed}.")
    memories = {scenario.hardware(node).memory for node in range(scenario.cell.nodes)}
    latency, users = scenario.hardware(0).latency, cycle(place_users(scenario, seed))
    arrivals = []
    for row in rows:
        cap = row.max_output_tokens or (tight_cap(row.output_tokens) if caps == "tight" else FIXED_CAP)
        if not any(memory.holds(row.input_tokens + cap) for memory in memories):
            continue
        alone_s = inference_s(latency, shape_of([(row.input_tokens, cap)]))
        request = next(next(users))._replace(
            think_s=0.0,
            input_tokens=row.input_tokens,
            max_output_tokens=cap,
            output_tokens=min(row.output_tokens, cap),
            slo_s=row.slo_s or (TIGHT_BASE_S + TIGHT_STRETCH * alone_s if caps == "tight" else FIXED_SLO_S),
        )
        arrivals.append(Arrival(row.arrival_s / speed, request))
    most = max(memory.longest_request_tokens for memory in memories)
    if not arrivals:
        raise InputError(
            f"No row's prompt + cap fits the {most:,} tokens that a node of {scenario.name} takes. "
            "Use a scenario with a longer model.context_tokens and more gpu.kv_tokens."
        )
    if left_out := len(rows) - len(arrivals):
        notice = "Left out %d of %d rows, whose prompt + cap exceeds the context of %d tokens."
        log.warning(notice, left_out, len(rows), most)
    return arrivals


def tight_cap(output_tokens: int) -> int:
    return max(next_power_of_two(output_tokens), LEAST_TIGHT_CAP)


def as_episode(scenario: Scenario, arrivals: Sequence[Arrival]) -> tuple[Scenario, list[User]]:
    """An episode long enough for all the arrivals, and users who each ask once."""
    slots = math.floor(max(arrival.at_s for arrival in arrivals) / scenario.slot_s) + 2
    users: list[User] = [
        iter((request._replace(think_s=at_s), request._replace(think_s=math.inf)))
        for at_s, request in arrivals
    ]
    return scenario.model_copy(update={"episode_slots": slots}), users
