"""Draws what the continuous `tp-mppo` gained over `deadline` as it trained.

python -m benchmarks.continuous.learning_curve runs/continuous.curve.csv runs/continuous.png
"""

import argparse
import csv
from pathlib import Path

from matplotlib.figure import Figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("curve", type=Path, help="written by `tpmppo train`")
    parser.add_argument("figure", type=Path)
    options = parser.parse_args()
    with options.curve.open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["gain_over_deadline"]]
    figure = Figure(figsize=(6, 2.8), layout="constrained")
    axes = figure.subplots()
    episodes, gains = ([float(row[key]) for row in rows] for key in ("episodes", "gain_over_deadline"))
    axes.plot(episodes, gains, "o-", color="#D55E00", label="tp-mppo")
    axes.axhline(0, color="black", linestyle="--", label="deadline")
    axes.set(xlabel="training episodes", ylabel="lead in share on time", title="On validation workloads")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(options.figure, dpi=120)


if __name__ == "__main__":
    main()
