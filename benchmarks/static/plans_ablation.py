"""Whether comparing several plans a slot helps `tp-mppo`, on the shipped objective and cells.

python -m benchmarks.static.plans_ablation

Each arm tries four settings from one seed, scored on validation episodes. Its best is then trained from four
other seeds. One plan is cheaper, so it gets twice the episodes.
A score is the mean over the three reference sizes.
"""

from concurrent.futures import Executor
from statistics import fmean
from typing import Any, NamedTuple

from harness.static_cells import PAPER_SIZES, objectives, other_cells, paper_cell, run_episodes
from policy.static.tp_mppo.scheduler import StaticTpMppo
from policy.training.config import VALIDATION_SEEDS, TrainingConfig
from policy.training.train import train
from policy.training.workers import worker_pool
from testbed.experiments.intervals import Estimate
from tpmppo import Tally, load_scenario
from tpmppo.simulator.episode import episode_seeds

EPISODES = {6: 240, 1: 480}
SHORT_RUN = {"hidden_size": 64, "episodes_kept": 80}  # A run this short gains nothing from more.
SEEDS, SCORED_EPISODES = range(1, 5), 32
# Discount, GAE's λ, learning rate and entropy weight.
GRIDS = {
    6: [(0.99, 0.6, 6e-3, 0.06), (0.99, 0.6, 3e-3, 0.06), (0.99, 0.6, 6e-3, 0.02), (0.99, 0.9, 6e-3, 0.06)],
    1: [(0.9, 0.8, 3e-3, 0.01), (0.99, 0.3, 3e-3, 0.01), (0.99, 0.3, 6e-3, 0.03), (0.99, 0.6, 6e-3, 0.01)],
}


class Score(NamedTuple):
    objective: float
    goodput: float
    ratio: float
    cpu_s: float


def trained_and_scored(tuning: dict[str, Any], seed: int) -> Score:
    """The cells are those of `make weights`. Seed 0 is for tuning."""
    built_in = [cell for name, cell in other_cells().items() if name == cell.name]
    cells, episodes = (*[load_scenario("paper")] * 10, *built_in), EPISODES[tuning["plans_per_slot"]]
    policy, curve = train(TrainingConfig(cells, episodes=episodes, seed=seed, varied=True, tuning=tuning))
    seeds = episode_seeds(0, SCORED_EPISODES) if seed else VALIDATION_SEEDS[:SCORED_EPISODES]
    sizes = [run_episodes(paper_cell(*size), StaticTpMppo(policy), seeds) for size in PAPER_SIZES]
    totals = [Tally.pooled(tallies).totals() for tallies in sizes]
    return Score(
        fmean(fmean(objectives(tallies)) for tallies in sizes),
        fmean(one["goodput"] for one in totals),
        fmean(one["goodput_ratio"] for one in totals),
        curve[-1].cpu_s,
    )


def arm(pool: Executor, plans: int) -> list[Estimate]:
    names = "gamma", "gae_lambda", "learning_rate", "entropy_weight"
    grid = [
        dict(zip(names, values, strict=True), plans_per_slot=plans, **SHORT_RUN) for values in GRIDS[plans]
    ]
    tried = list(pool.map(trained_and_scored, grid, [0] * len(grid)))
    for tuning, score in zip(grid, tried, strict=True):
        print(f"{score.objective:.1f} with {tuning}", flush=True)
    scores = pool.map(trained_and_scored, [grid[tried.index(max(tried))]] * len(SEEDS), SEEDS)
    return [Estimate.mean(column) for column in zip(*scores, strict=True)]


def main() -> None:
    with worker_pool() as pool:
        six, one = arm(pool, 6), arm(pool, 1)
    print("| | Objective | Goodput | Ratio | CPU s |\n|---|---|---|---|---|")
    gains = [a - b for a, b in zip(six, one, strict=True)]
    for name, (objective, goodput, ratio, cpu_s) in ("Six plans", six), ("One plan", one), ("Gain", gains):
        print(f"| {name} | {objective:.0f} | {goodput:.0f} | {ratio:.3f} | {cpu_s.value:.0f} |")


if __name__ == "__main__":
    main()
