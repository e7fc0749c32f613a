"""Tenants that compete for `trace-a100`: the workloads of the fair-share checks."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tpmppo import Scheduler, load_scenario
from tpmppo.files.trace import TraceRow
from tpmppo.model.latency import inference_s
from tpmppo.model.outcome import NO_LIMITS, Limits, Record
from tpmppo.model.shape import shape_of
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.replay import Arrival, as_episode, trace_arrivals
from tpmppo.simulator.users import ActiveRequest

CELL, STREAMING, LONGEST_OUTPUT = load_scenario("trace-a100"), Limits(ttft_s=2, tpot_s=0.05), 1500
# An empty cell takes whatever comes, and then evens that out. Shares are measured after both.
_WARM_UP_S = 20


class Tenant(NamedTuple):
    """Poisson arrivals with open caps and exponential outputs. With no limits, its requests are patient."""

    name: str
    per_s: float
    prompt_tokens: int
    mean_output_tokens: int
    limits: Limits = STREAMING
    seconds: float = 90
    one_off: bool = False  # All its requests come at the start.
    weight: float = 1.0
    priority: int = 0

    def arrivals(self, seed: int) -> list[Arrival]:
        """They depend on the name and the seed, and not on the other tenants."""
        rng = np.random.default_rng([seed, *self.name.encode()])
        count = rng.poisson(self.per_s * self.seconds)
        times_s = np.sort(rng.uniform(0, 0 if self.one_off else self.seconds, count)).tolist()
        outputs = np.ceil(rng.exponential(self.mean_output_tokens, count)).clip(1, LONGEST_OUTPUT)
        rows = [TraceRow(at_s, self.prompt_tokens, int(n)) for at_s, n in zip(times_s, outputs, strict=True)]
        claim = {"tenant": self.name, "weight": self.weight, "priority": self.priority}
        claim["patient"] = self.limits == NO_LIMITS
        return [
            Arrival(at_s, request._replace(spec=request.spec._replace(**claim)))
            for at_s, request in trace_arrivals(rows, CELL, caps="open", limits=self.limits)
        ]


FLOOD, QUIET = Tenant("A", 40, 300, 200), Tenant("B", 0.7, 2000, 300)
# It takes about half of the cell.
URGENT = Tenant("B", 6, 1000, 200, priority=1)


def three_to_one(**changes: object) -> tuple[Tenant, Tenant]:
    """A has three times the weight of B. Either alone would fill the cell."""
    tenant = Tenant("B", 16, 1000, 200, seconds=60)._replace(**changes)
    return tenant._replace(name="A", weight=3), tenant


WEIGHTED = {
    "Firm floods": three_to_one(),
    "Patient floods": three_to_one(limits=NO_LIMITS),
    "One-off batches": three_to_one(limits=NO_LIMITS, one_off=True),
}


def _episode(tenants: Sequence[Tenant], seed: int) -> Episode:
    arrivals = [arrival for tenant in tenants for arrival in tenant.arrivals(seed)]
    # Simultaneous requests keep this order, so it must favour no tenant.
    shuffled = [arrivals[n] for n in np.random.default_rng(seed).permutation(len(arrivals))]
    return Episode(*as_episode(CELL, shuffled))


def compete(tenants: Sequence[Tenant], scheduler: Scheduler, seed: int = 0) -> list[Record]:
    return _episode(tenants, seed).run(scheduler)


def node_times_s(tenants: Sequence[Tenant], scheduler: Scheduler, seed: int = 0) -> Counter[str]:
    """Each tenant's node time while all of them want more: the time that its requests add to the steps.

    A request counts if it starts after the warm-up, before the floods end, and before any tenant's last.
    """
    episode, seen = _episode(tenants, seed), set[ActiveRequest]()
    end_s = min((tenant.seconds for tenant in tenants if not tenant.one_off), default=np.inf)
    while not episode.done and episode.now_s < end_s:
        seen.update(episode.waiting)
        episode.step(scheduler.decide(episode.snapshot))
    if episode.done:
        for tenant in tenants:
            own = (a for a in seen if a.request.spec.tenant == tenant.name)
            end_s = min(end_s, max(a.ended_s if a.node is None else a.first_prefill_s for a in own))
    times_s, latency = Counter[str](), CELL.latency
    for active in seen:
        if _WARM_UP_S <= active.first_prefill_s < end_s:
            alone_s = inference_s(latency, shape_of([(active.input_tokens, active.output_tokens)]))
            shared_s = latency.fixed_s + latency.step_s * (active.output_tokens - 1)
            times_s[active.request.spec.tenant] += alone_s - shared_s
    return times_s
