"""What `tpmppo size` prints and plots."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from textwrap import fill
from typing import Any, NamedTuple

from testbed.experiments.sizing import Best, SizeSearch
from testbed.experiments.sustained import ENOUGH_REQUESTS
from tpmppo.files.atomic import atomic_path

_COLOURS = "#D55E00", "#0072B2"
_NOTE_COLUMNS = 100


class Size(NamedTuple):
    nodes: Best
    load: Best


@dataclass(frozen=True)
class SizingReport:
    search: SizeSearch
    ours: Size
    router: Size

    @property
    def _load_name(self) -> str:
        return "speed" if self.search.workload.rows else "users"

    @property
    def _router_needs_fewer(self) -> bool:
        return (self.router.nodes.value or math.inf) < (self.ours.nodes.value or math.inf)

    def _sustains(self, nodes: Best) -> bool | None:
        """Whether these nodes would keep up if the load went on."""
        count, contender = nodes
        if count is None:
            return None
        return self.search.sustained(contender, int(count), self.search.load) >= self.search.target

    @property
    def _record_s(self) -> int | None:
        """How long to record, in whole minutes, if the trace is too short."""
        length = self.search.length
        if length is None or not length.too_short:
            return None
        return 60 * math.ceil(length.enough_s * self.search.load / 60)

    def as_json(self) -> dict[str, Any]:
        def values(size: Size) -> dict[str, Any]:
            return {
                "nodes": size.nodes.value,
                "nodes_with": size.nodes.contender._asdict(),
                "nodes_sustain": self._sustains(size.nodes),
                f"most_{self._load_name}": size.load.value,
                f"most_{self._load_name}_with": size.load.contender._asdict(),
            }

        return {
            "target": self.search.target,
            **values(self.ours),
            "too_short": self._record_s is not None,
            "record_s": self._record_s,
            "router": values(self.router),
            "router_needs_fewer_nodes": self._router_needs_fewer,
            "runs": [
                {
                    **contender._asdict(),
                    "nodes": nodes,
                    self._load_name: load,
                    "plays": plays,
                    **run._asdict(),
                }
                for (contender, nodes, load, plays), run in self.search.runs.items()
            ],
        }

    def as_text(self) -> str:
        search, sizes = self.search, (self.ours, self.router)
        present = search.ratio(self.ours.nodes.contender, search.nodes, search.load)
        lines = [
            f"Simulated: {search.workload.scenario.name}, for a goodput ratio of {search.target:g}.",
            f"Now: {present:.3f} on {_nodes(search.nodes)} at {self._load(search.load)}.",
            f"\nThe fewest nodes for {self._load(search.load)}:",
            *(self._line(s.nodes, s is self.router, _nodes(s.nodes.value or 0)) for s in sizes),
            f"\nThe most load on {_nodes(search.nodes)}:",
            *(self._line(s.load, s is self.router, self._most(s.load.value or 0)) for s in sizes),
        ]
        return "\n\n".join(
            ["\n".join(lines), *(fill(note, _NOTE_COLUMNS, break_on_hyphens=False) for note in self._notes())]
        )

    def _notes(self) -> Iterator[str]:
        search, ours, router = self.search, self.ours.nodes, self.router.nodes
        if self._router_needs_fewer:
            against = f"needs {ours.value:g}" if ours.value else "misses the target on any number"
            yield (
                f"A plain router needs fewer nodes here: {router.value:g} with "
                f"--scheduler {router.contender}, where {ours.contender} {against}."
            )
        elif ours.value is None:
            ceiling = search.ratio(ours.contender, search.most_nodes, search.load)
            yield (
                f"No number of nodes would do: even {search.most_nodes} "
                f"reach only {ceiling:.3f}. Loosen the limits, or use faster nodes."
            )
        for answer in (ours, router) if self._router_needs_fewer else (ours,):
            if answer.value and not self._sustains(answer):
                yield (
                    f"{_nodes(answer.value)} with {answer.contender} can take this trace once, as a burst, "
                    "but would fall behind if its traffic went on."
                )
        if search.length and self._record_s:
            requests, span_s, limit_s = search.length
            yield (
                f"This trace is too short to tell: {requests:,} request{'s' * (requests != 1)} in "
                f"{_seconds(span_s)} at {self._load(search.load)}, where one may take {_seconds(limit_s)}. "
                "The most load assumes that the same traffic goes on without a pause. "
                f"Record at least {self._record_s // 60:,} min, with {ENOUGH_REQUESTS} requests or more."
            )

    def _load(self, load: float) -> str:
        return f"speed {load:g}" if self.search.workload.rows else f"{load:g} user{'s' * (load != 1)}"

    def _most(self, load: float) -> str:
        return self._load(load) + (" or more" if load == self.search.loads[0] else "")

    @staticmethod
    def _line(answer: Best, is_router: bool, value: str) -> str:
        if answer.value is None:
            return f"  {'none':<20}with {'any plain router' if is_router else answer.contender}"
        return f"  {value:<20}with {'the best plain router, ' * is_router}{answer.contender}"

    def plot(self, path: Path) -> None:
        """The ratio against nodes and against load, at every point that either search tried."""
        from matplotlib.figure import Figure

        search, figure = self.search, Figure(figsize=(10, 4), layout="constrained")
        by_nodes, by_load = figure.subplots(1, 2, sharey=True)
        shown = {answer.contender for answer in (*self.ours, *self.router)}
        tried = [(nodes, load) for contender, nodes, load, _ in search.runs if contender in shown]
        counts = sorted({nodes for nodes, load in tried if load == search.load})
        loads = sorted({load for nodes, load in tried if nodes == search.nodes})
        for (nodes, load), colour in zip((self.ours, self.router), _COLOURS, strict=True):
            for axes, answer, places, ratios in (
                (by_nodes, nodes, counts, [search.ratio(nodes.contender, n, search.load) for n in counts]),
                (by_load, load, loads, [search.sustained(load.contender, search.nodes, x) for x in loads]),
            ):
                label = str(answer.contender).replace("$", r"\$")
                axes.plot(places, ratios, "o-", color=colour, markersize=4, label=f" {label}")
                if answer.value:
                    axes.axvline(answer.value, color=colour, linestyle=":")
        by_nodes.set(xlabel=f"nodes, at {self._load(search.load)}", ylabel="goodput ratio (simulated)")
        by_nodes.set_xlim(counts[0] - 0.5, counts[-1] + 0.5)
        by_nodes.locator_params(axis="x", integer=True, min_n_ticks=1)
        by_load.set(
            xlabel=f"{self._load_name}, {'sustained ' * bool(search.length)}on {_nodes(search.nodes)}"
        )
        for axes in by_nodes, by_load:
            axes.axhline(search.target, color="grey", linestyle="--", linewidth=1, label=" target")
            axes.grid(alpha=0.3)
            axes.legend()
        with atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=120, format="png")


def _seconds(time_s: float) -> str:
    return f"{time_s:.2g} s" if time_s < 10 else f"{time_s:,.0f} s"


def _nodes(count: float) -> str:
    return f"{count:g} node{'s' * (count != 1)}"
