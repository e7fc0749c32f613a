"""`tpmppo evaluate`: compare schedulers in the simulator."""

import json
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Annotated

import typer

from testbed.commands.options import (
    CapsOption,
    EpisodesOption,
    JsonOption,
    NodesOption,
    ScenarioOrTraceOption,
    SeedOption,
    SloOption,
    SpeedOption,
    TpotOption,
    TraceOption,
    TtftOption,
    UsersOption,
)
from tpmppo.errors import InputError
from tpmppo.model.outcome import Limits, Record
from tpmppo.model.scheduler import Scheduler

SchedulersOption = Annotated[
    list[str] | None,
    typer.Option(
        "--scheduler",
        help="A name, a policy file or file.py:Class. Repeat it to compare several on the same episodes.",
        show_default="tp-mppo",
    ),
]


def evaluate(
    scenario_name: ScenarioOrTraceOption = None,
    names: SchedulersOption = None,
    episodes: EpisodesOption = None,
    seed: SeedOption = 0,
    users: UsersOption = None,
    nodes: NodesOption = None,
    trace: TraceOption = None,
    speed: SpeedOption = None,
    caps: CapsOption = None,
    slo_s: SloOption = None,
    ttft_s: TtftOption = None,
    tpot_s: TpotOption = None,
    limit: Annotated[int | None, typer.Option(min=1, help="A router's most requests a node.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Compare schedulers in the simulator, with 95% confidence intervals."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    from experiments import tables
    from experiments.evaluation import blaming, evaluation_of
    from policy.registry import DEFAULT_SCHEDULER, ROUTERS, load_scheduler
    from testbed.commands.workload import read_workload

    names = names or [DEFAULT_SCHEDULER]
    if limit and set(names).isdisjoint(ROUTERS):
        raise InputError(f"--limit is for a router. Add --scheduler with one of {', '.join(ROUTERS)}.")
    limits = Limits.stated(slo_s, ttft_s, tpot_s)
    workload = read_workload(
        scenario_name,
        users=users,
        nodes=nodes,
        trace=trace,
        speed=speed,
        caps=caps,
        limits=limits,
        seed=seed,
        episodes=episodes,
    )
    scenario, errors = workload.scenario, Console(stderr=True)

    def episodes_of(name: str, scheduler: Scheduler) -> Iterator[list[Record]]:
        with Progress(console=errors, transient=True, disable=not errors.is_terminal) as progress:
            yield from progress.track(workload.play(scheduler), workload.episodes, description=escape(name))

    evaluations = {}
    # What a researcher's scheduler prints must not end up inside the JSON.
    with redirect_stdout(sys.stderr):
        schedulers = {
            name: load_scheduler(name, scenario, seed=seed, limit=limit if name in ROUTERS else None)
            for name in names
        }
        for name, scheduler in schedulers.items():
            with blaming(name):
                evaluations[name] = evaluation_of(episodes_of(name, scheduler), scenario.slot_s)

    if as_json:
        print(json.dumps(tables.as_json(evaluations), indent=2))
        return
    if trace:
        stated = f"; {limits}" if str(limits) else ""
        played = f"{trace.name} at speed {speed or 1:g} with {workload.caps} caps{stated}."
    else:
        played = f"{scenario.cell.users} users. Means of {workload.episodes:,} episodes, ± a 95% interval."
    heading = f"Simulated: {scenario.name}, {scenario.cell.nodes} nodes, {played}\n"
    Console(markup=False, highlight=False).print(heading, *tables.as_tables(evaluations, scenario.batching))
