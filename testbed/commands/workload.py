"""The options that `evaluate`, `size` and `load` share: a scenario's users, or a trace."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from testbed.commands.options import (
    EPISODES,
    NodesOption,
    SeedOption,
    UsersOption,
    positive,
    setting,
    warn_if_static,
)
from testbed.experiments.workload import Workload
from tpmppo.errors import InputError
from tpmppo.files.scenario import load_scenario
from tpmppo.files.trace import read_trace
from tpmppo.model.outcome import NO_LIMITS, Limits
from tpmppo.model.spec import OnMiss


@dataclass(frozen=True)
class WorkloadOptions:
    scenario: Annotated[
        str | None,
        setting(
            "SCENARIO", "A built-in scenario, or a TOML file.", show_default="paper; trace-a100 with --trace"
        ),
    ] = None
    seed: SeedOption = 0
    users: UsersOption = None
    nodes: NodesOption = None
    trace: Annotated[Path | None, typer.Option(help="Replay this trace once, in place of the users.")] = None
    speed: Annotated[
        float | None, typer.Option(callback=positive, help="How fast the trace plays.", show_default="1")
    ] = None
    caps: Annotated[
        Literal["tight", "fixed", "open"] | None,
        typer.Option(
            help="How a trace's requests get their caps and deadlines.",
            show_default="tight; open for a recorded trace",
        ),
    ] = None
    slo_s: Annotated[
        float | None,
        typer.Option(callback=positive, help="Each request's end-to-end deadline, in place of --caps' own."),
    ] = None
    ttft_s: Annotated[
        float | None,
        typer.Option(callback=positive, help="Likewise, a limit on the time to the first token."),
    ] = None
    tpot_s: Annotated[
        float | None,
        typer.Option(callback=positive, help="Likewise, a limit on the time for each later one."),
    ] = None
    on_miss: Annotated[
        OnMiss | None,
        typer.Option(
            help="Whether a request that cannot be on time waits and is served late, or is rejected.",
            show_default="reject if it has a limit",
        ),
    ] = None

    @property
    def limits(self) -> Limits:
        return Limits.stated(self.slo_s, self.ttft_s, self.tpot_s)

    def read(self, episodes: int | None = None, changes: Mapping[str, Any] | None = None) -> Workload:
        """`changes` are to the scenario's keys."""
        for size in ("users", "nodes"):
            if getattr(self, size) and f"cell.{size}" in (changes or ()):
                raise InputError(f"--{size} and --set cell.{size} say the same thing. Leave out one of them.")
        scenario = load_scenario(self.scenario or ("trace-a100" if self.trace else "paper"), changes)
        scenario = scenario.resized(users=self.users, nodes=self.nodes)
        if self.trace is None:
            if self.speed or self.caps:
                raise InputError("--speed and --caps are for a trace. Add --trace FILE, or leave them out.")
            if self.on_miss:
                raise InputError("--on-miss is for a trace. Add --trace FILE, or leave it out.")
            if self.limits != NO_LIMITS:
                raise InputError(
                    "A scenario's users have their own deadlines. Add --trace FILE, or state no limit."
                )
            return Workload(scenario, self.seed, episodes or EPISODES)
        if (episodes or 1) > 1:
            raise InputError("A trace is played once. Leave out --episodes.")
        if self.users:
            raise InputError("A trace is played in place of the users. Leave out --users.")
        for key in changes or ():
            if key.startswith("requests.") or key == "episode_slots":
                raise InputError(f"A trace brings its own requests, so {key} has no effect. Leave it out.")
        warn_if_static(scenario.batching, self.on_miss)
        rows = read_trace(self.trace)
        caps = self.caps or ("open" if rows[0].recorded else "tight")
        return Workload(
            scenario, self.seed, 1, rows, self.speed or 1.0, caps, self.limits, on_miss=self.on_miss
        )
