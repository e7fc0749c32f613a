"""What `tpmppo evaluate` prints. The first scheduler is the one that the others are compared with."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.table import Column, Table
from rich.text import Text

from testbed.experiments.evaluation import Evaluation, Measure
from testbed.experiments.sweep import Point, swept_keys, text_of
from tpmppo.model.scenario import Batching

Row = dict[str, str]
"""A table's cells, by the heading of their column."""
_HEADLINE: dict[Measure, tuple[str, str]] = {
    "goodput": ("goodput", ",.1f"),
    "goodput_ratio": ("ratio", ".3f"),
    "reward": ("reward", ".3f"),
}
_MOST_TENANT_ROWS = 20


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
    tables = [_by_class(evaluations)]
    if any(len(own.totals["by_tenant"]) > 1 for own in evaluations.values()):
        tables.append(_by_tenant(evaluations))
    tables.append(_by_scheduler("Outcomes", evaluations, _outcomes))
    if batching == "continuous":
        tables.append(_by_scheduler("Limits and memory", evaluations, _causes))
    tables.append(_by_scheduler("Goodput", evaluations, _headline))
    (first_name, first), *others = evaluations.items()
    if others:
        title = f"Paired difference from {first_name}"
        tables.append(_by_scheduler(title, dict(others), lambda own: _difference(own, first)))
    return tables


def sweep_table(points: Sequence[Point]) -> Table:
    """Each scheduler at each point, with its paired difference from the first scheduler there."""
    swept, rows = swept_keys(points), []
    for point in points:
        first = next(iter(point.results.values()))
        for name, own in point.by_name().items():
            row = {key.replace(".", ".\n"): text_of(point.changes[key]) for key in swept} | {
                "scheduler": name
            }
            row |= {label: _headline(own)[label] for label in ("goodput", "ratio")}
            if len(point.results) > 1:
                row["paired\ndifference"] = "" if own is first else _difference(own, first)["goodput"]
            rows.append(row)
    return _table("Goodput", rows[0].keys(), map(dict.values, rows))


def _by_class(evaluations: Mapping[str, Evaluation]) -> Table:
    columns = [evaluation.totals["by_class"] for evaluation in evaluations.values()]
    classes = sorted(set[str]().union(*columns), key=lambda name: [*map(int, name.split("x"))])
    rows = (
        [name.replace("x", " × "), *(f"{c[name]['goodput_ratio']:.3f}" if name in c else "" for c in columns)]
        for name in classes
    )
    return _table("Goodput ratio by class", ["prompt × cap", *evaluations], rows)


def _by_tenant(evaluations: Mapping[str, Evaluation]) -> Table:
    """Tenants come from a trace, so every scheduler has met the same ones."""
    columns = [evaluation.totals["by_tenant"] for evaluation in evaluations.values()]
    first = columns[0]
    largest = sorted(first, key=lambda tenant: -first[tenant]["requests"])[:_MOST_TENANT_ROWS]
    cell = "{goodput_ratio:.3f} ({answered_ratio:.3f})".format_map
    rows = (
        [
            name or "(none)",
            f"{first[name]['requests']:,.0f}",
            *(cell(c[name]) if name in c else "" for c in columns),
        ]
        for name in largest
    )
    heading = "tenant" if len(largest) == len(first) else f"{len(largest)} largest of {len(first):,}"
    return _table("Goodput (answered) ratio by tenant", [heading, "requests", *evaluations], rows)


def _by_scheduler(
    title: str, evaluations: Mapping[str, Evaluation], row: Callable[[Evaluation], Row]
) -> Table:
    rows = [{"scheduler": name} | row(own) for name, own in evaluations.items()]
    return _table(title, rows[0].keys(), map(dict.values, rows))


def _outcomes(own: Evaluation) -> Row:
    totals = own.totals
    counts = totals["requests"], totals["goodput"], totals["late"], totals["oom"], totals["rejected"]
    labels = "requests", "good", "late", "oom", "rejected"
    row = {label: f"{count:,.1f}" for label, count in zip(labels, counts, strict=True)}
    return row | {"answered": f"{totals['answered_ratio']:.3f}"}


def _causes(own: Evaluation) -> Row:
    totals, rejection_s = own.totals, own.totals["median_rejection_s"]
    missed = zip(("deadline", "TTFT", "TPOT"), totals["missed"].values(), strict=True)
    return {f"missed\n{limit}": f"{count:,.1f}" for limit, count in missed} | {
        "preempted": f"{totals['preempted_ratio']:.1%}",
        "prefix\nhits": f"{totals['prefix_hit_ratio']:.1%}",
        "median\nrejection": "" if rejection_s is None else f"{rejection_s:.2f} s",
    }


def _headline(own: Evaluation) -> Row:
    row = {label: format(own.estimate(measure), spec) for measure, (label, spec) in _HEADLINE.items()}
    return row | {
        "on-time tokens": f"{own.totals['good_tokens']:,.0f} ({own.totals['good_tokens_ratio']:.3f})"
    }


def _difference(own: Evaluation, first: Evaluation) -> Row:
    return {label: f"{own.estimate(m) - first.estimate(m):+{spec}}" for m, (label, spec) in _HEADLINE.items()}


def _table(title: str, header: Iterable[str], rows: Iterable[Iterable[str]]) -> Table:
    """Cells are plain `Text`, since a scheduler's name is a path that may look like markup."""
    first, *rest = map(Text, header)
    columns = Column(first, overflow="fold"), *(Column(t, justify="right", overflow="fold") for t in rest)
    table = Table(*columns, title=Text(title, "bold"), title_justify="left", box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*map(Text, row))
    return table
