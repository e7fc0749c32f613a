"""A simulation's workload: a scenario's users over some episodes, or one replay of a trace."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Self

from tpmppo.files.trace import TraceRow
from tpmppo.model.allocator import Allocator
from tpmppo.model.latency import inference_s
from tpmppo.model.outcome import NO_LIMITS, Limits, Record
from tpmppo.model.scenario import MAX_USERS, Scenario
from tpmppo.model.scheduler import Scheduler
from tpmppo.model.shape import shape_of
from tpmppo.model.spec import OnMiss
from tpmppo.simulator.episode import episode_seeds, run_episode, run_users
from tpmppo.simulator.replay import SPEEDS, Arrival, Caps, as_episode, trace_arrivals


@dataclass(frozen=True)
class Workload:
    """With `rows`, a trace, whose *load* is its speed. Otherwise the load is the number of users."""

    scenario: Scenario
    seed: int = 0
    episodes: int = 1
    rows: Sequence[TraceRow] = ()
    speed: float = 1.0
    caps: Caps = "tight"
    limits: Limits = NO_LIMITS
    quiet: bool = False  # do not log the rows that fit no node
    on_miss: OnMiss | None = None

    @property
    def load(self) -> float:
        return self.speed if self.rows else self.scenario.cell.users

    def allows(self, load: float) -> bool:
        return SPEEDS[0] <= load <= SPEEDS[1] if self.rows else load <= MAX_USERS

    def changed(self, nodes: int, load: float) -> Self:
        scenario = self.scenario.resized(nodes=nodes, users=None if self.rows else int(load))
        return replace(self, scenario=scenario, speed=load, quiet=True)

    @cached_property
    def arrivals(self) -> list[Arrival]:
        """The trace's requests with their arrival times. Empty if there is no trace."""
        settings = self.scenario, self.speed, self.caps, self.seed, self.limits
        return (
            trace_arrivals(self.rows, *settings, on_miss=self.on_miss, quiet=self.quiet) if self.rows else []
        )

    def play(self, scheduler: Scheduler, allocator: Allocator | None = None) -> Iterator[list[Record]]:
        """Each episode's records."""
        if self.rows:
            replay, askers = as_episode(self.scenario, self.arrivals)
            yield run_users(replay, scheduler, askers, allocator)
        else:
            for seed in episode_seeds(self.seed, self.episodes):
                yield run_episode(self.scenario, scheduler, seed, allocator=allocator)

    def most_in_flight(self) -> int:
        """The peak number of concurrent requests, if each ran alone on the slowest kind of node."""
        if not self.rows:
            return self.scenario.cell.users
        latencies, changes = [kind.latency for kind in self.scenario.kinds], []
        for at_s, request in self.arrivals:
            alone = shape_of([(request.input_tokens, request.output_tokens)])
            span_s = self.scenario.slot_s + max(inference_s(latency, alone) for latency in latencies)
            changes += [(at_s, 1), (at_s + span_s, -1)]
        return max(accumulate(change for _, change in sorted(changes)))
