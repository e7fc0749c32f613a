"""The CPU time that `tp-mppo` and `deadline` take to decide one slot, in each batching mode.

python -m benchmarks.overload.decision_time
"""

import statistics
import time

from rich.console import Console
from rich.table import Table

from policy import load_scheduler
from tpmppo import Scenario, Scheduler, Snapshot, load_scenario
from tpmppo.model.snapshot import Running, idle_nodes
from tpmppo.simulator.users import place_users

# Requests, nodes, and how many different slots to time.
SIZES = (15, 3, 200), (125, 8, 20), (250, 16, 10), (500, 32, 5), (1000, 64, 5)
SCHEDULERS = "tp-mppo", "deadline"
RUNNING = 10


def full_slot(scenario: Scenario, seed: int) -> Snapshot:
    """A snapshot in which every user waits. Static nodes are idle; continuous ones are already busy."""
    requests, nodes = [next(user) for user in place_users(scenario, seed)], idle_nodes(scenario)
    for node in nodes if scenario.batching == "continuous" else ():
        node.running = tuple(
            Running(d.input_tokens, d.max_output_tokens, 20, d.spec.slo_s) for d in requests[:RUNNING]
        )
    return Snapshot(
        tuple(r.spec.waiting(r.input_tokens, scenario.slot_s / 2, r.links) for r in requests),
        nodes,
        scenario.slot_s,
        scenario.batching,
        arrivals_per_slot=len(requests),
        output_fraction=scenario.requests.mean_output_fraction,
    )


def timed(scheduler: Scheduler, snapshot: Snapshot) -> tuple[float, int]:
    """The CPU time, and the number of requests placed."""
    started_s = time.thread_time()
    choices = scheduler.decide(snapshot)
    return time.thread_time() - started_s, sum(isinstance(choice, int) for choice in choices)


def report(scenario: Scenario) -> None:
    schedulers = {name: load_scheduler(name, scenario) for name in SCHEDULERS}
    columns = "Requests × nodes", "Scheduler", "Placed", "Median ms", "Of 1 s", "µs a pair", "× deadline"
    table = Table(*columns, title=f"{scenario.name}: {scenario.batching} batching")
    for requests, nodes, slots in SIZES:
        snapshots = [full_slot(scenario.resized(users=requests, nodes=nodes), seed) for seed in range(slots)]
        runs = [{name: timed(scheduler, s) for name, scheduler in schedulers.items()} for s in snapshots]
        medians_s = {name: statistics.median(run[name][0] for run in runs) for name in SCHEDULERS}
        for name, time_s in medians_s.items():
            table.add_row(
                f"{requests} × {nodes}",
                name,
                f"{statistics.mean(run[name][1] for run in runs):.0f}",
                f"{1e3 * time_s:.2f}",
                f"{time_s:.2%}",
                f"{1e6 * time_s / requests / nodes:.1f}",
                f"{time_s / medians_s['deadline']:.2f}",
            )
    Console(width=110).print(table)


if __name__ == "__main__":
    for name in ("paper", "trace-a100"):
        report(load_scenario(name))
