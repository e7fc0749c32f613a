"""The node's downlink band, shared out once outputs are known."""

from collections.abc import Callable, Sequence

from edge_node.serving.job import Job
from tpmppo.model.bandwidth import SharedBand, downlink_shares

# The solver aims this much before each deadline, because the HTTP answer takes time too.
GUARD_S = 0.02


class Downlink:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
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
        shares = downlink_shares(needs_s, [at_s - now_s - backlog_s for at_s in due_at_s])
        for job, share, time_s in zip(jobs, shares, self._band.book(now_s, needs_s, shares), strict=True):
            job.ready_s, job.downlink_share, job.downlink_s = now_s - job.arrived_at_s, share, time_s
        self._booked_s += self._band.backlog_s(now_s) - backlog_s
