"""Traffic recorded by `serve` at twice its capacity, replayed on the scenario that it wrote.

python -m benchmarks.recorded_replay

The engines are two emulated A100s. Capacity is what `size` finds for 0.9 on time, from a light recording.
"""

import json
import tempfile
from pathlib import Path

from harness.cell import Cell, run_tpmppo
from harness.emulated_vllm import emulated_vllms

LIGHT_RATE, LIGHT_S, HEAVY_S = 5, 40, 60


def result_of(*arguments: object) -> dict:
    done = run_tpmppo(*arguments, "--json", timeout_s=1200)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def recorded(folder: Path, rate: float, duration_s: float, seed: int) -> tuple[dict, tuple[object, ...]]:
    """The users' totals, and the flags that replay them."""
    trace = folder / f"{seed}.csv"
    with Cell(folder, scheduler="tp-mppo") as cell, emulated_vllms(cell, 2, "trace-a100") as urls:
        cell.start_serve(urls, "--trace-out", trace, "--state-dir", state := folder / f"state-{seed}")
        flags = "--url", cell.url, "--rate", rate, "--duration", duration_s, "--seed", seed
        totals = result_of("load", "--chat", "--ttft-s", 2, "--tpot-s", 0.05, *flags)
        scenario = state / f"serve-{cell.url.rpartition(':')[2]}.toml"
    return totals, ("--scenario", scenario, "--trace", trace)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _, light = recorded(Path(folder), LIGHT_RATE, LIGHT_S, seed=1000)
        capacity = LIGHT_RATE * result_of("size", *light, "--target", 0.9)["most_speed"]
        live, heavy = recorded(Path(folder), 2 * capacity, HEAVY_S, seed=0)
        replayed = result_of("evaluate", *heavy)
    print(f"Capacity: {capacity:.1f} turns a second.\n| | Requests | Goodput ratio |\n|---|---|---|")
    for name, totals in ("Live, emulated engines", live), ("Replayed", replayed):
        print(f"| {name} | {totals['requests']:.0f} | {totals['goodput_ratio']:.3f} |")


if __name__ == "__main__":
    main()
