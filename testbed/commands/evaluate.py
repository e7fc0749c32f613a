"""`tpmppo evaluate`: compare schedulers in the simulator."""

import json
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Annotated

import typer

from testbed.commands.groups import with_groups
from testbed.commands.options import EpisodesOption, JsonOption
from testbed.commands.workload import WorkloadOptions
from tpmppo.errors import InputError
from tpmppo.model.outcome import Record
from tpmppo.model.scheduler import Scheduler

SchedulersOption = Annotated[
    list[str] | None,
    typer.Option(
        "--scheduler",
        help="A name, a policy file or file.py:Class. Repeat it to compare several on the same episodes.",
        show_default="tp-mppo",
    ),
]


@with_groups
def evaluate(
    *,
    names: SchedulersOption = None,
    episodes: EpisodesOption = None,
    asked: WorkloadOptions,
    limit: Annotated[int | None, typer.Option(min=1, help="A router's most requests a node.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Compare schedulers in the simulator, with 95% confidence intervals."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    from policy.registry import DEFAULT_SCHEDULER, ROUTERS, load_scheduler
    from testbed.experiments import tables
    from testbed.experiments.evaluation import blaming, evaluation_of

    names = names or [DEFAULT_SCHEDULER]
    if limit and set(names).isdisjoint(ROUTERS):
        raise InputError(f"--limit is for a router. Add --scheduler with one of {', '.join(ROUTERS)}.")
    workload = asked.read(episodes)
    scenario, errors = workload.scenario, Console(stderr=True)

    def load(name: str) -> Scheduler:
        return load_scheduler(name, scenario, seed=asked.seed, limit=limit if name in ROUTERS else None)

    def episodes_of(name: str, scheduler: Scheduler) -> Iterator[list[Record]]:
        with Progress(console=errors, transient=True, disable=not errors.is_terminal) as progress:
            yield from progress.track(workload.play(scheduler), workload.episodes, description=escape(name))

    evaluations = {}
    # What a researcher's scheduler prints must not end up inside the JSON.
    with redirect_stdout(sys.stderr):
        for name in names[1:]:
            load(name)  # A mistake is reported before the first run.
        for name in dict.fromkeys(names):
            scheduler = load(name)  # Only now, so that a plug-in's late imports find its own files.
            with blaming(name):
                evaluations[name] = evaluation_of(episodes_of(name, scheduler), scenario.slot_s)

    if as_json:
        print(json.dumps(tables.as_json(evaluations), indent=2))
        return
    if asked.trace:
        stated = f"; {asked.limits}" if str(asked.limits) else ""
        played = f"{asked.trace.name} at speed {workload.speed:g} with {workload.caps} caps{stated}."
    else:
        played = f"{scenario.cell.users} users. Means of {workload.episodes:,} episodes, ± a 95% interval."
    heading = f"Simulated: {scenario.name}, {scenario.cell.nodes} nodes, {played}\n"
    Console(markup=False, highlight=False).print(heading, *tables.as_tables(evaluations, scenario.batching))
