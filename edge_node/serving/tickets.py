"""Single-use tickets, and what to tell a user whose ticket is no good."""

from collections import OrderedDict

from edge_node.serving.job import Job
from tpmppo.service.errors import ApiError

_REMEMBERED = 10_000


class Tickets:
    def __init__(self) -> None:
        self._open: dict[str, Job] = {}
        self._closed: OrderedDict[str, tuple[int, str, str]] = OrderedDict()

    def __contains__(self, ticket: str) -> bool:
        return ticket in self._open or ticket in self._closed

    def issue(self, ticket: str, job: Job) -> None:
        job.ticket, self._open[ticket] = ticket, job

    def claim(self, ticket: str) -> Job:
        if job := self._open.get(ticket):
            detail = "A ticket works once. Get a new one from /schedule."
            self.close(job, ApiError(409, "ticket_used", detail))
            return job
        if ticket in self._closed:
            raise ApiError(*self._closed[ticket])
        raise ApiError(
            403,
            "unknown_ticket",
            "This node does not know the ticket. Get one from /schedule, and send it to its node_url.",
        )

    def close(self, job: Job, error: ApiError) -> None:
        """Whoever brings this job's ticket from now on gets the error."""
        if job.ticket:
            del self._open[job.ticket]
            self._closed[job.ticket] = error.status, error.code, error.detail
        if len(self._closed) > _REMEMBERED:
            self._closed.popitem(last=False)
