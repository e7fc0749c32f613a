"""The flags that `evaluate` and `load` share: a scenario's users, or a trace in their place."""

from pathlib import Path

from tpmppo.errors import InputError
from tpmppo.files.scenario import load_scenario
from tpmppo.files.trace import read_trace
from tpmppo.model.outcome import NO_LIMITS, Limits
from tpmppo.model.scenario import Scenario
from tpmppo.simulator.replay import Arrival, Caps, trace_arrivals


def read_workload(
    scenario_name: str | None,
    *,
    users: int | None,
    nodes: int | None,
    trace: Path | None,
    speed: float | None,
    caps: Caps | None,
    limits: Limits,
    seed: int,
) -> tuple[Scenario, list[Arrival] | None]:
    if trace is None and (speed or caps):
        raise InputError("--speed and --caps are for a trace. Add --trace FILE, or leave them out.")
    if trace is None and limits != NO_LIMITS:
        raise InputError("A scenario's users have their own deadlines. Add --trace FILE, or state no limit.")
    if trace and users:
        raise InputError("A trace is played in place of the users. Leave out --users.")
    scenario = load_scenario(scenario_name or ("trace-a100" if trace else "paper"))
    scenario = scenario.resized(users=users, nodes=nodes)
    if trace is None:
        return scenario, None
    return scenario, trace_arrivals(read_trace(trace), scenario, speed or 1.0, caps or "tight", seed, limits)
