"""A static policy beside `deadline` on 40 random cells, none of which training saw.

python -m benchmarks.static.random_cells [--scheduler FILE] [--validation]

It fails if on any cell the policy is over 1% behind in goodput, or 0.01 in ratio. `--validation` draws other
cells and episodes, for tuning.
"""

import argparse
import sys

import numpy as np

from harness.static_cells import run_episodes
from policy import load_scheduler
from policy.training.config import VALIDATION_SEEDS, log_uniform
from policy.training.workers import worker_pool
from testbed.experiments.intervals import Estimate
from testbed.experiments.reproduction.studies import LLAMA_30B, OPENLLAMA, TINYLLAMA, pooled_cells, with_band
from tpmppo import Scenario, load_scenario
from tpmppo.simulator.episode import episode_seeds

CELLS, EPISODES = 40, 40
BAND_KHZ, USERS_PER_NODE, MOST_NODES = (10, 10_000), (2, 12), 8
GOODPUT_SLACK, RATIO_SLACK = 0.01, 0.01


def random_cells(seed: int) -> list[Scenario]:
    """Each model has a quarter of the cells, and its bands are spread over the whole range."""
    rng, paper, cells = np.random.default_rng(seed), load_scenario("paper"), []
    models = TINYLLAMA, OPENLLAMA, paper.model, LLAMA_30B
    for model in models:
        for khz in np.geomspace(*BAND_KHZ, CELLS // len(models)):
            cell = paper.model_copy(update={"model": model})
            if model is LLAMA_30B:
                pools = list(pooled_cells(paper).values())
                cell = pools[rng.integers(len(pools))]
            nodes = int(rng.integers(1, MOST_NODES + 1))
            users = round(nodes * log_uniform(rng, *USERS_PER_NODE))
            cells.append(with_band(cell, float(khz)).resized(users=users, nodes=nodes))
    return cells


def scores(cell: Scenario, name: str, seeds: list[int]) -> tuple[Estimate, Estimate]:
    totals = [tally.totals() for tally in run_episodes(cell, load_scheduler(name, cell), seeds)]
    goodputs = [one["goodput"] for one in totals]
    return Estimate.mean(goodputs), Estimate.ratio(goodputs, [one["requests"] for one in totals])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler", default="tp-mppo")
    parser.add_argument("--validation", action="store_true")
    given = parser.parse_args()
    seeds = list(VALIDATION_SEEDS[:EPISODES]) if given.validation else episode_seeds(0, EPISODES)
    cells, behind = random_cells(seeds[0]), 0
    print("| Model | kHz | Users | Nodes | `deadline` | Gain in goodput | Gain in ratio | |")
    with worker_pool() as pool:
        runs = [
            [pool.submit(scores, c, name, seeds) for name in (given.scheduler, "deadline")] for c in cells
        ]
        for cell, (ours, rule) in zip(cells, runs, strict=True):
            (goodput, ratio), (rule_goodput, rule_ratio) = ours.result(), rule.result()
            gain, gap = goodput.gain_over(rule_goodput), ratio - rule_ratio
            behind += (is_behind := gain.value < -GOODPUT_SLACK or gap.value < -RATIO_SLACK)
            print(
                f"| {cell.model.name} | {cell.radio.uplink_band_hz / 1e3:.0f} | {cell.cell.users} "
                f"| {cell.cell.nodes} | {rule_goodput.value:.0f} / {rule_ratio.value:.3f} "
                f"| {gain:+.1%} | {gap:+.3f} | {'behind' if is_behind else ''} |",
                flush=True,
            )
    sys.exit(f"Behind on {behind} of {len(cells)} cells." if behind else 0)


if __name__ == "__main__":
    main()
