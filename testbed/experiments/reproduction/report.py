"""The one report, in Markdown, beside its figures and CSV files."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from testbed.experiments.reproduction.claims import RULE, claims
from testbed.experiments.reproduction.figures import AXES
from testbed.experiments.reproduction.findings import Finding, Findings, class_contenders, file_suffix
from testbed.experiments.reproduction.studies import FLAT, FULL, SHIPPED, Budget

_TEMPLATE = Path(__file__).with_name("report_template.md")
_CELL_TEMPLATE = Path(__file__).with_name("report_cell_template.md")
_QUICK_NOTICE = (
    "**This is a quick run.** It shows that everything works; its numbers and verdicts mean nothing.\n\n"
)


def report(cells: Mapping[str, Findings], budget: Budget, cpu_s: float) -> str:
    section = _CELL_TEMPLATE.read_text(encoding="utf-8")
    sections = (section.format(cell=c, suffix=file_suffix(f), **cell_tables(f)) for c, f in cells.items())
    return _TEMPLATE.read_text(encoding="utf-8").format(
        notice="" if budget == FULL else _QUICK_NOTICE,
        budget=budget,
        cpu_minutes=cpu_s / 60,
        rule=RULE,
        cells="\n".join(sections),
        **tables(cells),
    )


def tables(cells: Mapping[str, Findings]) -> dict[str, str]:
    """The Markdown tables of the claims in every cell and of our own studies, by name."""
    own = cells["paper"]
    by_cost = ([cost, *_both(point["tp-mppo"])] for cost, point in own["failure_cost"].items())
    return {
        "claims": _claims(cells),
        "costs": _table(["Failure cost", "Goodput", "Ratio"], by_cost),
        "largest": _largest(class_contenders(own)),
        "ablation": _ablation(own["ablation"]),
        "unstated": _sweeps(own, "compute", "band", "memory"),
        "long_transfers": _long_transfers(own["band"]),
    }


def cell_tables(findings: Findings) -> dict[str, str]:
    """The Markdown tables of the paper's three figures in one cell, by name."""
    [point] = findings["figure3"].values()
    trained = (
        [f"`{name}`", f"{finding['reward']:.3f}", *_both(finding), f"{finding['oom_ratio']:.1%}"]
        for name, finding in point.items()
    )
    return {
        "trained": _table(["Scheduler", "Reward", "Goodput", "Ratio", "Out of memory"], trained),
        "models": _sweep("model", findings["figure4"]),
        "sizes": _sweeps(findings, "figure5a", "figure5b", "figure5c"),
    }


def _claims(cells: Mapping[str, Findings]) -> str:
    rows = (
        [judged[0].text, judged[0].paper, *(f"**{claim.status}**: {claim.ours}" for claim in judged)]
        for judged in zip(*map(claims, cells.values()), strict=True)
    )
    return _table([f"Claim about `{FLAT}`", "The paper", *(f"In `{cell}`" for cell in cells)], rows)


def _table(header: Sequence[str], rows: Iterable[Iterable[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _both(finding: Finding) -> list[str]:
    return [f"{finding['goodput']:.0f}", f"{finding['goodput_ratio']:.3f}"]


def _sweeps(findings: Findings, *studies: str) -> str:
    return "\n\n".join(_sweep(AXES[name], findings[name]) for name in studies)


def _sweep(axis: str, study: Mapping[str, Mapping[str, Finding]]) -> str:
    def cell(point: Mapping[str, Finding], name: str) -> str:
        goodput, ratio = point[name]["goodput"].value, point[name]["goodput_ratio"].value
        return f"{goodput:.0f} / {ratio:.3f}"

    rows = (
        [f"`{name}`", *(cell(point, name) for point in study.values())] for name in next(iter(study.values()))
    )
    return _table([f"Goodput / ratio by {axis}", *study], rows)


def _largest(contenders: Mapping[str, Finding]) -> str:
    rows = []
    for name, finding in contenders.items():
        ratios = finding.class_ratios()
        worst = min(ratios, key=ratios.__getitem__)
        tokens = f"{finding['good_tokens'].value:,.0f}"
        classes = f"{ratios[max(ratios)]:.3f}", f"{ratios[worst]:.3f} ({worst[0]} × {worst[1]})"
        rows.append([f"`{name}`", *_both(finding), tokens, *classes])
    return _table(["Scheduler", "Goodput", "Ratio", "On-time tokens", "Largest class", "Worst class"], rows)


def _ablation(study: Mapping[str, Mapping[str, Finding]]) -> str:
    rows = []
    for part, pair in study.items():
        goodput, ratio, reward = (
            pair["with"][m] - pair["without"][m] for m in ("goodput", "goodput_ratio", "reward")
        )
        rows.append([part, f"{goodput:+.0f}", f"{ratio:+.3f}", f"{reward:+.3f}"])
    return _table(["Part", "Goodput", "Ratio", "Reward"], rows)


def _long_transfers(study: Mapping[str, Mapping[str, Finding]]) -> str:
    rows = (
        [f"`{name}`", *(f"{point[name]['long_transfers'].value:.2%}" for point in study.values())]
        for name in (FLAT, "heuristic", SHIPPED)
    )
    return _table(["Band each way", *(f"{khz} kHz" for khz in study)], rows)
