"""The report's figures."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.experiments.evaluation import Measure
from testbed.experiments.reproduction.findings import Finding, Findings, class_contenders, file_suffix
from testbed.experiments.reproduction.studies import FLAT, SHIPPED
from tpmppo.files.atomic import atomic_path

# Okabe and Ito's colours, which colour-blind readers can tell apart. Rules are dashed.
_STYLES: dict[str, dict[str, Any]] = {
    name: {"color": colour, "marker": marker, "linestyle": line, "markersize": 4.5, "label": name}
    for name, colour, marker, line in (
        ("tp-mppo", "#D55E00", "o", "-"),
        (SHIPPED, "#D55E00", "o", "-"),
        (FLAT, "#0072B2", "s", "-"),
        ("mppo", "#56B4E9", "^", "-"),
        ("tp-ppo", "#009E73", "v", "-"),
        ("rewardless", "#CC79A7", "D", "-"),
        ("heuristic", "#E69F00", "P", "--"),
        ("random", "#999999", "x", "--"),
        ("deadline", "#000000", "*", "--"),
    )
}
_LABELS: dict[Measure, str] = {
    "goodput": "goodput per episode",
    "goodput_ratio": "goodput ratio",
    "throughput": "throughput per episode",
    "oom_ratio": "share out of memory",
    "ttft_s": "mean TTFT (s)",
    "tpot_s": "mean TPOT (s)",
}
AXES = {
    "figure5a": "(a) nodes, with 20 users",
    "figure5b": "(b) users, with 3 nodes",
    "figure5c": "(c) GPUs per node, with Llama-30B",
    "compute": "compute (TFLOP/s)",
    "band": "band each way (kHz)",
    "memory": "free memory (GB)",
}


def draw_figures(findings: Findings, folder: Path) -> None:
    drawings: dict[str, Callable[[Findings], Figure]] = {
        "figure3": _learning_curves,
        "figure4": _model_sizes,
        "figure5": lambda f: _sweeps(f, ["figure5a", "figure5b", "figure5c"], ["goodput_ratio", "goodput"]),
    }
    if not (suffix := file_suffix(findings)):
        drawings |= {"sensitivity": _sensitivity, "failure_cost": _trade_off, "classes": _classes}
    for name, draw in drawings.items():
        with atomic_path(folder / f"{name}{suffix}.png") as scratch:
            draw(findings).savefig(scratch, dpi=110)


def _panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=size, layout="constrained")
    figure.subplots(rows, columns)
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, figure.axes


def _legend(figure: Figure, columns: int = 4) -> Figure:
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=columns, frameon=False)
    return figure


def _series(findings: Sequence[Finding], measure: Measure) -> tuple[list[float], list[float]]:
    return [f[measure].value for f in findings], [f[measure].margin or 0.0 for f in findings]


def _learning_curves(findings: Findings) -> Figure:
    figure, (axes,) = _panels(1, 1, (8, 4.8))
    [paper] = findings["figure3"].values()
    for name, finding in paper.items():
        if finding.results[0].rewards:
            curve = finding.curve()
            means, margins = np.array([(reward.value, reward.margin) for reward in curve.values()]).T
            axes.plot(list(curve), means, **_STYLES[name])
            band, colour = (means - margins, means + margins), _STYLES[name]["color"]
            axes.fill_between(list(curve), *band, color=colour, alpha=0.15, linewidth=0)
    for name in ("random", "deadline"):
        colour = _STYLES[name]["color"]
        axes.axhline(paper[name]["reward"].value, color=colour, linestyle="--", linewidth=1, label=name)
    axes.set(xlabel="training episodes", ylabel="the paper's reward, while exploring")
    return _legend(figure)


def _model_sizes(findings: Findings) -> Figure:
    figure, panels = _panels(2, 2, (9, 6))
    study, names = findings["figure4"], (FLAT, "heuristic", "deadline", SHIPPED)
    measures: list[Measure] = ["throughput", "goodput", "ttft_s", "tpot_s"]
    for axes, measure in zip(panels, measures, strict=True):
        for n, name in enumerate(names):
            values, margins = _series([point[name] for point in study.values()], measure)
            places = np.arange(len(study)) + 0.2 * (n - 1.5)
            axes.bar(
                places, values, 0.19, yerr=margins, color=_STYLES[name]["color"], ecolor="#666666", label=name
            )
        axes.set_xticks(range(len(study)), list(study))
        axes.set_ylabel(_LABELS[measure])
    panels[1].set_ylim(panels[0].get_ylim())
    return _legend(figure)


def _sweeps(findings: Findings, studies: Sequence[str], measures: Sequence[Measure]) -> Figure:
    figure, panels = _panels(len(measures), len(studies), (11, 0.6 + 3.1 * len(measures)))
    cells = ((measure, name) for measure in measures for name in studies)
    for axes, (measure, name) in zip(panels, cells, strict=True):
        study = findings[name]
        for scheduler in next(iter(study.values())):
            values, margins = _series([point[scheduler] for point in study.values()], measure)
            axes.errorbar(range(len(study)), values, margins, linewidth=1.2, **_STYLES[scheduler])
        axes.set_xticks(range(len(study)), list(study))
        axes.set(xlabel=AXES[name], ylabel=_LABELS[measure] if name == studies[0] else "")
        if measure == "oom_ratio":
            axes.set_ylim(-0.01, max(axes.get_ylim()[1], 0.1))
    return _legend(figure)


def _sensitivity(findings: Findings) -> Figure:
    return _sweeps(findings, ["compute", "band", "memory"], ["goodput_ratio", "goodput", "oom_ratio"])


def _trade_off(findings: Findings) -> Figure:
    figure, (axes,) = _panels(1, 1, (8, 4.8))

    def plot(points: Sequence[Finding], style: Mapping[str, Any]) -> None:
        (x, x_margins), (y, y_margins) = _series(points, "goodput_ratio"), _series(points, "goodput")
        axes.errorbar(x, y, y_margins, x_margins, elinewidth=0.7, **style)

    by_cost = {cost: point["tp-mppo"] for cost, point in findings["failure_cost"].items()}
    plot(list(by_cost.values()), _STYLES["tp-mppo"] | {"label": "tp-mppo, by failure cost"})
    for cost, finding in by_cost.items():
        place = finding["goodput_ratio"].value, finding["goodput"].value
        axes.annotate(
            cost, place, xytext=(-12, -13), textcoords="offset points", color=_STYLES["tp-mppo"]["color"]
        )
    for name in (SHIPPED, FLAT, "rewardless", "heuristic", "random", "deadline"):
        hollow = {"markerfacecolor": "white"} if name == SHIPPED else {}
        plot(
            [findings["figure3"]["paper"][name]], _STYLES[name] | {"linestyle": "", "markersize": 8} | hollow
        )
    axes.set(xlabel=_LABELS["goodput_ratio"], ylabel=_LABELS["goodput"])
    return _legend(figure)


def _classes(findings: Findings) -> Figure:
    figure, (axes,) = _panels(1, 1, (11, 4))
    ratios = {name: finding.class_ratios() for name, finding in class_contenders(findings).items()}
    classes = sorted(set[tuple[int, int]]().union(*ratios.values()))
    grid = np.array(
        [[own.get(request_class, np.nan) for request_class in classes] for own in ratios.values()]
    )
    axes.imshow(grid, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), ratio in np.ndenumerate(grid):
        axes.text(
            column, row, f"{ratio:.2f}", ha="center", va="center", color="white" if ratio > 0.55 else "black"
        )
    axes.set_xticks(range(len(classes)), [f"{prompt}\n{cap}" for prompt, cap in classes])
    axes.set_yticks(range(len(ratios)), list(ratios))
    axes.set(xlabel="prompt (above) and cap (below), in tokens", title="Goodput ratio by request class")
    axes.grid(visible=False)
    return figure
