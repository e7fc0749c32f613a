"""`tpmppo reproduce`: the paper's whole evaluation."""

from concurrent.futures import as_completed
from pathlib import Path
from typing import Annotated

import typer

from tpmppo.errors import InputError, require_extra


def reproduce(
    out: Annotated[
        Path, typer.Option(help="The folder for the report. Give it again to resume an interrupted run.")
    ] = Path("runs/reproduction"),
    quick: Annotated[
        bool, typer.Option("--quick", help="Tiny budgets, to see that everything runs.")
    ] = False,
) -> None:
    """Train and evaluate everything in the paper, and write its figures, CSV files and a report."""
    require_extra("train", "torch", "matplotlib")
    from rich.console import Console
    from rich.progress import Progress

    from policy.training.workers import worker_pool
    from testbed.experiments.reproduction.figures import draw_figures
    from testbed.experiments.reproduction.findings import read_findings, write_tables
    from testbed.experiments.reproduction.report import report
    from testbed.experiments.reproduction.studies import CELLS, FULL, QUICK, studies, trials_of
    from testbed.experiments.reproduction.trial import read_result
    from tpmppo.files.atomic import write_text

    budget, results = QUICK if quick else FULL, out / "results"
    try:
        results.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {out}: {error.strerror}. Choose another --out.") from error
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    plans = {cell: studies(budget, cell) for cell in CELLS}
    if any(trial.result_path(results).stem != trial.name for trial in trials_of(plans["paper"])):
        console.print("This folder is from version 0.1.0, which had one cell. For both, give a new --out.")
        plans = {"paper": plans["paper"]}
    trials = trials_of(*plans.values())
    left = [trial for trial in trials if not trial.result_path(results).exists()]
    console.print(f"{len(left)} of {len(trials)} trials to run. If interrupted, the same command resumes.")
    with (
        Progress(console=console, disable=not console.is_terminal) as progress,
        worker_pool("Run the same command again to resume.") as pool,
    ):
        bar = progress.add_task("Training and evaluating", total=sum(trial.total_episodes for trial in left))
        running = {pool.submit(trial.run, results): trial for trial in left}
        for count, finished in enumerate(as_completed(running), start=1):
            finished.result()  # Raises what the trial raised.
            trial = running[finished]
            progress.advance(bar, trial.total_episodes)
            if not console.is_terminal:
                console.print(f"{count}/{len(left)} {trial.name}")

    cells = {cell: read_findings(plan, results) for cell, plan in plans.items()}
    for findings in cells.values():
        write_tables(findings, out / "csv")
        draw_figures(findings, out / "figures")
    cpu_s = sum(read_result(trial.result_path(results)).cpu_s for trial in trials)
    write_text(out / "report.md", report(cells, budget, cpu_s))
    print(f"The report is in {out / 'report.md'}")
