"""One speed of each table of docs/continuous.md: `tpmppo serve` on emulated engines, and the simulator.

python -m benchmarks.fidelity.continuous_live DATA_FOLDER [--case bursts]

Both get the same first minutes of the traffic, in real time. The aim is a gap of at most 0.03.
"""

import argparse
from pathlib import Path

from benchmarks.routers.systems import OURS, System
from benchmarks.routers.traces import played
from harness.tenants import FLOOD, QUIET
from harness.traces import TRAFFIC, arrivals_of
from policy import load_scheduler
from policy.registry import DEFAULT_SCHEDULER
from tpmppo import Tally, load_scenario
from tpmppo.simulator.episode import run_users
from tpmppo.simulator.replay import Arrival, as_episode

# A trace, its speed, and the seconds that are played: enough for some requests to miss their limits.
TRACES = {"overload": ("deadline", 2, 200), "bursts": ("bursts", 6, 200), "agents": ("agents", 1.5, 360)}
CASES = *TRACES, "flood"


def traffic(case: str, folder: Path) -> tuple[str, list[Arrival], float]:
    """A built-in scenario, its arrivals, and for how long they come."""
    if case == "flood":
        arrivals = sorted(FLOOD.arrivals(0) + QUIET.arrivals(0), key=lambda arrival: arrival.at_s)
        return "trace-a100", arrivals, FLOOD.seconds
    name, speed, seconds = TRACES[case]
    arrivals = [arrival for arrival in arrivals_of(folder, TRAFFIC[name], speed) if arrival.at_s < seconds]
    return TRAFFIC[name].scenario, arrivals, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="with the traces, named as in docs/files.md")
    parser.add_argument("--case", action="append", choices=CASES, help="by default, all")
    options = parser.parse_args()
    print("| On time | Requests | Simulator | Live | Gap | Machine busy |\n" + "|---" * 6 + "|")
    for case in options.case or CASES:
        name, arrivals, seconds = traffic(case, options.folder)
        scenario, users = as_episode(load_scenario(name), arrivals)
        simulated = Tally(run_users(scenario, load_scheduler(DEFAULT_SCHEDULER, scenario), users)).totals()
        live = played(System(OURS), name, arrivals, seconds)
        rows = {case: (simulated, live.totals)}
        if case == "flood":
            rows["its quiet tenant"] = (
                simulated["by_tenant"][QUIET.name],
                live.totals["by_tenant"][QUIET.name],
            )
        for label, (before, after) in rows.items():
            expected, seen = before["goodput_ratio"], after["goodput_ratio"]
            cells = f"{expected:.3f} | {seen:.3f} | {seen - expected:+.3f} | {live.machine_busy:.0%}"
            print(f"| {label} | {after['requests']:.0f} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
