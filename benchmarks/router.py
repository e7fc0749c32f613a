"""The OpenAI API beside vllm-router: the same real vLLM engines, requests and deadlines.

make bench-router [ARGS="--seconds 20 --seeds 3 --tuning-seconds 15 --shared-cores"]
"""

import argparse
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from benchmarks.router_bench import TUNING_SEED, Bench
from benchmarks.router_client import Client, Score
from benchmarks.router_peer import Goodput, Tuning, tune_above_capacity, tune_below_capacity
from harness.cell import Cell
from harness.vllm import TINY_LLAMA, running
from tpmppo import Outcome, load_scenario

SCENARIO = Path(__file__).parents[1] / "harness/cpu-continuous.toml"
LIGHT, HEAVY, HEAVIEST = 0.7, 1.5, 3.0
DEFAULTS, TUNED, OURS = "vllm-router, defaults", "vllm-router, tuned", "tpmppo"
COLUMNS = (
    "Load",
    "System",
    "Goodput /s",
    "Each seed",
    "Ratio",
    "Late",
    "Rejected",
    "429 after, s",
    "Good tokens /s",
    "Own CPU, cores",
    "Of tuned",
)


def tuned_for_each_load(
    bench: Bench, client: Client, capacity_per_s: float, in_flight: int, seconds: float
) -> dict[float, Tuning]:
    def goodput_at(load: float) -> Goodput:
        return lambda tuning: (
            bench.run(
                " ".join(tuning.flags),
                bench.router(tuning.flags),
                client,
                load * capacity_per_s,
                seconds,
                TUNING_SEED,
            ).good_per_s
        )

    heavy = tune_above_capacity(goodput_at(HEAVY), Tuning(max_concurrent_requests=in_flight), capacity_per_s)
    heaviest = tune_above_capacity(
        goodput_at(HEAVIEST), heavy._replace(queue_size=0, rate_limit_tokens_per_second=1), capacity_per_s
    )
    return {LIGHT: tune_below_capacity(goodput_at(LIGHT), heavy), HEAVY: heavy, HEAVIEST: heaviest}


def compare(bench: Bench, client: Client, seconds: float, seeds: int, tuning_seconds: float) -> None:
    capacity_per_s, in_flight = bench.capacity(client)
    tunings = tuned_for_each_load(bench, client, capacity_per_s, in_flight, tuning_seconds)
    print(f"Capacity: {capacity_per_s:.1f} requests a second, with {in_flight} in flight.")
    for load, tuning in tunings.items():
        print(f"Tuned for {load:g}×: {' '.join(tuning.flags)}")
    print(
        "Added to a lone request: vllm-router {:.1f} ms, tpmppo {:.1f} ms.\n".format(
            *bench.added_ms(client.model)
        )
    )

    _print_row(COLUMNS)
    _print_row(["---"] * len(COLUMNS))
    for load, tuning in tunings.items():
        systems = {DEFAULTS: bench.router(), TUNED: bench.router(tuning.flags), OURS: bench.tpmppo}
        scores: dict[str, list[Score]] = {label: [] for label in systems}
        # In turn, so that a host whose speed drifts favours none of them.
        for seed in range(seeds):
            for label, system in systems.items():
                scores[label].append(bench.run(label, system, client, load * capacity_per_s, seconds, seed))
        for label, each in scores.items():
            _print_row([f"{load:g}×", label, *_figures(each, sum(scores[TUNED], Score(0)))])


def _figures(each: Sequence[Score], tuned: Score) -> list[str]:
    score = sum(each, Score(0))
    return [
        f"{score.good_per_s:.1f}",
        ", ".join(f"{one.good_per_s:.1f}" for one in each),
        *(f"{score.share(outcome):.3f}" for outcome in (Outcome.GOOD, Outcome.LATE, Outcome.REJECTED)),
        f"{median(score.rejections_s):.2f}" if score.rejections_s else "",
        f"{score.good_tokens / score.seconds:.0f}",
        f"{score.system_cpu_s / score.seconds:.2f}",
        f"{score.good_per_s / tuned.good_per_s:.2f}",
    ]


def _print_row(cells: Sequence[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tuning-seconds", type=float, default=15)
    parser.add_argument("--shared-cores", action="store_true", help="let the system use the engines' cores")
    options, scenario = parser.parse_args(), load_scenario(SCENARIO)
    cores = sorted(os.sched_getaffinity(0))
    # A process keeps the cores that its parent had when it started.
    os.sched_setaffinity(0, cores if options.shared_cores else cores[:-1] or cores)
    with (
        running(TINY_LLAMA, count=scenario.cell.nodes) as engine_urls,
        tempfile.TemporaryDirectory() as folder,
        Cell(folder, SCENARIO, "tp-mppo") as cell,
    ):
        os.sched_setaffinity(0, cores if options.shared_cores else cores[-1:])
        bench, client = Bench(cell, engine_urls), Client(scenario, TINY_LLAMA)
        compare(bench, client, options.seconds, options.seeds, options.tuning_seconds)


if __name__ == "__main__":
    main()
