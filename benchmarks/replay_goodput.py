"""On-time requests and on-time output tokens of every continuous scheduler on a trace, as a Markdown table.

python -m benchmarks.replay_goodput azure-conversation.csv
"""

import argparse
from pathlib import Path

from policy import load_scheduler
from tpmppo import Scenario, Tally, load_scenario
from tpmppo.files.trace import read_trace
from tpmppo.simulator.episode import run_users
from tpmppo.simulator.replay import Arrival, as_episode, trace_arrivals

SPEEDS = 1, 2, 3
# The last baseline is given the best of these limits for each column, which no operator could know.
LIMITS = 8, 10, 12, 16, 24, 32
SCHEDULERS = {
    "`round-robin`": [("round-robin", None)],
    "`least-loaded`": [("least-loaded", None)],
    "`least-loaded`, best `--limit`": [("least-loaded", limit) for limit in LIMITS],
    "`deadline`": [("deadline", None)],
    "`tp-mppo`": [("tp-mppo", None)],
}


def on_time(cell: Scenario, arrivals: list[Arrival], name: str, limit: int | None) -> tuple[float, float]:
    """The shares of the requests, and of their output tokens, that were on time."""
    scenario, users = as_episode(cell, arrivals)
    totals = Tally(run_users(scenario, load_scheduler(name, cell, limit=limit), users)).totals()
    return totals["goodput_ratio"], totals["good_tokens"] / sum(a.request.output_tokens for a in arrivals)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path)
    cell, rows = load_scenario("trace-a100"), read_trace(parser.parse_args().trace)
    for caps in ("tight", "fixed"):
        replays = [trace_arrivals(rows, cell, speed, caps) for speed in SPEEDS]
        print(f"\n| `--caps {caps}`, {len(replays[0]):,} requests | Speed 1 | Speed 2 | Speed 3 |")
        print("|---|---|---|---|")
        for label, variants in SCHEDULERS.items():
            best = [max(on_time(cell, arrivals, *variant) for variant in variants) for arrivals in replays]
            print(
                f"| {label} |", *(f"{requests:.3f} ({tokens:.2f}) |" for requests, tokens in best), flush=True
            )


if __name__ == "__main__":
    main()
