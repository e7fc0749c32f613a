"""The fewest nodes that a workload needs, and the most load that a cell carries, found in the simulator."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from policy.registry import ROUTERS, load_scheduler
from testbed.experiments.evaluation import blaming
from testbed.experiments.sustained import length_of, repeated, sustained_ratio
from testbed.experiments.workload import Workload
from tpmppo.model.scenario import MAX_NODES, Scenario
from tpmppo.model.tally import Tally

ROUTER_LIMITS = 1, 2, 4, 6, 8, 12, 16, 24, 32, 48, None
# Loads are tried in steps of 5%, from a hundredth of the present one to a hundred times it.
_LOAD_STEP, _LOAD_STEPS, _FIRST_STRIDE = 1.05, 95, 8


class Contender(NamedTuple):
    scheduler: str
    limit: int | None = None

    def __str__(self) -> str:
        return self.scheduler + (f" --limit {self.limit}" if self.limit else "")


class Best(NamedTuple):
    """A search's answer: a node count or a load, and who reached it. None if nobody met the target."""

    value: float | None
    contender: Contender


class Run(NamedTuple):
    goodput_ratio: float
    sustained_ratio: float


def plain_routers(scenario: Scenario) -> list[Contender]:
    """The baselines to compare with. Without a prefix cache, `cache-aware` would repeat `least-loaded`."""
    if scenario.batching == "static":
        return [Contender("heuristic"), Contender("random")]
    caching = any(kind.gpu.prefix_caching for kind in scenario.kinds)
    names = [name for name in ROUTERS if caching or name != "cache-aware"]
    return [Contender(name, limit) for limit in reversed(ROUTER_LIMITS) for name in names]


@dataclass
class SizeSearch:
    """Searches by simulation. `announce(contender, nodes, load, plays)` is called as each run starts."""

    workload: Workload
    target: float
    announce: Callable[[Contender, int, float, int], object]

    def __post_init__(self) -> None:
        self.nodes, self.load = self.workload.scenario.cell.nodes, self.workload.load
        self.length = length_of(self.workload) if self.workload.rows else None
        kinds = len(self.workload.scenario.node_mix) or 1  # Perhaps only one kind is fast enough.
        self.most_nodes = min(max(self.workload.most_in_flight() * kinds, self.nodes), MAX_NODES)
        loads = (self.load * _LOAD_STEP**step for step in range(_LOAD_STEPS, -_LOAD_STEPS - 1, -1))
        tidy = {float(f"{load:.3g}") if self.workload.rows else math.ceil(load) for load in loads}
        self.loads = sorted((load for load in tidy | {self.load} if self.workload.allows(load)), reverse=True)
        self.runs: dict[tuple[Contender, int, float, int], Run] = {}  # The last of a key is the plays.

    def ratio(self, contender: Contender, nodes: int, load: float) -> float:
        """The goodput ratio, just as `tpmppo evaluate` finds it."""
        return self._run(contender, nodes, load, 1).goodput_ratio

    def sustained(self, contender: Contender, nodes: int, load: float) -> float:
        """The goodput ratio if the load went on. A short trace is played over and over, unless hopeless.

        The longer run decides, since one short play may share the work unevenly where lasting load would not.
        """
        once = self._run(contender, nodes, load, 1)
        if self.length is None or once.goodput_ratio < self.target or once.sustained_ratio < self.target / 2:
            return once.sustained_ratio
        return self._run(contender, nodes, load, self.length.faster(load / self.load).plays).sustained_ratio

    def _run(self, contender: Contender, nodes: int, load: float, plays: int) -> Run:
        if (key := (contender, nodes, load, plays)) not in self.runs:
            self.announce(*key)
            workload = self.workload.changed(nodes, load)
            name, limit = contender
            scheduler = load_scheduler(name, workload.scenario, seed=workload.seed, limit=limit)
            with blaming(name):
                episodes = list((repeated(workload, plays) if plays > 1 else workload).play(scheduler))
            totals = Tally.pooled(map(Tally, episodes)).totals()
            sustained = totals["goodput_ratio"]
            if self.length:  # A scenario's users wait for their answers, so they build no backlog.
                span_s = plays * self.length.faster(load / self.load).span_s
                # Our schedulers reject a firm request before it is late. A router may queue it regardless.
                will_shed = name not in ROUTERS and not all(a.request.spec.patient for a in workload.arrivals)
                sheds = will_shed or totals["rejected"] > 0
                sustained = sustained_ratio(workload.scenario, episodes[0], span_s, sheds=sheds)
            self.runs[key] = Run(totals["goodput_ratio"], sustained)
        return self.runs[key]

    def fewest_nodes(self, contenders: Sequence[Contender]) -> Best:
        """For the workload as it is, played once: a burst may drain after its last arrival."""
        counts = range(1, self.most_nodes + 1)
        # One more node can hurt: it may be of a slow kind, split a prefix's requests, or move the others.
        recheck = len(self.workload.scenario.kinds) + 1
        return self._best(
            contenders, counts, self.nodes - 1, 1, lambda c, n: self.ratio(c, int(n), self.load), recheck
        )

    def most_load(self, contenders: Sequence[Contender]) -> Best:
        start = self.loads.index(self.load)
        return self._best(
            contenders, self.loads, start, _FIRST_STRIDE, lambda c, x: self.sustained(c, self.nodes, x)
        )

    def _best(
        self,
        contenders: Sequence[Contender],
        values: Sequence[float],
        start: int,
        stride: int,
        ratio: Callable[[Contender, float], float],
        recheck: int = 0,
    ) -> Best:
        """The hardest of `values`, which are ordered hardest first, at which any contender meets the target.

        Each later contender is tried only on values harder than the best so far.
        """
        best, end = Best(None, contenders[0]), len(values)
        for contender in contenders:

            def passes(place: int, contender: Contender = contender) -> bool:
                return ratio(contender, values[place]) >= self.target

            if end and (found := first_passing(passes, start, end, stride, recheck)) is not None:
                best, end = Best(values[found], contender), found
            start, stride = end - 1, 1
        return best


def first_passing(
    passes: Callable[[int], bool], start: int, end: int, stride: int, recheck: int = 0
) -> int | None:
    """Exponential search from `start`, then bisection, for the first index below `end` that passes.

    Both assume that all later ones pass too. In case they do not, it goes on until `recheck` in a row fail.
    """
    failing, passing, place = -1, end, start
    while passing - failing > 1:
        if passes(place):
            passing = place
        else:
            failing = place
        if passing == end:
            place = min(failing + stride, end - 1)
        elif failing == -1:
            place = max(passing - stride, 0)
        else:
            place = (failing + passing) // 2
        stride *= 2
    # If none passed, those before `start` are still untried.
    place = edge = passing if passing < end else start + 1
    while (place := place - 1) >= max(edge - recheck, 0):
        if passes(place):
            passing = edge = place
    return passing if passing < end else None
