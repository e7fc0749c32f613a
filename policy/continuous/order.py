"""The order in which waiting requests get room: by priority, by fair share, and then for goodput."""

import heapq
from collections import defaultdict
from enum import IntEnum
from itertools import groupby

import numpy as np

from tpmppo.model.forecast import INSTANT_S, Flags, Floats, Forecast, Rows
from tpmppo.model.snapshot import Tenant

# A request is due while it could still run this much slower than the nodes now do.
_MARGIN = 1.1
# A tenant's queue is a burst until it has stood for the first of these, in multiples of its limits. By the
# second it is lasting overload.
_STANDING = 1.6, 2.2
# Under lasting overload, a firm request may wait for only this share of the time that it has,
_OVERLOAD_SHARE = 0.1
# or behind this many usual requests, if that is longer. A shorter queue would let the nodes run dry.
_LEAST_QUEUE = 15
# A firm request is left out only if it is this many times as large as any patient one, which can be late.
_FIRM_WORTH = 3.0
# Between tenants that are about level, the cheaper request wins: its node time counts this many times.
_SIZE_WEIGHT = 4.0


class Turn(IntEnum):
    """Within a priority, requests go in this order."""

    PLANNED = 0  # It can be on time, behind those before it.
    DEFERRED = 1  # It could be on time, but only in place of others.
    OVERDUE = 2  # It is patient, and cannot be on time.
    HOPELESS = 3  # It is firm and cannot be on time, or no node can run it.


