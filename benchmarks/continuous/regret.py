"""Looks for ordinary workloads on which we do worse than a plain router.

python -m benchmarks.continuous.regret                           # the figures to report
python -m benchmarks.continuous.regret --tuning --workloads 100  # the ones to work on

Workloads: `draw_workload` on 300 evaluation seeds, with none left out. Training and `--tuning` use other
seeds. Weights and priorities are equal. Each scheduler starts afresh on each workload, in one configuration.

Score: the requests on time, over all that arrived. A rejected request counts as a late one does. One that
states no limit is on time if its first token comes within 30 s.

Regret: the best router's score less ours, so it is negative where we lead. The best router is chosen for each
workload with hindsight, among the four routers at 13 limits from 1 to 96, and at none. It may reject any
request, even a patient one. The aim is a regret above 0.01 on under 3% of workloads, and above 0.05 on none.

The routers' results are kept in `--cache`, by a hash of the workload. Empty that folder after a change to the
routers or to the simulated nodes.
"""

import argparse
from bisect import bisect
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from harness.best_router import Best, cached_best_router
from policy import load_scheduler
from policy.continuous.tp_mppo.workloads import draw_workload
from policy.training.config import VALIDATION_SEEDS
from policy.training.workers import worker_pool
from testbed.experiments.intervals import Estimate
from tpmppo import load_scenario
from tpmppo.model.tally import Totals

BASE, RULE = load_scenario("trace-a100"), "deadline"
EVALUATION_SEEDS, TUNING_SEEDS, WORKLOADS = range(2000, 2**62), VALIDATION_SEEDS, 300
NOTABLE_REGRET = 0.01
LOADS, BANDS = (0.5, 1, 2), ("Load under 0.5", "0.5 to 1", "1 to 2", "Over 2")


class Result(NamedTuple):
    seed: int
    description: str
    load: float
    requests: int
    best: Best
    ours: Mapping[str, Totals]

    def regret(self, name: str) -> float:
        return (self.best.good - self.ours[name]["goodput"]) / self.requests


def score(names: Sequence[str], cache: Path, seed: int) -> Result:
    workload = draw_workload(BASE, seed)
    ours = {name: workload.totals(load_scheduler(name, BASE)) for name in names}
    best = cached_best_router(workload, cache)
    return Result(seed, workload.description, workload.load, len(workload.arrivals), best, ours)


def print_summary(results: Sequence[Result], names: Sequence[str]) -> None:
    shares = {"Best router": [r.best.good / r.requests for r in results]}
    shares |= {name: [r.ours[name]["goodput_ratio"] for r in results] for name in names}
    print(f"| Of {len(results)} | Regret above {NOTABLE_REGRET} | Worst regret | Mean on time |")
    print("|---" * 4 + "|")
    print(f"| Best router | | | {fmean(shares['Best router']):.3f} |")
    for name in names:
        regrets = [result.regret(name) for result in results]
        notable = sum(regret > NOTABLE_REGRET for regret in regrets)
        print(f"| {name} | {notable / len(results):.1%} ({notable}) | {max(regrets):.3f} |", end=" ")
        print(f"{fmean(shares[name]):.3f} |")

    bands = [bisect(LOADS, result.load) for result in results]
    counts = Counter(bands)
    print("\n| Lead | All |", *(f"{BANDS[band]} ({counts[band]}) |" for band in sorted(counts)))
    print("|---" * (len(counts) + 2) + "|")
    for name, other in ((name, other) for other in (RULE, "Best router") for name in names):
        if other in shares and other != name:
            leads = [ours - theirs for ours, theirs in zip(shares[name], shares[other], strict=True)]
            by_band = ([x for x, b in zip(leads, bands, strict=True) if b == band] for band in sorted(counts))
            print(
                f"| {name} over {other.lower()} |", *(f"{Estimate.mean(x):+.3f} |" for x in (leads, *by_band))
            )


def print_worst(results: Sequence[Result], name: str, count: int) -> None:
    print(f"\nThe worst for {name}:")
    for result in sorted(results, key=lambda result: -result.regret(name))[:count]:
        (router, limit, good), ours = result.best, result.ours[name]
        missed = ", ".join(f"{limit} {n}" for limit, n in ours["missed"].items() if n)
        print(
            f"- {result.regret(name):+.3f}, seed {result.seed}: {result.description}\n"
            f"  {router}, limit {limit or 'none'}: {good} on time. Ours: {ours['goodput']} on time, "
            f"{ours['rejected']} rejected, {ours['late']} late{f' ({missed})' if missed else ''}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scheduler", action="append", help="a name or a policy file; repeat it for more")
    parser.add_argument("--tuning", action="store_true", help="use the seeds that may be tuned on")
    parser.add_argument("--workloads", type=int, default=WORKLOADS, help="only the first so many")
    parser.add_argument("--seeds", type=int, nargs="+", help="exactly these workloads")
    parser.add_argument("--worst", type=int, default=3, help="how many workloads to describe")
    parser.add_argument("--workers", type=int, help="by default, one for each core")
    parser.add_argument("--cache", type=Path, default=Path("runs/regret"))
    options = parser.parse_args()
    if options.workloads < 1:
        parser.error("--workloads must be at least 1")
    names = options.scheduler or ["tp-mppo", RULE]
    seeds = options.seeds or (TUNING_SEEDS if options.tuning else EVALUATION_SEEDS)[: options.workloads]
    with worker_pool(workers=options.workers) as pool:
        results = list(pool.map(partial(score, names, options.cache), seeds))
    print_summary(results, names)
    for name in names if options.worst else ():
        print_worst(results, name, options.worst)


if __name__ == "__main__":
    main()
