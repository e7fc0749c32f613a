"""The studies' results, read back from disk, and as CSV files."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import get_args

import numpy as np

from testbed.experiments.evaluation import Measure
from testbed.experiments.intervals import Estimate
from testbed.experiments.reproduction.studies import FLAT, SHIPPED, Study
from testbed.experiments.reproduction.trial import Result, read_result
from tpmppo.files.atomic import write_csv

_CURVE_POINTS = 20


@dataclass(frozen=True)
class Finding:
    """One scheduler at one point of a study, with a result per training seed."""

    results: list[Result]

    def __getitem__(self, measure: Measure) -> Estimate:
        """A measure's estimate, with an interval over the training seeds, or with one seed the episodes."""
        estimates = [result.evaluation.estimate(measure) for result in self.results]
        return Estimate.mean([e.value for e in estimates]) if len(estimates) > 1 else estimates[0]

    def gain_over(self, other: "Finding", measure: Measure) -> Estimate:
        """The paired relative gain. A rule has only one result, which is paired with every training seed."""
        copies = len(self.results) // len(other.results)
        return self[measure].gain_over(Finding(other.results * copies)[measure])

    def curve(self) -> dict[int, Estimate]:
        """The training reward over the seeds, in bins of equal width, each keyed by its last episode."""
        rewards = np.array([result.rewards for result in self.results])
        bins = np.array_split(np.arange(rewards.shape[1]), min(_CURVE_POINTS, rewards.shape[1]))
        return {int(s[-1]) + 1: Estimate.mean(rewards[:, s].mean(axis=1).tolist()) for s in bins}

    def class_ratios(self) -> dict[tuple[int, int], float]:
        """The goodput ratio by prompt and cap."""
        ratios: dict[tuple[int, int], list[float]] = {}
        for result in self.results:
            for name, totals in result.evaluation.totals["by_class"].items():
                prompt, cap = map(int, name.split("x"))
                ratios.setdefault((prompt, cap), []).append(totals["goodput_ratio"])
        return {request_class: fmean(values) for request_class, values in sorted(ratios.items())}


Findings = dict[str, dict[str, dict[str, Finding]]]
"""By study, then point, then scheduler."""


def read_findings(plan: Mapping[str, Study], folder: Path) -> Findings:
    return {
        name: {
            point: {
                scheduler: Finding([read_result(trial.result_path(folder)) for trial in trials])
                for scheduler, trials in contenders.items()
            }
            for point, contenders in study.items()
        }
        for name, study in plan.items()
    }


def class_contenders(findings: Findings) -> dict[str, Finding]:
    """The schedulers whose goodput ratio the report shows by request class."""
    paper = findings["figure3"]["paper"]
    return {name: paper[name] for name in ("heuristic", FLAT, "deadline", SHIPPED)} | {
        "tp-mppo, failure cost 0": findings["failure_cost"]["0"]["tp-mppo"],
        "tp-mppo, failure cost 1": findings["failure_cost"]["1"]["tp-mppo"],
        "tp-mppo, token weight 1": findings["token_weight"]["1"]["tp-mppo"],
    }


def file_suffix(findings: Findings) -> str:
    """The suffix that tells this cell's figures and CSV files from the other cell's."""
    [cell] = findings["figure3"]
    return "" if cell == "paper" else f"-{cell}"


def write_tables(findings: Findings, folder: Path) -> None:
    """One CSV file per study, one with the learning curves, and one with the ratio per class."""
    measures, suffix = get_args(Measure), file_suffix(findings)
    header = ["point", "scheduler", "seeds", *(f"{m}{part}" for m in measures for part in ("", "_margin_95"))]
    curves, classes = [], []
    for name, study in findings.items():
        rows = []
        for point, contenders in study.items():
            for scheduler, finding in contenders.items():
                numbers = [n for m in measures for n in (finding[m].value, finding[m].margin)]
                rows.append([point, scheduler, len(finding.results), *numbers])
                classes += [[name, point, scheduler, *c, r] for c, r in finding.class_ratios().items()]
        write_csv(folder / f"{name}{suffix}.csv", header, rows)
    [learners] = findings["figure3"].values()
    for scheduler, finding in learners.items():
        for seed, result in enumerate(finding.results):
            curves += [[scheduler, seed, n, reward] for n, reward in enumerate(result.rewards, start=1)]
    write_csv(folder / f"figure3_curves{suffix}.csv", ["scheduler", "seed", "episode", "reward"], curves)
    class_header = ["study", "point", "scheduler", "input_tokens", "max_output_tokens", "goodput_ratio"]
    write_csv(folder / f"classes{suffix}.csv", class_header, classes)
