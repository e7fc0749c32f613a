"""The same users on a live cell with emulated engines, and in the simulator.

python -m benchmarks.fidelity.sim_vs_live [--scenario paper] [--scheduler tp-mppo] [--slots 300] [--seed 0]
"""

import argparse
import tempfile
from pathlib import Path

from harness.live_comparison import compare
from tpmppo import Outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", default="paper")
    parser.add_argument("--scheduler", default="tp-mppo")
    parser.add_argument("--slots", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    with tempfile.TemporaryDirectory() as folder:
        result = compare(Path(folder), **vars(parser.parse_args()))
    print("| | Requests | Goodput | Goodput ratio |\n|---|---|---|---|")
    for label, requests, good in (
        ("Simulator", result.simulator["requests"], result.simulator["goodput"]),
        ("Live users, emulated engines", result.users["requests"], result.users["goodput"]),
        ("The controller's counters", sum(result.controller.values()), result.controller[Outcome.GOOD]),
    ):
        print(f"| {label} | {requests:.0f} | {good:.0f} | {good / requests:.3f} |")
    print(f"\nThe counters and the users differ by at most {result.miscounted:.4f} of the requests.")


if __name__ == "__main__":
    main()
