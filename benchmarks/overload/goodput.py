"""Goodput of a live cell with emulated engines, from its capacity to ten times that."""

import json
import random
import tempfile
from pathlib import Path

import psutil

from harness.cell import Cell, run_tpmppo

SECONDS = 30
# Three A100 nodes, and roughly the requests a second at which they begin to reject.
CAPACITY_PER_S = {"a100-llama2-7b": 4, "trace-a100": 12}
LOADS = 1, 3, 10


def write_trace(path: Path, per_s: float) -> None:
    """Poisson arrivals that do not wait for answers."""
    rng, now_s, rows = random.Random(0), 0.0, ["arrival_s,input_tokens,output_tokens,max_output_tokens,slo_s"]
    while (now_s := now_s + rng.expovariate(per_s)) < SECONDS:
        cap = rng.choice([64, 128, 256])
        rows.append(f"{now_s:.4f},{rng.choice([128, 256, 512])},{rng.randint(cap // 2, cap)},{cap},6")
    path.write_text("\n".join(rows))


def main() -> None:
    print("Emulated engines.\nscenario        load  requests  goodput  ratio  of peak  controller MB")
    for scenario, capacity_per_s in CAPACITY_PER_S.items():
        with tempfile.TemporaryDirectory() as folder, Cell(folder, scenario, "tp-mppo") as cell:
            cell.start(nodes=3)
            trace, peak = Path(folder, "trace.csv"), 0
            for load in LOADS:
                write_trace(trace, load * capacity_per_s)
                users = run_tpmppo(
                    "load", "--url", cell.url, "--scenario", scenario, "--trace", trace, "--json"
                )
                totals = json.loads(users.stdout)
                peak = max(peak, totals["goodput"])
                megabytes = psutil.Process(cell.controller.pid).memory_info().rss / 1e6
                print(
                    f"{scenario:15} {load:3}× {totals['requests']:9} {totals['goodput']:8} "
                    f"{totals['goodput_ratio']:6.2f} {totals['goodput'] / peak:8.2f} {megabytes:14.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
