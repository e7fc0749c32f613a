"""`tpmppo train`: learn a policy in the simulator."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from testbed.commands.options import SeedOption, setting
from tpmppo.errors import InputError


def _tp_mppo_option(about: str, *flags: str) -> Any:
    return typer.Option(*flags, help=about, rich_help_panel="For tp-mppo")


def train(
    scenario_names: Annotated[
        list[str] | None,
        setting(
            "SCENARIO",
            "A built-in scenario, or a TOML file. Repeat it to train tp-mppo on several.",
            "--scenario",
            show_default="paper",
        ),
    ] = None,
    algorithm: Annotated[
        str, typer.Option(help="tp-mppo, tp-mppo-flat, mppo, tp-ppo or rewardless.")
    ] = "tp-mppo",
    episodes: Annotated[int, typer.Option(min=1, max=10_000_000, help="How many to learn from.")] = 400,
    seed: SeedOption = 0,
    out: Annotated[
        Path | None,
        typer.Option(
            help="The policy file. The learning curve goes beside it, as NAME.curve.csv.",
            show_default="runs/ALGORITHM.safetensors",
        ),
    ] = None,
    objective: Annotated[
        Literal["goodput", "paper"],
        _tp_mppo_option("good − failure cost × the others, or the paper's reward."),
    ] = "goodput",
    failure_cost: Annotated[
        float, _tp_mppo_option("0 counts only on-time requests; more favours the ratio.")
    ] = 1.0,
    token_weight: Annotated[
        float, _tp_mppo_option("0 counts requests alike; 1 counts prompt + cap, or if continuous, output.")
    ] = 0.0,
    varied: Annotated[bool, _tp_mppo_option("Randomize sizes, speeds and requests.", "--varied")] = False,
    base: Annotated[
        Path | None,
        _tp_mppo_option("Keep this policy for exact channels, and learn only its correction for estimates."),
    ] = None,
) -> None:
    """Train a policy in the simulator. The same command gives the same weights."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from policy.policy_file import read_policy, write_policy
    from policy.training import train as training
    from policy.training.config import TrainingConfig
    from policy.training.curve import CurvePoint, write_curve
    from tpmppo.files.atomic import check_writable
    from tpmppo.files.scenario import load_scenario

    scenarios = tuple(map(load_scenario, scenario_names or ["paper"]))
    plain = TrainingConfig(scenarios[:1], algorithm, episodes, seed, objective)
    weighted = replace(plain, failure_cost=failure_cost, token_weight=token_weight)
    config = replace(weighted, scenarios=scenarios, varied=varied, base=read_policy(base) if base else None)
    training.trainer_of(config)
    if algorithm != "tp-mppo" and config != plain:
        raise InputError(
            f"{algorithm} learns the paper's reward on one scenario. Leave out --failure-cost, "
            "--token-weight, --varied, --base and any second --scenario, or train tp-mppo."
        )
    if objective == "paper" and weighted != plain:
        raise InputError("The paper's reward has no --failure-cost and no --token-weight. Leave them out.")
    out = out or Path("runs", f"{algorithm}.safetensors")
    check_writable(out, "--out")
    curve_path = out.with_name(f"{out.stem}.curve.csv")
    console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=console) as progress:
        bar = progress.add_task(f"Training {algorithm}", total=episodes)

        def show(point: CurvePoint) -> None:
            """Print the first point, and then one for each tenth of the episodes."""
            before = progress.tasks[bar].completed
            progress.update(bar, completed=point.episodes)
            if not before or 10 * point.episodes // episodes > 10 * before // episodes:
                console.print(point.summary())

        policy, points = training.train(config, show)
    write_policy(out, policy)
    write_curve(curve_path, points)
    typer.echo(f"Wrote {out} and {curve_path}. Try it with `tpmppo evaluate --scheduler {out}`.")
