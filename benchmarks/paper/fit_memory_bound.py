"""Fits the values that the paper leaves out to what it states in absolute terms, for `paper-memory-bound`.

python -m benchmarks.paper.fit_memory_bound

No scheduler is compared with another. `random`, which needs no training, screens a grid. The paper's own
learner then decides among the nearest cells. All episodes have validation seeds.
"""

from itertools import product
from typing import NamedTuple

from policy.static.paper_baselines.flat.scheduler import FlatPolicy
from policy.static.rules import Random
from policy.training.config import VALIDATION_SEEDS, TrainingConfig
from policy.training.train import train
from policy.training.workers import worker_pool
from testbed.experiments.reproduction.claims import POOLED_RATIOS
from testbed.experiments.reproduction.studies import FLAT, FULL, pooled_cells, with_band, with_gpu
from tpmppo import Scenario, Scheduler, Tally, load_scenario, run_episode
from tpmppo.model.tally import Totals

TERAFLOPS = 3, 4.5, 6, 9, 12, 24.1  # from an eighth of the L2's FP32 rate
FREE_GB = 2, 3, 3.5, 4, 5, 7, 10.5  # up to all that the weights leave
BAND_KHZ = 30, 100, 1000
THINK_S = 0.1, 0.3, 1, 3
LOW_RATIO = 0.75  # our upper bound for what the paper calls "relatively low"
MAIN_CAUSE = 1 / 3  # a main cause has at least this share of the failures, as there are three causes
SCREENING_EPISODES, FINAL_EPISODES, FINALISTS = 3, 16, 6


class Values(NamedTuple):
    teraflops: float
    free_gb: float
    band_khz: float
    think_s: float

    def cell(self) -> Scenario:
        paper = load_scenario("paper")
        requests = paper.requests.model_copy(update={"think_time_s": self.think_s})
        cell = with_band(paper.model_copy(update={"requests": requests}), self.band_khz)
        memory_bytes = paper.model.weights_bytes + self.free_gb * 1e9
        return with_gpu(cell, compute_flop_per_s=self.teraflops * 1e12, memory_bytes=memory_bytes)


class Fit(NamedTuple):
    """The goodput ratios at both ends of Figure 5c and at 6 nodes in 5a, where 5a and 5b are highest."""

    fewest_gpus: float
    most_gpus: float
    six_nodes: float
    oom_of_failures: float

    @property
    def distance(self) -> float:
        """The total deviation of these figures from the paper's."""
        low, high = POOLED_RATIOS
        beyond = max(self.six_nodes - LOW_RATIO, 0) + max(MAIN_CAUSE - self.oom_of_failures, 0)
        return abs(self.fewest_gpus - low) + abs(self.most_gpus - high) + beyond


def totals_of(cell: Scenario, scheduler: Scheduler, episodes: int) -> Totals:
    return Tally.pooled(Tally(run_episode(cell, scheduler, s)) for s in VALIDATION_SEEDS[:episodes]).totals()


def measure(values: Values, final: bool) -> Fit:
    cell, episodes = values.cell(), FINAL_EPISODES if final else SCREENING_EPISODES

    def ratio(point: Scenario) -> float:
        config = TrainingConfig((point,), FLAT, FULL.training_episodes)
        scheduler = FlatPolicy(train(config)[0]) if final else Random()
        return totals_of(point, scheduler, episodes)["goodput_ratio"]

    fewest, *_, most = pooled_cells(cell).values()
    # The paper blames memory for what its weaker schedulers lose, so this is always of `random`.
    careless = totals_of(cell, Random(), episodes)
    oom = careless["oom"] / max(careless["requests"] - careless["goodput"], 1)
    return Fit(ratio(fewest), ratio(most), ratio(cell.resized(users=20, nodes=6)), oom)


def nearest(grid: list[Values], *, final: bool) -> list[Values]:
    with worker_pool() as pool:
        fits = dict(zip(grid, pool.map(measure, grid, [final] * len(grid)), strict=True))
    best = sorted(grid, key=lambda values: fits[values].distance)[:FINALISTS]
    print(f"With {FLAT if final else 'random'}: {', '.join(Values._fields + Fit._fields)}, distance")
    for values in best:
        print(*values, *(f"{n:.3f}" for n in (*fits[values], fits[values].distance)), sep="\t", flush=True)
    return best


if __name__ == "__main__":
    every = [Values(*values) for values in product(TERAFLOPS, FREE_GB, BAND_KHZ, THINK_S)]
    nearest(nearest(every, final=False), final=True)
