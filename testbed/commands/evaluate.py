"""`tpmppo evaluate`: compare schedulers in the simulator."""

import json
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.commands.groups import with_groups
from testbed.commands.options import EpisodesOption, JsonOption
from testbed.commands.workload import WorkloadOptions
from testbed.experiments.workload import Workload
from tpmppo.errors import InputError, require_extra
from tpmppo.files.atomic import check_writable
from tpmppo.model.outcome import Record

if TYPE_CHECKING:
    from testbed.experiments.sweep import Contender, Point

log = logging.getLogger(__name__)

SchedulersOption = Annotated[
    list[str] | None,
    typer.Option(
        "--scheduler",
        help="A name, a policy file or file.py:Class. Repeat it to compare several on the same episodes.",
        show_default="tp-mppo",
    ),
]
AllocatorsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--allocator",
        help="What shares out the bands: solvers, equal or file.py:Class. Repeat it to compare several.",
        show_default="solvers",
    ),
]
SettingsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUES",
        help="Change a key of the scenario. Several values sweep it, as in radio.uplink_band_hz=1e4,1e5.",
    ),
]


@dataclass(frozen=True)
class OutputFiles:
    records: Annotated[Path | None, typer.Option(help="Write each request to this JSON Lines file.")] = None
    csv: Annotated[Path | None, typer.Option(help="Write each episode's totals to this CSV file.")] = None
    plot: Annotated[Path | None, typer.Option(help="Draw the results in this PNG, PDF or SVG file.")] = None

    def check(self) -> None:
        if self.plot:
            if self.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
                raise InputError("The plot is a PNG, PDF or SVG file. Try --plot sweep.png.")
            require_extra("plot", "matplotlib")
        given = {f"--{name}": path for name, path in vars(self).items() if path}
        if len({path.resolve() for path in given.values()}) < len(given):
            raise InputError(f"Give each of {', '.join(given)} a file of its own.")
        for flag, path in given.items():
            check_writable(path, flag)


@with_groups
def evaluate(
    *,
    names: SchedulersOption = None,
    allocators: AllocatorsOption = None,
    settings: SettingsOption = None,
    episodes: EpisodesOption = None,
    asked: WorkloadOptions,
    limit: Annotated[int | None, typer.Option(min=1, help="A router's most requests a node.")] = None,
    files: OutputFiles,
    as_json: JsonOption = False,
) -> None:
    """Compare schedulers in the simulator, with 95% confidence intervals."""
    from rich.console import Console

    from loadgen.records import record_writer
    from policy.registry import DEFAULT_ALLOCATOR, DEFAULT_SCHEDULER, ROUTERS
    from testbed.experiments import sweep, tables
    from tpmppo.simulator.episode import episode_seeds

    names = names or [DEFAULT_SCHEDULER]
    if limit and set(names).isdisjoint(ROUTERS):
        raise InputError(f"--limit is for a router. Add --scheduler with one of {', '.join(ROUTERS)}.")
    files.check()
    pairs = dict.fromkeys(product(names, allocators or [DEFAULT_ALLOCATOR]))
    contenders = [sweep.Contender(*pair) for pair in pairs]
    workloads = [(changes, asked.read(episodes, changes)) for changes in sweep.read_settings(settings or ())]
    changes, first = workloads[0]
    if all(own.scenario.radio.wired_users for _, own in workloads) and (
        allocators or any(key.startswith("radio.") and key != "radio.wired_users" for key in changes)
    ):
        log.warning("The users are wired, so the radio has no effect. Add --set radio.wired_users=false.")

    # What a researcher's scheduler prints must not end up inside the JSON.
    with redirect_stdout(sys.stderr), record_writer(files.records) as write:
        for (_, workload), contender in list(product(workloads, contenders))[1:]:
            _load(contender, workload, limit)  # A mistake is reported before the first run.
        on_record = write if files.records else None
        points = [_run(changes, workload, contenders, limit, on_record) for changes, workload in workloads]

    heading = _heading(asked, first, points)
    if files.csv:
        sweep.write_episodes(files.csv, points, episode_seeds(first.seed, first.episodes))
    if files.plot:
        sweep.plot(files.plot, points, heading)
    if as_json:
        documents = [{"set": point.changes, "results": tables.as_json(point.by_name())} for point in points]
        print(json.dumps(documents if points[1:] else documents[0]["results"], indent=2, default=str))
    else:
        one = tables.as_tables(points[0].by_name(), first.scenario.batching)
        shown = [tables.sweep_table(points)] if points[1:] else one
        Console(markup=False, highlight=False).print(f"{heading}\n", *shown)


def _load(contender: "Contender", workload: Workload, limit: int | None) -> Iterator[list[Record]]:
    """Load the scheduler and the allocator now, and give their episodes, which run when they are read."""
    from policy.registry import ROUTERS, load_own_allocator, load_scheduler

    name, allocator = contender
    own_limit = limit if name in ROUTERS else None
    scheduler = load_scheduler(name, workload.scenario, seed=workload.seed, limit=own_limit)
    return workload.play(scheduler, load_own_allocator(allocator))


def _run(
    changes: dict[str, Any],
    workload: Workload,
    contenders: list["Contender"],
    limit: int | None,
    write: Callable[..., object] | None,
) -> "Point":
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    from loadgen.records import UserRecord
    from policy.registry import ALLOCATORS
    from testbed.experiments.evaluation import blaming, evaluation_of
    from testbed.experiments.sweep import Point

    errors, point = Console(stderr=True), Point(changes, {})

    def episodes_of(contender: "Contender", played: Iterator[list[Record]]) -> Iterator[list[Record]]:
        about = escape(f"{contender.scheduler} {point.label}")
        with Progress(console=errors, transient=True, disable=not errors.is_terminal) as progress:
            for episode, records in enumerate(progress.track(played, workload.episodes, description=about)):
                if write:
                    for record in records:
                        write(
                            UserRecord.simulated(record), **contender._asdict(), episode=episode, set=changes
                        )
                yield records

    for contender in contenders:
        # Loaded only now, so that a plug-in's late imports find its files.
        played = _load(contender, workload, limit)
        name, allocator = contender
        with blaming(name if allocator in ALLOCATORS else f"{name} or its allocator {allocator}"):
            point.results[contender] = evaluation_of(episodes_of(contender, played), workload.scenario.slot_s)
    return point


def _heading(asked: WorkloadOptions, workload: Workload, points: list["Point"]) -> str:
    """What all the points have in common."""
    from testbed.experiments.sweep import label_of, swept_keys

    scenario, changes = workload.scenario, points[0].changes
    fixed = {key: value for key, value in changes.items() if key not in swept_keys(points)}
    sizes = ["nodes"] if asked.trace else ["nodes", "users"]
    parts = [f"{getattr(scenario.cell, size)} {size}" for size in sizes if f"cell.{size}" not in changes]
    cell = ", ".join(filter(None, (scenario.name, label_of(fixed), *parts)))
    if not asked.trace:
        return f"Simulated: {cell}. Means of {workload.episodes:,} episodes, ± a 95% interval."
    played = f"{asked.trace.name} at speed {workload.speed:g} with {workload.caps} caps"
    return f"Simulated: {cell}, {played}{f'; {asked.limits}' if str(asked.limits) else ''}."
