"""The same users in the simulator and on real vLLM, on the CPU. `make test-vllm` installs what it needs.

python -m benchmarks.fidelity.sim_vs_vllm [--seeds 5] [--slots 120]

The simulator gets only a profile, a call time and a margin, all measured beforehand,
with other users than those compared.
"""

import argparse
import asyncio
import json
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import chain
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

from edge_node.latency.calibration.fit import Fit, fit_profile
from edge_node.latency.calibration.probe import measure_url
from edge_node.latency.calibration.profile_file import profile_section
from harness.cell import TIMEOUT_S, Cell, run_tpmppo
from harness.live_comparison import simulate
from harness.vllm import TINY_LLAMA, running
from tpmppo import load_scenario
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.tally import Totals

SCENARIO, SCHEDULERS = "cpu-tiny", ("tp-mppo", "heuristic")
_WARM_UP_SEED, _WARM_UP_SLOTS = 1_000, 80
_LOOK_S = 5.0


class LiveRun(NamedTuple):
    totals: Totals
    slowdown: float
    margin: float
    call_s: float


async def fit_together(urls: list[str]) -> Fit:
    return fit_profile(list(chain(*await asyncio.gather(*(measure_url(url, None) for url in urls)))))


def scenario_with(profile: LatencyProfile, folder: str, live: str = "") -> Path:
    path = Path(folder) / "measured.toml"
    path.write_text(f'version = 2\nextends = "{SCENARIO}"\n{live}\n{profile_section(profile)}')
    return path


def on_vllm(scenario: Path, scheduler: str, slots: int, seed: int, urls: list[str]) -> LiveRun:
    duration_s = slots * load_scenario(scenario).slot_s
    with Cell(scenario.parent, scenario, scheduler) as cell, ThreadPoolExecutor() as pool:
        cell.start_controller()
        for number, url in enumerate(urls, 1):
            cell.start_node(f"node-{number}", "--engine", "vllm", "--engine-url", url, "--profile", scenario)
        flags = "--url", cell.wait_ready().url, "--scenario", scenario, "--seed", seed, "--json"
        flags += "--records", (records := scenario.with_name("records.jsonl"))
        load = pool.submit(
            run_tpmppo, "load", *flags, "--duration", duration_s, timeout_s=duration_s + TIMEOUT_S
        )
        looks = []
        while wait([load], _LOOK_S).not_done:
            looks += [node.metrics() for node in cell.nodes.values()]
    load.result().check_returncode()
    settled = looks[len(urls) :] or looks
    slowdown = mean(metrics("tpmppo_prediction_slowdown_ratio") for metrics in settled)
    margin = mean(metrics("tpmppo_prediction_margin_ratio") for metrics in settled)
    return LiveRun(
        json.loads(load.result().stdout), slowdown, margin, call_s_of(records, load_scenario(scenario).slot_s)
    )


def call_s_of(records: Path, slot_s: float) -> float:
    """The time that a request spends on its two HTTP calls.

    The first is measured, as the median time from a slot's end to a ticket. The second is assumed equal.
    """
    rows = [row for row in map(json.loads, records.read_text().splitlines()) if row["slot"] is not None]
    told_s = [row["arrival_s"] + row["wait_s"] - row["slot"] * slot_s for row in rows]
    return 2 * (median(at_s for at_s, row in zip(told_s, rows, strict=True) if row["node"]) - min(told_s))


def pooled(runs: Sequence[Totals]) -> tuple[float, float]:
    good = sum(run["goodput"] for run in runs)
    return good / len(runs), good / sum(run["requests"] for run in runs)


def print_row(label: str, pairs: Sequence[tuple[Totals, LiveRun]]) -> None:
    simulated, live = pooled([one for one, _ in pairs]), pooled([run.totals for _, run in pairs])
    cells = [f"{good:.0f} / {ratio:.3f}" for good, ratio in (simulated, live)]
    cells += [f"{live[1] - simulated[1]:+.3f}", f"{mean(run.slowdown for _, run in pairs):.2f}"]
    print(f"| {label} | {' | '.join(cells)} | {mean(run.margin for _, run in pairs):.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--slots", type=int, default=120)
    given, built_in = parser.parse_args(), load_scenario(SCENARIO)
    blocks = built_in.memory.blocks(built_in.memory.capacity_tokens) + 1  # vLLM reserves one block.
    with (
        tempfile.TemporaryDirectory() as folder,
        running(TINY_LLAMA, "--num-gpu-blocks-override", str(blocks), count=built_in.cell.nodes) as urls,
    ):
        fit = asyncio.run(fit_together(urls))
        # The engines share their cores with the rest of the cell, so only a loaded cell shows their speed.
        warm_up_slots = min(given.slots, _WARM_UP_SLOTS)
        warm_up = on_vllm(scenario_with(fit.profile, folder), "deadline", warm_up_slots, _WARM_UP_SEED, urls)
        live = f"live = {{ call_s = {warm_up.call_s:.4f}, margin = {warm_up.margin - 1:.3f} }}"
        scenario = scenario_with(fit.profile.scaled(warm_up.slowdown), folder, live)
        print(f"Leave-one-out error {fit.mean_error:.1%}; under load {warm_up.slowdown:.2f} times as slow.")
        print(scenario.read_text())

        print("| Goodput / ratio | Simulator | Real vLLM | Gap in ratio | Slowdown | Margin |")
        print("|---|---|---|---|---|---|")
        pairs: dict[str, list[tuple[Totals, LiveRun]]] = {scheduler: [] for scheduler in SCHEDULERS}
        for seed in range(given.seeds):
            for scheduler in SCHEDULERS:
                run = scheduler, given.slots, seed
                pairs[scheduler].append((simulate(str(scenario), *run), on_vllm(scenario, *run, urls)))
                print_row(f"`{scheduler}`, seed {seed}", pairs[scheduler][-1:])
    for scheduler in SCHEDULERS:
        print_row(f"`{scheduler}`, all seeds", pairs[scheduler])


if __name__ == "__main__":
    main()
