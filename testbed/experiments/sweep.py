"""A sweep over a scenario's keys: reading `--set`, and writing the results as CSV and as a plot."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import product
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from testbed.experiments.evaluation import Evaluation
from testbed.experiments.intervals import Estimate
from tpmppo.errors import InputError
from tpmppo.files.atomic import atomic_path, write_csv
from tpmppo.files.text import excerpt

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CSV_VERSION = 1
_MOST_POINTS = 1_000
_ITEM = re.compile(r"""(?:\[[^\]]*\]|"[^"]*"|'[^']*'|[^,])+""")  # A comma in brackets or quotes stays.
_LOG_AXIS_SPAN = 30  # An axis is logarithmic if its values span this factor.
_MOST_TICKS = 8  # Up to so many values, each has its own tick.
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_LINES = "o-", "s--", "^:", "D-."


class Contender(NamedTuple):
    scheduler: str
    allocator: str


class Point(NamedTuple):
    """The scenario's changed keys, and each contender's episodes on it."""

    changes: dict[str, Any]
    results: dict[Contender, Evaluation]

    @property
    def label(self) -> str:
        return label_of(self.changes)

    def by_name(self) -> dict[str, Evaluation]:
        """A name has the allocator only if there are several."""
        several = len({contender.allocator for contender in self.results}) > 1
        return {" with ".join(each) if several else each.scheduler: own for each, own in self.results.items()}


def swept_keys(points: Sequence[Point]) -> list[str]:
    return [key for key, first in points[0].changes.items() if any(p.changes[key] != first for p in points)]


def label_of(changes: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={text_of(value)}" for key, value in changes.items())


def text_of(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def read_settings(settings: Sequence[str]) -> list[dict[str, Any]]:
    """Every combination of the values in `KEY=VALUE,VALUE,...`. The first key changes slowest."""
    values: dict[str, list[Any]] = {}
    for setting in settings:
        key, _, listed = (part.strip() for part in setting.partition("="))
        if not key or not (own := _values(listed)):
            raise InputError(f"--set {excerpt(setting)} needs a key and a value, as in cell.users=10,20,30.")
        if key in values:
            raise InputError(f"--set has {key} twice. To sweep it, write one list, as in {key}=1,2,3.")
        values[key] = own
    if (points := prod(map(len, values.values()))) > _MOST_POINTS:
        raise InputError(f"--set makes {points:,} combinations. Sweep at most {_MOST_POINTS:,} at a time.")
    return [dict(zip(values, point, strict=True)) for point in product(*values.values())]


def _values(listed: str) -> list[Any]:
    return [_value(item.strip()) for item in _ITEM.findall(listed) if item.strip()]


def _value(text: str) -> Any:
    """A value as in TOML, where text needs no quotes."""
    if text.startswith("[") and text.endswith("]") and "[" not in text[1:]:
        return _values(text[1:-1])
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    with suppress(ValueError):
        return float(text)  # TOML has no .5 and no 05.
    return text


def write_episodes(path: Path, points: Sequence[Point], seeds: Sequence[int]) -> None:
    """A row for each episode of each contender at each point."""

    def rows() -> Iterator[dict[str, object]]:
        for changes, results in points:
            for contender, evaluation in results.items():
                for episode, (seed, sums) in enumerate(zip(seeds, evaluation.episodes, strict=True)):
                    run = changes | contender._asdict() | {"episode": episode, "seed": seed}
                    yield run | _outcomes(sums) | {"version": CSV_VERSION}

    write_csv(path, list(next(rows())), map(dict.values, rows()))


def _outcomes(sums: Mapping[str, float]) -> dict[str, float]:
    return {
        "requests": sums["requests"],
        "goodput": sums["goodput"],
        "goodput_ratio": sums["goodput"] / max(sums["requests"], 1),
        "late": sums["throughput"] - sums["goodput"],
        "oom": sums["oom"],
        "rejected": sums["requests"] - sums["throughput"] - sums["oom"],
        "good_tokens": sums["good_tokens"],
        "reward": sums["slot_rewards"] / max(sums["slots"], 1),
    }


def plot(path: Path, points: Sequence[Point], title: str) -> None:
    """Goodput and its ratio against the first swept key, with 95% intervals.

    With several allocators, a third panel has the first one's paired gain over each of the others.
    """
    from matplotlib.figure import Figure

    swept = swept_keys(points)
    lines: dict[str, list[Point]] = {}
    for point in points:
        lines.setdefault(label_of({key: point.changes[key] for key in swept[1:]}), []).append(point)
    schedulers, allocators = (list(dict.fromkeys(names)) for names in zip(*points[0].results, strict=True))
    labels = ["goodput per episode", "goodput ratio", f"gain of {allocators[0]} in goodput, paired"]
    labels = labels[: 2 + (len(allocators) > 1)]
    figure = Figure(figsize=(4.2 * len(labels), 4.4), layout="constrained")
    panels = figure.subplots(1, len(labels))
    for n, ((others, line), scheduler) in enumerate(product(lines.items(), schedulers)):
        places = [point.changes[swept[0]] for point in line] if swept else [scheduler]
        first = [point.results[Contender(scheduler, allocators[0])].estimate("goodput") for point in line]
        for m, allocator in enumerate(allocators):
            own = [point.results[Contender(scheduler, allocator)] for point in line]
            goodputs, ratios = (
                [e.estimate(measure) for e in own] for measure in ("goodput", "goodput_ratio")
            )
            gains = [ahead - behind for ahead, behind in zip(first, goodputs, strict=True)]
            name = ", ".join(filter(None, (scheduler, allocator * (len(allocators) > 1), others)))
            style = {
                "fmt": _LINES[m % len(_LINES)],
                "color": _COLOURS[n % len(_COLOURS)],
                "label": _plain(name),
            }
            for axes, estimates in zip(panels, [goodputs, ratios, *[gains] * (m > 0)], strict=False):
                _draw(axes, places, estimates, style)
    for axes, label in zip(panels, labels, strict=True):
        axes.set(xlabel=swept[0] if swept else "", ylabel=_plain(label))
        axes.grid(alpha=0.25)
    figure.suptitle(_plain(title), fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=120)


def _draw(axes: "Axes", places: list[Any], estimates: Sequence[Estimate], style: dict[str, Any]) -> None:
    numbers = [place[0] if isinstance(place, list) and len(place) == 1 else place for place in places]
    if all(type(number) in (int, float) for number in numbers):
        least = min((number for number in numbers if number > 0), default=0)
        if least and max(numbers) >= _LOG_AXIS_SPAN * least:
            axes.set_xscale("log") if min(numbers) > 0 else axes.set_xscale("symlog", linthresh=least)
        if len(numbers) <= _MOST_TICKS:
            axes.set_xticks(numbers, list(map(text_of, numbers)))
            axes.set_xticks([], minor=True)
        estimates = [estimates[n] for n in sorted(range(len(numbers)), key=numbers.__getitem__)]
        numbers.sort()
    else:
        numbers = [_plain(text_of(place)) for place in places]
    margins = [estimate.margin or 0 for estimate in estimates]
    axes.errorbar(numbers, [e.value for e in estimates], margins, markersize=4, capsize=2, **style)


def _plain(text: str) -> str:
    """Matplotlib would read a path's $ as maths, and leave a label that starts with _ out of the legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")
