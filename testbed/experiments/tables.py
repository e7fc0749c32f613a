"""What `tpmppo evaluate` prints. The first scheduler is the one that the others are compared with."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.table import Column, Table
from rich.text import Text

from testbed.experiments.evaluation import Evaluation, Measure
from tpmppo.model.scenario import Batching

_HEADLINE: dict[Measure, tuple[str, str]] = {
    "goodput": ("goodput", ",.1f"),
    "goodput_ratio": ("ratio", ".3f"),
    "reward": ("reward", ".3f"),
}


def as_json(evaluations: Mapping[str, Evaluation]) -> dict[str, Any]:
    """One scheduler's totals; for several, the same under each name, with the paired differences."""
    (first_name, first), *others = evaluations.items()
    documents: dict[str, dict[str, Any]] = {
        name: {**own.totals, "margin_95": {measure: own.estimate(measure).margin for measure in _HEADLINE}}
        for name, own in evaluations.items()
    }
    for name, own in others:
        gaps = {measure: own.estimate(measure) - first.estimate(measure) for measure in _HEADLINE}
        documents[name]["difference"] = {measure: gap.value for measure, gap in gaps.items()}
        documents[name]["difference_margin_95"] = {measure: gap.margin for measure, gap in gaps.items()}
    return documents if others else documents[first_name]


def as_tables(evaluations: Mapping[str, Evaluation], batching: Batching) -> list[Table]:
    """The headline comes last, where a long list of classes cannot push it off the screen."""
    causes = [_causes(evaluations)] if batching == "continuous" else []
    tables = [_by_class(evaluations), _outcomes(evaluations), *causes, _headline(evaluations)]
    return [*tables, _differences(evaluations)] if len(evaluations) > 1 else tables


def _by_class(evaluations: Mapping[str, Evaluation]) -> Table:
    columns = [evaluation.totals["by_class"] for evaluation in evaluations.values()]
    classes = sorted(set[str]().union(*columns), key=lambda name: [*map(int, name.split("x"))])
    rows = (
        [name.replace("x", " × "), *(f"{c[name]['goodput_ratio']:.3f}" if name in c else "" for c in columns)]
        for name in classes
    )
    return _table("Goodput ratio by class", ["prompt × cap", *evaluations], rows)


def _outcomes(evaluations: Mapping[str, Evaluation]) -> Table:
    rows = []
    for name, evaluation in evaluations.items():
        totals = evaluation.totals
        counts = totals["requests"], totals["goodput"], totals["late"], totals["oom"], totals["rejected"]
        rows.append([name, *(f"{count:,.1f}" for count in counts)])
    return _table("Outcomes", ["scheduler", "requests", "good", "late", "oom", "rejected"], rows)


def _causes(evaluations: Mapping[str, Evaluation]) -> Table:
    rows = []
    for name, evaluation in evaluations.items():
        totals = evaluation.totals
        rejection_s = totals["median_rejection_s"]
        rows.append(
            [
                name,
                *(f"{count:,.1f}" for count in totals["missed"].values()),
                f"{totals['preempted_ratio']:.1%}",
                f"{totals['prefix_hit_ratio']:.1%}",
                "" if rejection_s is None else f"{rejection_s:.2f} s",
            ]
        )
    missed = "missed\ndeadline", "missed\nTTFT", "missed\nTPOT"
    return _table(
        "Limits and memory", ["scheduler", *missed, "preempted", "prefix\nhits", "median\nrejection"], rows
    )


def _headline(evaluations: Mapping[str, Evaluation]) -> Table:
    rows = (
        [
            name,
            *(format(own.estimate(measure), spec) for measure, (_, spec) in _HEADLINE.items()),
            f"{own.totals['good_tokens']:,.0f} ({own.totals['good_tokens_ratio']:.3f})",
        ]
        for name, own in evaluations.items()
    )
    return _table(
        "Goodput", ["scheduler", *(label for label, _ in _HEADLINE.values()), "on-time tokens"], rows
    )


def _differences(evaluations: Mapping[str, Evaluation]) -> Table:
    (first_name, first), *others = evaluations.items()
    rows = (
        [name, *(f"{own.estimate(m) - first.estimate(m):+{spec}}" for m, (_, spec) in _HEADLINE.items())]
        for name, own in others
    )
    header = ["scheduler", *(label for label, _ in _HEADLINE.values())]
    return _table(f"Paired difference from {first_name}", header, rows)


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Cells are plain `Text`, since a scheduler's name is a path that may look like markup."""
    first, *rest = map(Text, header)
    columns = Column(first, overflow="fold"), *(Column(t, justify="right", overflow="fold") for t in rest)
    table = Table(*columns, title=Text(title, "bold"), title_justify="left", box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*map(Text, row))
    return table
