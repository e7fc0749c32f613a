"""The node's downlink band, shared out once outputs are known."""

import logging
from collections.abc import Callable, Sequence

from edge_node.serving.job import Job
from tpmppo.model.allocator import Allocator, Transfer, checked_shares
from tpmppo.model.bandwidth import SharedBand, downlink_shares

# The solver aims this much before each deadline, because the HTTP answer takes time too.
GUARD_S = 0.02

log = logging.getLogger(__name__)


class Downlink:
    """An `allocator` replaces the solver. It is told sizes by the controller's `bits_per_token`."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.allocator: Allocator | None = None
        self.bits_per_token = 0.0
        self._band = SharedBand()
        self._booked_s = 0.0

    @property
    def busy_s(self) -> float:
        return self._band.backlog_s(self._clock())

    @property
    def used_s(self) -> float:
        """How long the band has been in use, since the node started."""
        return self._booked_s - self.busy_s

    def send(self, jobs: Sequence[Job]) -> None:
        """Give each job its share and its transfer time."""
        now_s = self._clock()
        backlog_s = self._band.backlog_s(now_s)
        needs_s = [job.output_tokens * job.progress.link.downlink_s_per_token for job in jobs]
        due_at_s = (job.arrived_at_s + job.progress.spec.slo_s - GUARD_S for job in jobs)
        shares = self._shares(jobs, needs_s, [at_s - now_s - backlog_s for at_s in due_at_s])
        for job, share, time_s in zip(jobs, shares, self._band.book(now_s, needs_s, shares), strict=True):
            job.ready_s, job.downlink_share, job.downlink_s = now_s - job.arrived_at_s, share, time_s
        self._booked_s += self._band.backlog_s(now_s) - backlog_s

    def _shares(self, jobs: Sequence[Job], needs_s: list[float], margins_s: list[float]) -> list[float]:
        if self.allocator:
            users = (job.progress.spec.user_id for job in jobs)
            sizes_bits = (job.output_tokens * self.bits_per_token for job in jobs)
            transfers = list(map(Transfer, users, sizes_bits, needs_s, margins_s))
            try:
                return checked_shares(self.allocator, transfers, downlink=True)
            except Exception as error:
                log.warning("The allocator failed: %r; the solver decided in its place", error)
                for job in jobs:
                    job.by_fallback = True
        return downlink_shares(needs_s, margins_s)
