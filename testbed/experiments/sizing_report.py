"""What `tpmppo size` prints and plots."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from testbed.experiments.sizing import Best, SizeSearch
from tpmppo.files.atomic import atomic_path

_COLOURS = "#D55E00", "#0072B2"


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

    def as_json(self) -> dict[str, Any]:
        def values(size: Size) -> dict[str, Any]:
            return {
                "nodes": size.nodes.value,
                "nodes_with": size.nodes.contender._asdict(),
                f"most_{self._load_name}": size.load.value,
                f"most_{self._load_name}_with": size.load.contender._asdict(),
            }

        runs = [
            {**contender._asdict(), "nodes": nodes, self._load_name: load, "goodput_ratio": ratio}
            for (contender, nodes, load), ratio in self.search.ratios.items()
        ]
        return {
            "target": self.search.target,
            **values(self.ours),
            "router": values(self.router),
            "runs": runs,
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
        if self.ours.nodes.value is None:
            ceiling = search.ratio(self.ours.nodes.contender, search.most_nodes, search.load)
            lines.append(
                f"\nNo number of nodes would do: even {search.most_nodes} "
                f"reach only {ceiling:.3f}. Loosen the limits, or use faster nodes."
            )
        return "\n".join(lines)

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
        tried = [(nodes, load) for contender, nodes, load in search.ratios if contender in shown]
        counts = sorted({nodes for nodes, load in tried if load == search.load})
        loads = sorted({load for nodes, load in tried if nodes == search.nodes})
        for (nodes, load), colour in zip((self.ours, self.router), _COLOURS, strict=True):
            for axes, answer, places, ratios in (
                (by_nodes, nodes, counts, [search.ratio(nodes.contender, n, search.load) for n in counts]),
                (by_load, load, loads, [search.ratio(load.contender, search.nodes, x) for x in loads]),
            ):
                label = str(answer.contender).replace("$", r"\$")
                axes.plot(places, ratios, "o-", color=colour, markersize=4, label=f" {label}")
                if answer.value:
                    axes.axvline(answer.value, color=colour, linestyle=":")
        by_nodes.set(xlabel=f"nodes, at {self._load(search.load)}", ylabel="goodput ratio (simulated)")
        by_nodes.locator_params(axis="x", integer=True)
        by_load.set(xlabel=f"{self._load_name}, on {_nodes(search.nodes)}")
        for axes in by_nodes, by_load:
            axes.axhline(search.target, color="grey", linestyle="--", linewidth=1, label=" target")
            axes.grid(alpha=0.3)
            axes.legend()
        with atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=120, format="png")


def _nodes(count: float) -> str:
    return f"{count:g} node{'s' * (count != 1)}"
