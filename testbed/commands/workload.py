"""The flags that `evaluate` and `load` share: a scenario's users, or a trace or chats in their place."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from loadgen.arrivals import closed_loop, open_loop
from loadgen.conversations import DEFAULT_LIMITS, Conversations, Turn, trace_turns
from loadgen.traffic import Arrive
from tpmppo.errors import InputError
from tpmppo.files.scenario import load_scenario
from tpmppo.files.trace import read_trace
from tpmppo.model.outcome import NO_LIMITS, Limits
from tpmppo.model.scenario import Scenario
from tpmppo.simulator.replay import Arrival, Caps, trace_arrivals

_CHAT_USERS = 10
_MOST_CHAT_USERS = _MOST_TURNS_PER_S = 10_000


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


def conversations(
    shape: Mapping[str, Any],
    *,
    users: int | None,
    rate: float | None,
    caps: Caps | None,
    limits: Limits,
    seed: int,
) -> Arrive[Turn]:
    """`shape` has fields of `Conversations`, where None is the default."""
    if users and rate:
        raise InputError("--rate sends turns in place of the users. Leave out --users.")
    if (users or 0) > _MOST_CHAT_USERS or (rate or 0) > _MOST_TURNS_PER_S:
        raise InputError(
            f"One process plays up to {_MOST_CHAT_USERS:,} users or turns a second. Ask for fewer."
        )
    given = {name: value for name, value in shape.items() if value is not None}
    chats = Conversations(
        **given, caps=caps, limits=DEFAULT_LIMITS if limits == NO_LIMITS else limits, seed=seed
    )
    if rate:
        return partial(open_loop, chats.at_rate(rate))
    return partial(closed_loop, chats.users(users or _CHAT_USERS))


def chat_trace(
    scenario: Scenario, arrivals: list[Arrival] | None, caps: Caps | None, seed: int
) -> Arrive[Turn]:
    return partial(open_loop, trace_turns(arrivals or (), scenario, caps, seed))


def refuse(reason: str, **flags: object) -> None:
    """Raise for the first of these flags that was given."""
    for name, value in flags.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} {reason}.")
