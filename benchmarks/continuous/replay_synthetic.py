"""Goodput ratios on synthetic workloads that nothing was trained or tuned on, and the lead over `deadline`.

python -m benchmarks.continuous.replay_synthetic
python -m benchmarks.continuous.replay_synthetic --tune    # nearby settings, on validation workloads
"""

import argparse
from bisect import bisect
from dataclasses import replace
from itertools import repeat
from statistics import fmean

from policy import load_scheduler
from policy.continuous.rules import ContinuousDeadline
from policy.continuous.tp_mppo.workloads import draw_workload
from policy.training.config import VALIDATION_SEEDS
from policy.training.workers import worker_pool
from testbed.experiments.intervals import Estimate
from tpmppo import Scheduler, load_scenario

BASE, RULE = load_scenario("trace-a100"), ContinuousDeadline()
UNSEEN_SEEDS, TUNING_SEEDS = range(1000, 1120), VALIDATION_SEEDS[:32]
NEIGHBOURS = {"margin": (1.2, 1.6), "least_gain": (0.5, 0.8), "queue_share": (0.05, 0.5)}
LOADS = 1, 2


def goodput_ratio(scheduler: Scheduler, seed: int) -> float:
    return draw_workload(BASE, seed).totals(scheduler)["goodput_ratio"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["lmetric", "tp-mppo"], help="or policy files")
    parser.add_argument("--tune", action="store_true")
    options = parser.parse_args()
    seeds = TUNING_SEEDS if options.tune else UNSEEN_SEEDS
    others: dict[str, Scheduler] = (
        {f"{key} {v}": replace(RULE, **{key: v}) for key, values in NEIGHBOURS.items() for v in values}
        if options.tune
        else {name: load_scheduler(name, BASE) for name in options.names}
    )
    bands = [bisect(LOADS, draw_workload(BASE, seed).load) for seed in seeds]
    print("| Scheduler | Load under 1 | 1 to 2 | Over 2 | All | Lead over `deadline` |\n" + "|---" * 6 + "|")
    with worker_pool() as pool:
        rule = None
        for name, scheduler in ({"deadline": RULE} | others).items():
            ratios = list(pool.map(goodput_ratio, repeat(scheduler), seeds))
            overall = Estimate.mean(ratios)
            rule = rule or overall
            means = (fmean(r for r, b in zip(ratios, bands, strict=True) if b == band) for band in range(3))
            lead = "" if overall is rule else f"{overall - rule:+.3f}"
            print(f"| `{name}` |", *(f"{m:.3f} |" for m in (*means, overall.value)), lead, "|", flush=True)


if __name__ == "__main__":
    main()
