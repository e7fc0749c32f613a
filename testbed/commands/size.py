"""`tpmppo size`: how many nodes a workload needs, and how much load a cell carries."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from testbed.commands.options import (
    CapsOption,
    EpisodesOption,
    JsonOption,
    NodesOption,
    ScenarioOrTraceOption,
    SchedulerOption,
    SeedOption,
    SloOption,
    SpeedOption,
    TpotOption,
    TraceOption,
    TtftOption,
    UsersOption,
)
from tpmppo.errors import InputError, require_extra
from tpmppo.model.outcome import Limits


def _ratio(value: float) -> float:
    if not 0 < value <= 1:
        raise typer.BadParameter("it must be a share above 0 and at most 1, such as 0.95")
    return value


def size(
    target: Annotated[
        float, typer.Option(metavar="RATIO", callback=_ratio, help="The share of requests to have on time.")
    ] = 0.95,
    scenario_name: ScenarioOrTraceOption = None,
    scheduler: SchedulerOption = "tp-mppo",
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
    plot: Annotated[Path | None, typer.Option(help="Draw the answer in this PNG file.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Find the fewest nodes that reach a goodput ratio, and the most load that the present ones carry."""
    from rich.console import Console
    from rich.text import Text

    from experiments.sizing import Contender, SizeSearch, plain_routers
    from experiments.sizing_report import Size, SizingReport
    from testbed.commands.workload import read_workload
    from tpmppo.files.atomic import check_writable

    if plot:
        if plot.suffix.lower() != ".png":
            raise InputError("The plot is a PNG file. Try --plot size.png.")
        require_extra("plot", "matplotlib")
        check_writable(plot, "--plot")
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
    errors = Console(stderr=True, soft_wrap=True)

    def announce(contender: Contender, count: int, load: float) -> None:
        what = f"nodes {count}, {'speed' if trace else 'users'} {load:g}, {contender}"
        (status.update if errors.is_terminal else errors.print)(Text(f"Run {len(search.ratios) + 1}: {what}"))

    # What a researcher's scheduler prints must not end up inside the JSON.
    with redirect_stdout(sys.stderr), errors.status("") as status:
        search = SizeSearch(workload, target, announce)
        sides = [Contender(scheduler)], plain_routers(workload.scenario)
        report = SizingReport(search, *(Size(search.fewest_nodes(s), search.most_load(s)) for s in sides))
        if plot:
            report.plot(plot)
        text = json.dumps(report.as_json(), indent=2) if as_json else report.as_text()
    print(text)
