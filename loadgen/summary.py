"""The live summary: redrawn in place on a terminal, and a line now and then anywhere else."""

import asyncio

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from loadgen.directory import Directory
from loadgen.progress import WINDOW_S, LoadProgress
from tpmppo.model.outcome import Outcome

_REDRAW_S = 0.5
_LINE_S = 5.0
_MOST_REASONS = 4


class Summary:
    def __init__(self, console: Console, progress: LoadProgress, directory: Directory) -> None:
        self._console, self._progress, self._directory = console, progress, directory

    async def follow(self) -> None:
        if not self._console.is_interactive:
            while True:
                await asyncio.sleep(_LINE_S)
                self._console.print(Text(self._line()), soft_wrap=True)
        with Live(console=self._console, auto_refresh=False, transient=True) as live:
            while True:
                live.update(_grid(self._now() | self._so_far()), refresh=True)
                await asyncio.sleep(_REDRAW_S)

    def print_totals(self) -> None:
        by_class = self._progress.tally.totals()["by_class"]
        ratios = ", ".join(f"{name}:\u00a0{each['goodput_ratio']:.2f}" for name, each in by_class.items())
        rows = {"Ran for": f"{self._progress.elapsed_s:.0f} s, on {self._engines()}"} | self._so_far()
        self._console.print(_grid(rows | ({"By prompt x cap": ratios} if ratios else {})))

    def _line(self) -> str:
        parts = (
            f"{self._progress.elapsed_s:4.0f} s: goodput {self._rates()}",
            f"so far {self._outcomes()}",
            self._cell(),
        )
        return " | ".join(parts)

    def _now(self) -> dict[str, str]:
        progress, recent = self._progress, self._progress.recent()
        rows = {
            "Running": f"{progress.elapsed_s:.0f} s, {progress.in_flight} requests in flight",
            "Cell": self._cell(),
            "Goodput now": f"{self._rates()} (last {WINDOW_S:.0f} s)",
        }
        if recent and recent.median_e2e_s is not None:
            rows["Latency now"] = f"median {recent.median_e2e_s:.2f} s, p95 {recent.p95_e2e_s:.2f} s"
        return rows

    def _so_far(self) -> dict[str, str]:
        totals = self._progress.tally.totals()
        rows = {
            "Goodput": f"{totals['goodput']} of {totals['requests']} requests on time, "
            f"ratio {totals['goodput_ratio']:.3f}",
            "Outcomes": self._outcomes(),
        }
        if reasons := self._progress.reasons.most_common(_MOST_REASONS):
            rows["Reasons"] = ", ".join(f"{count} {reason}" for reason, count in reasons)
        return rows

    def _rates(self) -> str:
        recent = self._progress.recent()
        return f"{recent.good_per_s:.1f}/s, ratio {recent.goodput_ratio:.3f}" if recent else "0.0/s"

    def _outcomes(self) -> str:
        counts = self._progress.tally.outcomes
        return ", ".join(f"{counts[each]} {each}" for each in Outcome if counts[each] or each is Outcome.GOOD)

    def _cell(self) -> str:
        directory = self._directory
        nodes = f"{len(directory.ready)} of {len(directory.nodes)} nodes ready"
        return f"{nodes if directory.reachable else 'the controller does not answer'}, {self._engines()}"

    def _engines(self) -> str:
        return f"{' and '.join(sorted(self._directory.engines))} engines"


def _grid(rows: dict[str, str]) -> Table:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    for label, value in rows.items():
        grid.add_row(label, Text(value))
    return grid
