"""The CPU time to replay a trace against its real duration.

python -m benchmarks.continuous.replay_speed azure-conversation.csv
"""

import argparse
import logging
import statistics
import time
from collections.abc import Sequence
from pathlib import Path

from policy import load_scheduler
from tpmppo import load_scenario
from tpmppo.files.trace import TraceRow, read_trace
from tpmppo.simulator.episode import run_users
from tpmppo.simulator.replay import as_episode, trace_arrivals

CELL = load_scenario("trace-a100")
ROWS = 10_000


def replay_cpu_s(name: str, rows: Sequence[TraceRow]) -> float:
    rows = [row._replace(arrival_s=row.arrival_s - rows[0].arrival_s) for row in rows]
    scheduler, started_s = load_scheduler(name, CELL), time.process_time()
    scenario, users = as_episode(CELL, trace_arrivals(rows, CELL))
    run_users(scenario, scheduler, users)
    return time.process_time() - started_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path)
    rows = read_trace(parser.parse_args().trace)[:ROWS]
    logging.disable(logging.WARNING)  # every replay would repeat the notice of rows left out
    tenth = len(rows) // 10
    print(
        f"| {len(rows):,} rows, {rows[-1].arrival_s:,.0f} s | CPU s | × real time | × a tenth of the rows |"
    )
    print("|---|---|---|---|")
    for name in ("round-robin", "deadline", "tp-mppo"):
        whole_s = replay_cpu_s(name, rows)
        # The load drifts along a trace, so no single tenth stands for the whole.
        tenth_s = statistics.mean(replay_cpu_s(name, rows[n * tenth : (n + 1) * tenth]) for n in range(10))
        print(f"| `{name}` | {whole_s:.1f} | {rows[-1].arrival_s / whole_s:,.0f} | {whole_s / tenth_s:.1f} |")


if __name__ == "__main__":
    main()
