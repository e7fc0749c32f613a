"""A fit's report, as text, as JSON or as a plot."""

import math
import warnings
from dataclasses import asdict
from pathlib import Path

from edge_node.latency.calibration.fit import Fit, OutlierReason, Row
from edge_node.latency.calibration.profile_file import profile_section
from tpmppo.files.atomic import atomic_path

_ROUGH_ERROR = 0.15
_CAUSES = {
    OutlierReason.NO_LATENCY: "the run failed, or its time is missing",
    OutlierReason.TOO_FAST: "the engine may have stopped early, as it does when a prompt fills the context",
    OutlierReason.TOO_SLOW: "a warm-up, a stall, or other work on the engine",
    OutlierReason.PAST_CAPACITY: "latency jumps from this size on, as it does when an engine preempts",
}
_STYLES = {
    None: ("o", "#0072b2"),
    OutlierReason.PAST_CAPACITY: ("^", "#d55e00"),
    OutlierReason.TOO_SLOW: ("s", "#e69f00"),
    OutlierReason.TOO_FAST: ("v", "#cc79a7"),
}


def summary(source: str, fit: Fit) -> str:
    return (
        f"{source}\nFitted {len(fit.fitted)} of {len(fit.fitted) + len(fit.set_aside)} rows. "
        f"Leave-one-out error: mean {fit.mean_error:.1%}, max {fit.max_error:.1%}."
    )


def as_text(source: str, fit: Fit) -> str:
    lines = [summary(source, fit)]
    if fit.mean_error > _ROUGH_ERROR:
        lines.append("This is a rough fit. More rows, from a quiet engine, would improve it.")
    for reason in OutlierReason:
        if rows := [row for row in fit.set_aside if row.reason == reason]:
            lines += ["", f"Set aside, {reason} ({_CAUSES[reason]}):", *map(_line, rows)]
    return "\n".join([*lines, "", profile_section(fit.profile).rstrip()])


def as_json(source: str, fit: Fit) -> dict[str, object]:
    return {
        "source": source,
        "mean_error": fit.mean_error,
        "max_error": fit.max_error,
        "points": len(fit.fitted),
        "profile": asdict(fit.profile),
        "set_aside": [
            asdict(row.measurement)
            | {
                "latency_s": row.measurement.latency_s if math.isfinite(row.measurement.latency_s) else None,
                "predicted_s": row.predicted_s,
                "reason": row.reason,
            }
            for row in fit.set_aside
        ],
    }


def _line(row: Row) -> str:
    one = row.measurement
    if row.reason == OutlierReason.NO_LATENCY:
        return f"  {one}"
    size = f", {one.kv_tokens:,} KV tokens" if row.reason == OutlierReason.PAST_CAPACITY else ""
    return f"  {one}: measured {one.latency_s:.4g} s, predicted {row.predicted_s:.4g} s{size}"


def write_plot(path: Path, source: str, fit: Fit) -> None:
    """Measured against predicted latency. It needs the `plot` extra."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    figure = Figure(figsize=(6.4, 5.6), layout="constrained")
    axes = figure.add_subplot(
        xscale="log", yscale="log", xlabel="Predicted latency (s)", ylabel="Measured latency (s)"
    )
    rows = [*fit.fitted, *fit.set_aside]
    ends = min(row.predicted_s for row in rows), max(row.predicted_s for row in rows)
    axes.plot(ends, ends, color="grey", linewidth=1, label="measured = predicted", zorder=1)
    for reason, (marker, color) in _STYLES.items():
        if chosen := [row for row in rows if row.reason == reason]:
            label = f"set aside: {reason}" if reason else "fitted, each predicted from the others"
            predicted = [row.predicted_s for row in chosen]
            measured = [row.measurement.latency_s for row in chosen]
            axes.scatter(
                predicted, measured, marker=marker, color=color, label=f"{label} ({len(chosen)})", zorder=2
            )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    axes.set_title(summary(source, fit), fontsize="medium", parse_math=False)
    axes.set_axisbelow(True)
    axes.grid(alpha=0.3, which="both")
    axes.legend(loc="upper left")
    with atomic_path(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name may be in any script.
        figure.savefig(scratch, dpi=120)
