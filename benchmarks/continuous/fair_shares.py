"""Whether tenants get their shares of a saturated cell, on the workloads of `harness/tenants.py`.

python -m benchmarks.continuous.fair_shares

- flood: the share on time of a quiet tenant B with large prompts, and of all, beside A's flood of small ones.
- weights: A's node time over B's, where A has three times the weight and both want more. The aim is 3.
- priority: the share on time of a higher priority that fits the cell, alone and beside a flood.

Each figure is a mean over the seeds, with its 95% interval. A ratio is nan if B got no time.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial

from harness.tenants import CELL, FLOOD, QUIET, URGENT, WEIGHTED, Tenant, compete, node_times_s
from policy import load_scheduler
from policy.registry import ROUTERS
from policy.training.workers import worker_pool
from testbed.experiments.intervals import Estimate
from tpmppo import Scheduler, Tally
from tpmppo.model.outcome import NO_LIMITS

SCHEDULERS, ROUTER_LIMIT, FLOODS_PER_S = ("least-loaded", "deadline", "tp-mppo"), 32, (40, 80)
Fresh = Callable[[], Scheduler]


def on_time(tenants: Sequence[Tenant], scheduler: Scheduler, seed: int) -> tuple[float, float]:
    """The share on time of tenant B, and of all."""
    totals = Tally(compete(tenants, scheduler, seed)).totals()
    return totals["by_tenant"]["B"]["goodput_ratio"], totals["goodput_ratio"]


def flood(fresh: Fresh, seed: int) -> dict[str, float]:
    row = {}
    for per_s in FLOODS_PER_S:
        row[f"{per_s}/s: B"], row[f"{per_s}/s: all"] = on_time(
            [FLOOD._replace(per_s=per_s), QUIET], fresh(), seed
        )
    return row


def weights(fresh: Fresh, seed: int) -> dict[str, float]:
    times_s = {name: node_times_s(tenants, fresh(), seed) for name, tenants in WEIGHTED.items()}
    return {name: own["A"] / own["B"] if own["B"] else float("nan") for name, own in times_s.items()}


def priority(fresh: Fresh, seed: int) -> dict[str, float]:
    others = {
        "Alone": [],
        "Beside a firm flood": [FLOOD],
        "A patient one": [FLOOD._replace(limits=NO_LIMITS)],
    }
    return {name: on_time([*tenants, URGENT], fresh(), seed)[0] for name, tenants in others.items()}


CHECKS = {"flood": flood, "weights": weights, "priority": priority}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--check", action="append", choices=CHECKS, help="by default, all")
    parser.add_argument("--scheduler", action="append", help=f"a router gets --limit {ROUTER_LIMIT}")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    parser.add_argument("--workers", type=int, help="by default, one for each core")
    options = parser.parse_args()
    with worker_pool(workers=options.workers) as pool:
        for check in options.check or CHECKS:
            for n, name in enumerate(options.scheduler or SCHEDULERS):
                limit = ROUTER_LIMIT if name in ROUTERS else None
                fresh = partial(load_scheduler, name, CELL, limit=limit)
                rows = list(pool.map(partial(CHECKS[check], fresh), options.seeds))
                if not n:
                    print(f"\n| {check.title()} |", *(f"{column} |" for column in rows[0]))
                    print("|---" * (len(rows[0]) + 1) + "|")
                cells = (f"{Estimate.mean([row[column] for row in rows]):.3f} |" for column in rows[0])
                print(f"| `{name}{f' --limit {limit}' if limit else ''}` |", *cells, flush=True)


if __name__ == "__main__":
    main()
