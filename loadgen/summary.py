"""The live summary: redrawn in place on a terminal, and a line now and then anywhere else."""

import asyncio
from collections.abc import Iterable

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from loadgen.chat import ChatClient
from loadgen.directory import Directory
from loadgen.progress import WINDOW_S, LoadProgress
from tpmppo.model.outcome import Outcome
from tpmppo.model.tally import ClassTotals

_REDRAW_S = 0.5
_LINE_S = 5.0
_MOST_REASONS = 4
_MOST_TENANTS = 8


class Summary:
    def __init__(self, console: Console, progress: LoadProgress, server: Directory | ChatClient) -> None:
        self._console, self._progress, self._server = console, progress, server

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
        totals = self._progress.tally.totals()
        classes, tenants = totals["by_class"], totals["by_tenant"]
        rows = {
            "Ran for": f"{self._progress.elapsed_s:.0f} s, on {self._server.served_by()}"
        } | self._so_far()
        if classes and isinstance(self._server, Directory):  # Chats come in every size.
            rows["By prompt x cap"] = _ratios(classes.items())
        if len(tenants) > 1:
            largest = sorted(tenants.items(), key=lambda item: -item[1]["requests"])[:_MOST_TENANTS]
            rows["By tenant"] = _ratios(largest) + (", ..." if len(tenants) > len(largest) else "")
        self._console.print(_grid(rows))

    def _line(self) -> str:
        parts = (
            f"{self._progress.elapsed_s:4.0f} s: goodput {self._rates()}",
            f"so far {self._outcomes()}",
            self._server.status(),
        )
        return " | ".join(parts)

    def _now(self) -> dict[str, str]:
        progress, recent = self._progress, self._progress.recent()
        rows = {
            "Running": f"{progress.elapsed_s:.0f} s, {progress.in_flight} requests in flight",
            "Server": self._server.status(),
            "Goodput now": f"{self._rates()} (last {WINDOW_S:.0f} s)",
        }
        if recent and recent.median_e2e_s is not None:
            rows["Latency now"] = f"median {recent.median_e2e_s:.2f} s, p95 {recent.p95_e2e_s:.2f} s"
        if recent and recent.median_ttft_s and recent.median_tpot_s:
            ttft_s, tpot_ms = recent.median_ttft_s, 1000 * recent.median_tpot_s
            rows["Tokens now"] = f"median TTFT {ttft_s:.2f} s, TPOT {tpot_ms:.0f} ms"
        return rows

    def _so_far(self) -> dict[str, str]:
        totals = self._progress.tally.totals()
        rows = {
            "Goodput": f"{totals['goodput']} of {totals['requests']} requests on time, "
            f"ratio {totals['goodput_ratio']:.3f}",
            "Outcomes": self._outcomes(),
        }
        if missed := [f"{count} {limit}" for limit, count in totals["missed"].items() if count]:
            rows["Missed limits"] = ", ".join(missed)
        if totals["fallback"]:
            rows["Fallback"] = f"it decided {totals['fallback']} of {totals['requests']} requests"
        if self._progress.knows_cache_hits:
            rows["Prefix hits"] = f"{totals['prefix_hit_ratio']:.3f} of the served prompts' tokens"
        if reasons := self._progress.reasons.most_common(_MOST_REASONS):
            rows["Reasons"] = ", ".join(f"{count} {reason}" for reason, count in reasons)
        return rows

    def _rates(self) -> str:
        recent = self._progress.recent()
        return f"{recent.good_per_s:.1f}/s, ratio {recent.goodput_ratio:.3f}" if recent else "0.0/s"

    def _outcomes(self) -> str:
        counts = self._progress.tally.outcomes
        return ", ".join(f"{counts[each]} {each}" for each in Outcome if counts[each] or each is Outcome.GOOD)


def _ratios(groups: Iterable[tuple[str, ClassTotals]]) -> str:
    return ", ".join(f"{name or '(none)'}:\u00a0{each['goodput_ratio']:.2f}" for name, each in groups)


def _grid(rows: dict[str, str]) -> Table:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    for label, value in rows.items():
        grid.add_row(label, Text(value))
    return grid
