"""Measured against predicted latency. Needs the `plot` extra."""

import warnings
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from edge_node.latency.calibration.fit import Fit
from edge_node.latency.calibration.outliers import OutlierReason
from edge_node.latency.calibration.report import summary
from tpmppo.files.atomic import atomic_path

_STYLES = {
    None: ("o", "#0072b2"),
    OutlierReason.PAST_CAPACITY: ("^", "#d55e00"),
    OutlierReason.TOO_SLOW: ("s", "#e69f00"),
    OutlierReason.TOO_FAST: ("v", "#cc79a7"),
}


def write_plot(path: Path, source: str, fit: Fit) -> None:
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
            predicted, measured = (
                [row.predicted_s for row in chosen],
                [row.measurement.latency_s for row in chosen],
            )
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
