"""A fit's report, as text or as JSON."""

import math
from dataclasses import asdict

from edge_node.latency.calibration.fit import Fit, Row
from edge_node.latency.calibration.outliers import OutlierReason
from edge_node.latency.calibration.profile_file import profile_section

_ROUGH_ERROR = 0.15
_CAUSES = {
    OutlierReason.NO_LATENCY: "the run failed, or its time is missing",
    OutlierReason.TOO_FAST: "the engine may have stopped early, as it does when a prompt fills the context",
    OutlierReason.TOO_SLOW: "a warm-up, a stall, or other work on the engine",
    OutlierReason.PAST_CAPACITY: "latency jumps from this size on, as it does when an engine preempts",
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
