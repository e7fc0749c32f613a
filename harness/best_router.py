"""The best plain router for a workload, at its best limit, found with hindsight."""

import hashlib
import json
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from policy import load_scheduler
from policy.continuous.routers import node_loads
from policy.continuous.tp_mppo.workloads import SyntheticWorkload
from policy.registry import ROUTERS
from tpmppo import Outcome, Snapshot
from tpmppo.model.scheduler import Choice, ReadsBacklogs

LIMITS = None, 96, 64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2, 1


class Best(NamedTuple):
    router: str
    limit: int | None
    good: int


class BeatenError(Exception):
    """The run can no longer pass the best one."""


class Trial(ReadsBacklogs):
    """One router's run, which stops once it cannot pass `to_beat`. `peak` is the most that a node held."""

    def __init__(self, workload: SyntheticWorkload, name: str, limit: int | None, to_beat: int) -> None:
        self._router, self._episode = load_scheduler(name, workload.scenario, limit=limit), workload.episode()
        self._spare, self._counted = len(workload.arrivals) - to_beat, 0
        self.peak = self.good = 0
        with suppress(BeatenError):
            self.good = sum(record.outcome is Outcome.GOOD for record in self._episode.run(self))

    def decide(self, snapshot: Snapshot) -> Sequence[Choice]:
        records = self._episode.records
        self._spare -= sum(record.outcome is not Outcome.GOOD for record in records[self._counted :])
        self._counted = len(records)
        if self._spare <= 0:
            raise BeatenError
        choices = self._router.decide(snapshot)
        self.peak = max(
            self.peak, *(load.requests + choices.count(load.node) for load in node_loads(snapshot))
        )
        return choices


def best_router(workload: SyntheticWorkload) -> Best:
    """The best router and limit. It skips only runs that would repeat another, or could not do better."""
    prefixes = any(arrival.request.blocks for arrival in workload.arrivals)
    # One node leaves no choice, and without prefixes `cache-aware` is `least-loaded`.
    names = ROUTERS[:1] if workload.scenario.cell.nodes == 1 else ROUTERS
    best = Best(names[0], None, 0)
    for name in (name for name in names if prefixes or name != "cache-aware"):
        peak = math.inf
        for limit in LIMITS:
            # A limit that the last run never reached would repeat that run.
            if best.good < len(workload.arrivals) and (limit is None or limit <= peak):
                trial = Trial(workload, name, limit, best.good)
                peak = trial.peak
                if trial.good > best.good:
                    best = Best(name, limit, trial.good)
    return best


def cached_best_router(workload: SyntheticWorkload, cache: Path) -> Best:
    cell = workload.scenario
    nodes = [(node.latency, node.memory.capacity_tokens, node.gpu.max_requests) for node in cell.kinds]
    requests = [
        (at_s, r.input_tokens, r.max_output_tokens, r.output_tokens, r.limits, r.links, r.blocks)
        for at_s, r in workload.arrivals
    ]
    key = hashlib.sha256(repr((ROUTERS, LIMITS, cell.live, nodes, requests)).encode()).hexdigest()
    if not (path := cache / f"{key}.json").exists():
        cache.mkdir(parents=True, exist_ok=True)
        partial_path = path.with_suffix(f".{os.getpid()}")
        partial_path.write_text(json.dumps(best_router(workload)))
        partial_path.replace(path)
    return Best(*json.loads(path.read_text()))
