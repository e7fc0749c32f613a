"""Goodput ratios on synthetic workloads that training never draws. `deadline`'s margin is chosen here.

python -m benchmarks.replay_synthetic --margins 1.05 1.15 1.25 1.4
"""

import argparse
import statistics
from bisect import bisect
from copy import deepcopy

from policy import load_scheduler
from policy.continuous.rules import MARGIN, ContinuousDeadline
from policy.continuous.tp_mppo.scheduler import Greedy
from policy.continuous.tp_mppo.teacher import teacher_scores
from policy.continuous.tp_mppo.workloads import Workload, draw_workload
from policy.training.config import VALIDATION_SEEDS
from tpmppo import Scheduler, Tally, load_scenario
from tpmppo.model.scheduler import Router
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.replay import as_episode


def goodput_ratio(scheduler: Scheduler, workload: Workload) -> float:
    episode = Episode(*as_episode(workload.scenario, workload.arrivals), routed=isinstance(scheduler, Router))
    episode.snapshots.lengths = episode.snapshot.lengths = deepcopy(workload.lengths)
    return Tally(episode.run(scheduler)).totals()["goodput_ratio"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", type=int, default=60)
    parser.add_argument("--margins", type=float, nargs="*", default=[MARGIN])
    parser.add_argument("--policies", nargs="*", default=["tp-mppo"], help="names or policy files")
    options = parser.parse_args()
    base = load_scenario("trace-a100")
    workloads = [draw_workload(base, seed) for seed in VALIDATION_SEEDS[: options.workloads]]
    schedulers: dict[str, Scheduler] = {
        "`least-loaded`": load_scheduler("least-loaded", base),
        **{f"`deadline`, margin {margin}": ContinuousDeadline(margin) for margin in options.margins},
        "the teacher": Greedy(teacher_scores),
        **{f"`{name}`": load_scheduler(name, base) for name in options.policies},
    }
    print("| Scheduler | Load under 1 | 1 to 2 | 2 to 4 | All |\n|---|---|---|---|---|")
    for label, scheduler in schedulers.items():
        columns: list[list[float]] = [[], [], [], []]
        for workload in workloads:
            columns[-1].append(ratio := goodput_ratio(scheduler, workload))
            columns[bisect((1, 2), workload.load)].append(ratio)
        print(f"| {label} |", *(f"{statistics.mean(c):.3f} |" if c else "|" for c in columns), flush=True)


if __name__ == "__main__":
    main()
