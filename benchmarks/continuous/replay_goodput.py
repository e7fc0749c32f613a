"""Requests and output tokens on time on public traces, as Markdown tables and a figure.

python -m benchmarks.continuous.replay_goodput DATA_FOLDER --figure docs/figures/on_time.png
"""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path

from harness.traces import TRAFFIC, Traffic, replayed
from policy.training.workers import worker_pool
from testbed.experiments.sizing import plain_routers
from tpmppo import load_scenario
from tpmppo.model.tally import Totals

BEST_ROUTER, OURS = "Best router", ("deadline", "tp-mppo")
DRAWN = "deadline", "streaming", "chat", "synthetic"
Scores = Mapping[str, Sequence[Totals]]


def scores(folder: Path, traffic: Traffic) -> Scores:
    """Each scheduler's totals at each speed. The best router's limit is chosen for each, with hindsight."""
    settings = plain_routers(load_scenario(traffic.scenario))
    routers = [name for name, limit in settings if limit is None]
    with worker_pool() as pool:
        runs = {
            setting: [pool.submit(replayed, folder, traffic, speed, *setting) for speed in traffic.speeds]
            for setting in [*((name, None) for name in OURS), *settings]
        }
        totals = {setting: [run.result() for run in row] for setting, row in runs.items()}
    best = [
        max(column, key=lambda t: t["goodput"]) for column in zip(*map(totals.get, settings), strict=True)
    ]
    return {
        **{name: totals[name, None] for name in routers},
        BEST_ROUTER: best,
        **{name: totals[name, None] for name in OURS},
    }


def print_table(traffic: Traffic, rows: Scores) -> None:
    print(f"\n| {traffic.title} |", *(f"Speed {speed:g} |" for speed in traffic.speeds))
    print("|---" * (len(traffic.speeds) + 1) + "|")
    for name, row in rows.items():
        cells = (f"{t['goodput_ratio']:.3f} ({t['good_tokens_ratio']:.3f}) |" for t in row)
        print(f"| {name if name == BEST_ROUTER else f'`{name}`'} |", *cells)
    for name in OURS:
        for key in ("preempted_ratio", "median_rejection_s", "prefix_hit_ratio"):
            print(f"| `{name}`, {key} |", *(f"{t[key] or 0:.3f} |" for t in rows[name]), flush=True)


def draw(results: Mapping[Traffic, Scores], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    styles = {
        "tp-mppo": ("tp-mppo", "#D55E00", "o-"),
        "deadline": ("deadline, our rule", "#000000", "*--"),
        BEST_ROUTER: ("the best router and limit for each speed", "#0072B2", "s-"),
        "least-loaded": ("least-loaded", "#999999", "x:"),
    }
    panels = {TRAFFIC[name]: results[TRAFFIC[name]] for name in DRAWN}
    for axes, (traffic, rows) in zip(
        figure.subplots(1, len(panels), sharey=True), panels.items(), strict=True
    ):
        for order, (name, (label, colour, line)) in enumerate(styles.items()):
            ratios = [totals["goodput_ratio"] for totals in rows[name]]
            axes.plot(traffic.speeds, ratios, line, color=colour, label=label, markersize=5, zorder=9 - order)
        axes.set(
            title=traffic.title, xlabel="load (× the trace's own)", xticks=traffic.speeds, ylim=(0, 1.04)
        )
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("share on time (simulated)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the traces, named as in docs/files.md")
    parser.add_argument("--figure", type=Path)
    options, results = parser.parse_args(), {}
    for traffic in TRAFFIC.values():
        results[traffic] = scores(options.folder, traffic)
        print_table(traffic, results[traffic])
    if options.figure:
        draw(results, options.figure)


if __name__ == "__main__":
    main()