class Order:
    """The arrays have one item for each waiting request of the forecast.

    `rows` is the order. `slack_s` is how long a request can wait and still be on time, under today's load.
    `overload` is 0 while its tenant's queue may be a burst, and rises to 1 as that queue keeps standing.
    `lead_s` is the node time that its tenant has had beyond its share.
    `last_chance` says that it cannot wait for another decision.
    `crowded` says that not all of its tenant's requests can be on time, so that another could use its place.
    """

    def __init__(self, forecast: Forecast) -> None:
        snapshot = forecast.snapshot
        self._requests = requests = snapshot.requests
        self.cost_s: Floats = forecast.cell_time_s[: len(requests)]
        self.slack_s: Floats = forecast.slack_under_load_s(_MARGIN)
        self.last_chance: Flags = self.slack_s < snapshot.slot_s
        tenants = [snapshot.tenants.get(request.tenant, Tenant()) for request in requests]
        standing = np.array([tenant.standing for tenant in tenants])
        self.overload: Floats = np.interp(standing, _STANDING, (0, 1))

        started_s: defaultdict[str, float] = defaultdict(float)
        for running, cost_s in zip(forecast.running, forecast.cell_time_s[len(requests) : -1], strict=True):
            started_s[running.tenant] += cost_s
        nodes = len(snapshot.nodes)
        self.lead_s = [
            t.lead_s / nodes + started_s[r.tenant] / r.weight for r, t in zip(requests, tenants, strict=True)
        ]

        self.patient: Flags = np.array([request.patient for request in requests])
        self.waited_s: Floats = np.array([request.waited_s for request in requests])
        has_hope, can_run = (forecast.slack_s >= 0).any(axis=0), forecast.can_run.any(axis=0)
        lost = np.where(self.patient & can_run, Turn.OVERDUE, Turn.HOPELESS)
        self.turns: list[int] = np.where(has_hope, Turn.DEFERRED, lost).tolist()
        self.rows: Rows = np.array(self._sorted(self._may_wait_s(forecast)), np.intp)
        self.overdue: Flags = np.array(self.turns) == Turn.OVERDUE
        self.crowded: Flags = self._crowded(snapshot.slot_s)

    def _crowded(self, slot_s: float) -> Flags:
        claims = [(request.priority, request.tenant) for request in self._requests]
        too_many = {claim for claim, turn in zip(claims, self.turns, strict=True) if turn == Turn.DEFERRED}
        # When a batch's time runs out and nothing new has come, there is no request to save a place for.
        if len(claims) == 1 or (self.last_chance.all() and self.waited_s.min() > slot_s):
            too_many.clear()
        return np.array([claim in too_many for claim in claims])

    def _may_wait_s(self, forecast: Forecast) -> Floats:
        """A burst drains by itself, so there a request may use all its slack. Under overload it may not."""
        share = 1 - self.overload * ~self.patient * (1 - _OVERLOAD_SHARE)
        least_s = _LEAST_QUEUE * forecast.cell_time_s[:-1].mean()
        longest_s = np.maximum(share * (self.waited_s + self.slack_s), least_s)
        return np.asarray(np.minimum(self.slack_s, longest_s - self.waited_s))

    def _sorted(self, may_wait: Floats) -> list[int]:
        requests, turns, cost_s, may_wait_s = (
            self._requests,
            self.turns,
            self.cost_s.tolist(),
            may_wait.tolist(),
        )
        by_due = sorted(range(len(requests)), key=lambda row: (-requests[row].priority, may_wait_s[row]))
        order, ahead_s = list[int](), 0.0
        for _, level in groupby(by_due, key=lambda row: requests[row].priority):
            rows = list(level)
            hopeful = [row for row in rows if turns[row] == Turn.DEFERRED and may_wait_s[row] >= 0]
            planned = self._most_on_time(hopeful, cost_s, may_wait_s, ahead_s)
            for row in planned:
                turns[row] = Turn.PLANNED
            starts_s = self._starts_s(planned, cost_s, may_wait_s, ahead_s)
            order += sorted(starts_s, key=starts_s.__getitem__)
            deferred = sorted((row for row in rows if turns[row] == Turn.DEFERRED), key=cost_s.__getitem__)
            overdue = sorted(row for row in rows if turns[row] == Turn.OVERDUE)
            order += self._fairly(deferred, cost_s) + self._fairly(overdue, cost_s)
            ahead_s += sum(cost_s[row] for row in planned)
        return order

    def _starts_s(
        self, rows: list[int], cost_s: list[float], may_wait_s: list[float], ahead_s: float
    ) -> dict[int, float]:
        """Each goes when a fair server would start it, or when it is due, if that is sooner.

        Under lasting overload a tenant's cheapest go first instead, since more cheap ones will come.
        """
        starts_s, overloaded = {}, (self.overload > 0).tolist()
        for row in self._fairly(sorted(rows, key=lambda row: cost_s[row] * overloaded[row]), cost_s):
            # A cached prefix may be evicted meanwhile, so it moves its request forward.
            request = self._requests[row]
            uncached = 1 - max(request.cached_tokens, default=0) / request.input_tokens
            starts_s[row] = ahead_s if overloaded[row] else min(ahead_s, may_wait_s[row]) * uncached**2
            ahead_s += cost_s[row]
        return starts_s

    def _most_on_time(
        self, rows: list[int], cost_s: list[float], may_wait_s: list[float], ahead_s: float
    ) -> list[int]:
        """Moore and Hodgson's rule: go by due time, and when one would be late, leave out the largest so far.

        That one is taken from the tenant that would otherwise be furthest beyond its share.
        """
        largest: dict[str, list[tuple[float, int]]] = {}
        leads_s: dict[str, float] = {}
        kept = dict.fromkeys(rows)
        for row in rows:
            request = self._requests[row]
            size = cost_s[row] * (_FIRM_WORTH if request.patient else 1.0)
            heapq.heappush(largest.setdefault(request.tenant, []), (-size, -row))
            leads_s[request.tenant] = (
                leads_s.get(request.tenant, self.lead_s[row]) + cost_s[row] / request.weight
            )
            ahead_s += cost_s[row]
            while row in kept and ahead_s - cost_s[row] > may_wait_s[row] + INSTANT_S:
                claims_s = {
                    name: leads_s[name] + _SIZE_WEIGHT * cost_s[-heap[0][1]]
                    for name, heap in largest.items()
                    if heap
                }
                tenant = max(claims_s, key=claims_s.__getitem__)
                del kept[left_out := -heapq.heappop(largest[tenant])[1]]
                leads_s[tenant] -= cost_s[left_out] / self._requests[left_out].weight
                ahead_s -= cost_s[left_out]
        return list(kept)

    def _fairly(self, rows: list[int], cost_s: list[float]) -> list[int]:
        """Weighted fair queueing. Each tenant's own requests keep their order."""
        leads_s, last_tags, tags = dict[str, float](), defaultdict[str, float](float), dict[int, float]()
        for row in rows:
            tenant, share_s = self._requests[row].tenant, cost_s[row] / self._requests[row].weight
            lead_s = leads_s.get(tenant, self.lead_s[row])
            tags[row] = last_tags[tenant] = max(lead_s + _SIZE_WEIGHT * share_s, last_tags[tenant])
            leads_s[tenant] = lead_s + share_s
        return sorted(rows, key=tags.__getitem__)
