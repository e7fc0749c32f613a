"""The shipped static policies beside `deadline`, on the same episodes, none of which training saw.

python -m benchmarks.static.shipped_policies
"""

import gc
from collections.abc import Sequence

from rich.console import Console
from rich.table import Table

from harness.static_cells import PAPER_SIZES, objectives, other_cells, paper_cell, run_episodes
from policy import load_scheduler
from testbed.experiments.intervals import Estimate
from tpmppo import Scenario, Tally
from tpmppo.simulator.episode import episode_seeds


def compare(table: Table, title: str, scenario: Scenario, names: Sequence[str], episodes: int) -> None:
    seeds = episode_seeds(0, episodes)
    by_name = {
        name: run_episodes(scenario, load_scheduler(name, scenario), seeds) for name in ("deadline", *names)
    }
    for name, tallies in by_name.items():
        totals, own = Tally.pooled(tallies).totals(), Estimate.mean(objectives(tallies))
        gain = own - Estimate.mean(objectives(by_name["deadline"]))
        table.add_row(
            title,
            name,
            f"{totals['goodput']:.1f}",
            f"{totals['goodput_ratio']:.4f}",
            f"{totals['late'] / totals['throughput']:.2%}",
            f"{own.value:.1f}",
            f"{gain:+.1f}",
        )
    table.add_section()


def main() -> None:
    gc.set_threshold(500_000)
    table = Table("Cell", "Scheduler", "Goodput", "Ratio", "Late answers", "Objective", "Gain (95%)")
    for users, nodes in PAPER_SIZES:
        title = f"paper, {users} users, {nodes} nodes"
        compare(table, title, paper_cell(users, nodes), ("tp-mppo", "tp-mppo-count"), episodes=400)
    for title, scenario in other_cells().items():
        compare(table, title, scenario, ("tp-mppo",), episodes=200 if scenario.cell.nodes < 10 else 20)
    Console(width=130).print(table)


if __name__ == "__main__":
    main()
