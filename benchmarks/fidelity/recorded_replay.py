"""Traffic recorded by `serve` at twice its capacity, replayed on the scenario that it wrote.

python -m benchmarks.fidelity.recorded_replay [--real] [--seeds 1000]

The engines are two emulated A100s with no prefix cache, or with `--real` the two vLLM servers of
`make test-vllm`. Capacity is what `size` finds for 0.9 on time, from a light recording.
"""

import argparse
import json
import tempfile
from pathlib import Path

from harness.cell import Cell, run_tpmppo
from harness.emulated_vllm import emulated_vllms
from harness.vllm import TINY_LLAMA, running

LIGHT_RATE, LIGHT_S, LIGHT_SEED, HEAVY_S = 5, 40, 2000, 60
EMULATED_TPOT_S, REAL_TPOT_S = 0.05, 0.1


def result_of(*arguments: object) -> dict:
    done = run_tpmppo(*arguments, "--json", timeout_s=1200)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def recorded(folder: Path, urls: list[str], *load_flags: object) -> tuple[dict, tuple[object, ...]]:
    """The users' totals, and the flags that replay them."""
    trace = Path(tempfile.mkdtemp(dir=folder)) / "trace.csv"
    with Cell(trace.parent, scheduler="tp-mppo") as cell:
        cell.start_serve(urls, "--trace-out", trace, "--state-dir", folder)
        totals = result_of("load", "--chat", "--url", cell.url, *load_flags)
        scenario = folder / f"serve-{cell.url.rpartition(':')[2]}.toml"
    return totals, ("--scenario", scenario, "--trace", trace)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real", action="store_true")
    parser.add_argument("--seeds", nargs="+", type=int, default=(0, 1, 2), help="from 1000 for a pilot")
    given = parser.parse_args()
    limits = "--ttft-s", 2, "--tpot-s", REAL_TPOT_S if given.real else EMULATED_TPOT_S
    with (
        tempfile.TemporaryDirectory() as folder,
        Cell(folder) as cell,
        running(TINY_LLAMA, count=2) if given.real else emulated_vllms(cell, 2, "trace-a100") as urls,
    ):

        def play(rate: float, duration_s: float, seed: int) -> tuple[dict, tuple[object, ...]]:
            flags = "--rate", rate, "--duration", duration_s, "--seed", seed
            return recorded(Path(folder), urls, *limits, *flags)

        _, light = play(LIGHT_RATE, LIGHT_S, LIGHT_SEED)
        capacity = LIGHT_RATE * result_of("size", *light, "--target", 0.9)["most_speed"]
        print(f"Capacity: {capacity:.1f} turns a second, on {'real' if given.real else 'emulated'} engines.")
        print("| Seed | Requests | On time, live | Replayed |\n|---|---|---|---|")
        for seed in given.seeds:
            live, heavy = play(2 * capacity, HEAVY_S, seed)
            ratios = (f"{totals['goodput_ratio']:.3f}" for totals in (live, result_of("evaluate", *heavy)))
            print(f"| {seed} | {live['requests']:.0f} | {' | '.join(ratios)} |", flush=True)


if __name__ == "__main__":
    main()
