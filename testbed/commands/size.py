"""`tpmppo size`: how many nodes a workload needs, and how much load a cell carries."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from testbed.commands.groups import with_groups
from testbed.commands.options import EpisodesOption, JsonOption, SchedulerOption
from testbed.commands.workload import WorkloadOptions
from tpmppo.errors import InputError, require_extra


def _ratio(value: float) -> float:
    if not 0 < value <= 1:
        raise typer.BadParameter("it must be a share above 0 and at most 1, such as 0.95")
    return value


@with_groups
def size(
    *,
    target: Annotated[
        float, typer.Option(metavar="RATIO", callback=_ratio, help="The share of requests to have on time.")
    ] = 0.95,
    scheduler: SchedulerOption = "tp-mppo",
    episodes: EpisodesOption = None,
    asked: WorkloadOptions,
    plot: Annotated[Path | None, typer.Option(help="Draw the answer in this PNG file.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Find the fewest nodes that reach a goodput ratio, and the most load that the present ones carry."""
    from rich.console import Console
    from rich.text import Text

    from testbed.experiments.sizing import Contender, SizeSearch, plain_routers
    from testbed.experiments.sizing_report import Size, SizingReport
    from tpmppo.files.atomic import check_writable

    if plot:
        if plot.suffix.lower() != ".png":
            raise InputError("The plot is a PNG file. Try --plot size.png.")
        require_extra("plot", "matplotlib")
        check_writable(plot, "--plot")
    workload = asked.read(episodes)
    errors = Console(stderr=True, soft_wrap=True)

    def announce(contender: Contender, count: int, load: float, plays: int) -> None:
        what = f"nodes {count}, {'speed' if asked.trace else 'users'} {load:g}, {contender}"
        what += f", played {plays} times" * (plays > 1)
        (status.update if errors.is_terminal else errors.print)(Text(f"Run {len(search.runs) + 1}: {what}"))

    # What a researcher's scheduler prints must not end up inside the JSON.
    with redirect_stdout(sys.stderr), errors.status("") as status:
        search = SizeSearch(workload, target, announce)
        sides = [Contender(scheduler)], plain_routers(workload.scenario)
        report = SizingReport(search, *(Size(search.fewest_nodes(s), search.most_load(s)) for s in sides))
        if plot:
            report.plot(plot)
        text = json.dumps(report.as_json(), indent=2) if as_json else report.as_text()
    print(text)
