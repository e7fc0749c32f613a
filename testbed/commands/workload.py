"""The flags that `evaluate`, `size` and `load` share: a scenario's users, a trace, or chats."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from experiments.workload import Workload
from loadgen.arrivals import closed_loop, open_loop
from loadgen.conversations import DEFAULT_LIMITS, Conversations, Turn, trace_turns
from loadgen.traffic import Arrive
from testbed.commands.options import EPISODES
from tpmppo.errors import InputError
from tpmppo.files.scenario import load_scenario
from tpmppo.files.trace import read_trace
from tpmppo.model.outcome import NO_LIMITS, Limits
from tpmppo.simulator.replay import Caps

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
    episodes: int | None = None,
) -> Workload:
    if trace and (episodes or 1) > 1:
        raise InputError("A trace is played once. Leave out --episodes.")
    if trace is None and (speed or caps):
        raise InputError("--speed and --caps are for a trace. Add --trace FILE, or leave them out.")
    if trace is None and limits != NO_LIMITS:
        raise InputError("A scenario's users have their own deadlines. Add --trace FILE, or state no limit.")
    if trace and users:
        raise InputError("A trace is played in place of the users. Leave out --users.")
    scenario = load_scenario(scenario_name or ("trace-a100" if trace else "paper"))
    scenario = scenario.resized(users=users, nodes=nodes)
    if trace is None:
        return Workload(scenario, seed, episodes or EPISODES)
    rows = read_trace(trace)
    caps = caps or ("open" if rows[0].recorded else "tight")
    return Workload(scenario, seed, 1, rows, speed or 1.0, caps, limits)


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


def chat_trace(workload: Workload, caps: Caps | None) -> Arrive[Turn]:
    return partial(open_loop, trace_turns(workload.arrivals, workload.scenario, caps, workload.seed))


def refuse(reason: str, **flags: object) -> None:
    """Raise for the first of these flags that was given."""
    for name, value in flags.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} {reason}.")
