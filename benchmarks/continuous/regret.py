"""Looks for ordinary workloads on which we do worse than a plain router.

python -m benchmarks.continuous.regret                           # the figures to report
python -m benchmarks.continuous.regret --tuning --workloads 100  # the ones to work on

Workloads: `draw_workload` on 300 evaluation seeds, with none left out. Training and `--tuning` use other
seeds. Weights and priorities are equal. Each scheduler starts afresh on each workload, in one configuration.

Score: the requests on time, over all that arrived. A rejected request counts as a late one does. One that
states no limit is on time if its first token comes within 30 s.

Regret: the best router's score less ours, so it is negative where we lead. The best router is chosen for each
workload with hindsight, among the four routers at each of `LIMITS`. It may reject any request, even a patient
one. The aim is a regret above 0.01 on under 3% of the workloads, and above 0.05 on none.

The routers' results are kept in `--cache`, by a hash of the workload. Empty that folder after a change to the
routers or to the simulated nodes.
"""

import argparse
import hashlib
import json
import math
import os
from bisect import bisect
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from policy import load_scheduler
from policy.continuous.routers import node_loads
from policy.continuous.tp_mppo.workloads import SyntheticWorkload, draw_workload
from policy.registry import ROUTERS
from policy.training.config import VALIDATION_SEEDS
from policy.training.workers import worker_pool
from testbed.experiments.intervals import Estimate
from tpmppo import Outcome, Snapshot, load_scenario
from tpmppo.model.scheduler import Choice, ReadsBacklogs
from tpmppo.model.tally import Totals

BASE, RULE = load_scenario("trace-a100"), "deadline"
EVALUATION_SEEDS, TUNING_SEEDS, WORKLOADS = range(1000, 2**62), VALIDATION_SEEDS, 300
LIMITS = None, 96, 64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2, 1
NOTABLE_REGRET = 0.01
LOADS, BANDS = (0.5, 1, 2), ("Load under 0.5", "0.5 to 1", "1 to 2", "Over 2")


class Best(NamedTuple):
    router: str
    limit: int | None
    good: int


class Result(NamedTuple):
    seed: int
    description: str
    load: float
    requests: int
    best: Best
    ours: Mapping[str, Totals]

    def regret(self, name: str) -> float:
        return (self.best.good - self.ours[name]["goodput"]) / self.requests


class BeatenError(Exception):
    """The run can no longer pass the best one."""


class Trial(ReadsBacklogs):
    """One router's run, which stops once it cannot pass `to_beat`. `peak` is the most that a node held."""

    def __init__(self, workload: SyntheticWorkload, name: str, limit: int | None, to_beat: int) -> None:
        self._router, self._episode = load_scheduler(name, BASE, limit=limit), workload.episode()
        self._spare, self._counted = len(workload.arrivals) - to_beat, 0
        self.peak = self.good = 0
        with suppress(BeatenError):
            self.good = sum(record.outcome is Outcome.GOOD for record in self._episode.run(self))

    def decide(self, snapshot: Snapshot) -> Sequence[Choice]:
        records = self._episode.records
        self._spare -= sum(record.outcome is not Outcome.GOOD for record in records[self._counted :])
        self._counted = len(records)
        if self._spare <= 0:
            raise BeatenError
        choices = self._router.decide(snapshot)
        self.peak = max(
            self.peak, *(load.requests + choices.count(load.node) for load in node_loads(snapshot))
        )
        return choices


def best_router(workload: SyntheticWorkload) -> Best:
    """The best router and limit. It skips only runs that would repeat another, or could not do better."""
    prefixes = any(arrival.request.blocks for arrival in workload.arrivals)
    # One node leaves no choice, and without prefixes `cache-aware` is `least-loaded`.
    names = ROUTERS[:1] if workload.scenario.cell.nodes == 1 else ROUTERS
    best = Best(names[0], None, 0)
    for name in (name for name in names if prefixes or name != "cache-aware"):
        peak = math.inf
        for limit in LIMITS:
            # A limit that the last run never reached would repeat that run.
            if best.good < len(workload.arrivals) and (limit is None or limit <= peak):
                trial = Trial(workload, name, limit, best.good)
                peak = trial.peak
                if trial.good > best.good:
                    best = Best(name, limit, trial.good)
    return best


def cached_best_router(workload: SyntheticWorkload, cache: Path) -> Best:
    cell = workload.scenario
    nodes = [(node.latency, node.memory.capacity_tokens, node.gpu.max_requests) for node in cell.kinds]
    requests = [
        (at_s, r.input_tokens, r.max_output_tokens, r.output_tokens, r.limits, r.links, r.blocks)
        for at_s, r in workload.arrivals
    ]
    key = hashlib.sha256(repr((ROUTERS, LIMITS, cell.live, nodes, requests)).encode()).hexdigest()
    if not (path := cache / f"{key}.json").exists():
        cache.mkdir(parents=True, exist_ok=True)
        partial_path = path.with_suffix(f".{os.getpid()}")
        partial_path.write_text(json.dumps(best_router(workload)))
        partial_path.replace(path)
    return Best(*json.loads(path.read_text()))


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
