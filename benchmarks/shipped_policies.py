"""The shipped static policies beside `deadline`, on the same episodes, none of which training saw.

python -m benchmarks.shipped_policies
"""

import gc
from collections.abc import Sequence

from rich.console import Console
from rich.table import Table

from experiments.evaluation import episode_seeds
from experiments.intervals import Estimate
from policy import load_scheduler
from policy.static.tp_mppo.scheduler import TpMppo
from tpmppo import Outcome, Scenario, Scheduler, Tally, load_scenario, run_episode
from tpmppo.files.scenario import built_in_scenarios
from tpmppo.model.outcome import goodput_objective
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.users import place_users

PAPER_SIZES = (15, 3), (30, 3), (20, 6)


def paper_cell(users: int, nodes: int) -> Scenario:
    return load_scenario().resized(users=users, nodes=nodes)


def other_cells() -> dict[str, Scenario]:
    """The other static scenarios, and two cells unlike any in training: a mixed one and a large one."""
    built_in = map(load_scenario, built_in_scenarios())
    cells = {cell.name: cell for cell in built_in if cell.batching == "static" and cell.name != "paper"}
    node_mix = tuple(map(load_scenario, ("paper", "a100-llama2-7b", "h100-llama3-8b")))
    cells["L2 + A100 + H100"] = paper_cell(20, 3).model_copy(update={"node_mix": node_mix})
    cells["paper, 100 users, 16 nodes"] = paper_cell(100, 16)
    return cells


def play(scenario: Scenario, scheduler: Scheduler, seeds: Sequence[int]) -> list[Tally]:
    """One tally per episode. `tp-mppo` plays them all in lockstep, which is faster and chooses alike."""
    if not isinstance(scheduler, TpMppo):
        return [Tally(run_episode(scenario, scheduler, seed)) for seed in seeds]
    episodes = [Episode(scenario, place_users(scenario, seed)) for seed in seeds]
    tallies = [Tally() for _ in seeds]
    while not episodes[0].done:
        decided = scheduler.decide_many([episode.snapshot for episode in episodes])
        for episode, choices, tally in zip(episodes, decided, tallies, strict=True):
            for record in episode.step(choices):
                tally.add(record)
    return tallies


def objectives(tallies: Sequence[Tally]) -> list[float]:
    return [goodput_objective(t.outcomes[Outcome.GOOD], t.outcomes.total()) for t in tallies]


def compare(table: Table, title: str, scenario: Scenario, names: Sequence[str], episodes: int) -> None:
    seeds = episode_seeds(0, episodes)
    played = {name: play(scenario, load_scheduler(name, scenario), seeds) for name in ("deadline", *names)}
    for name, tallies in played.items():
        totals, own = Tally.pooled(tallies).totals(), Estimate.mean(objectives(tallies))
        lead = own - Estimate.mean(objectives(played["deadline"]))
        table.add_row(
            title,
            name,
            f"{totals['goodput']:.1f}",
            f"{totals['goodput_ratio']:.4f}",
            f"{totals['late'] / totals['throughput']:.2%}",
            f"{own.value:.1f}",
            f"{lead:+.1f}",
        )
    table.add_section()


def main() -> None:
    gc.set_threshold(500_000)
    table = Table("Cell", "Scheduler", "Goodput", "Ratio", "Late answers", "Objective", "Lead (95%)")
    for users, nodes in PAPER_SIZES:
        title = f"paper, {users} users, {nodes} nodes"
        compare(table, title, paper_cell(users, nodes), ("tp-mppo", "tp-mppo-count"), episodes=400)
    for title, scenario in other_cells().items():
        compare(table, title, scenario, ("tp-mppo",), episodes=200 if scenario.cell.nodes < 10 else 20)
    Console(width=130).print(table)


if __name__ == "__main__":
    main()
