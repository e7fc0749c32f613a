"""A stream that waits for its first token: keeping its connection alive, and moving it off a silent node."""

from collections.abc import Callable

from controller.state.cell import CellState
from controller.state.requests import TrackedRequest
from tpmppo.protocol.events import KEEP_ALIVE
from tpmppo.service.errors import ApiError
from tpmppo.service.streaming import Reply

# Load balancers commonly cut a connection that is idle for 60 s.
KEEP_ALIVE_AFTER_S, KEEP_ALIVE_EVERY_S = 30.0, 10.0
_MOST_MOVES = 2  # The request itself may be what silences an engine.


class FirstTokenWatch:
    """It hooks into the reply, which calls it now and then until there is output."""

    def __init__(
        self, cell: CellState, request: TrackedRequest, reply: Reply, on_output: Callable[[bytes], None]
    ) -> None:
        self._cell, self._request, self._reply, self._on_output = cell, request, reply, on_output
        self._keep_alive_at_s = request.arrived_s + KEEP_ALIVE_AFTER_S if request.spec.patient else None
        self._moves = 0

    async def tick(self) -> None:
        if self._moves < _MOST_MOVES and self._cell.withdraw_if_silent(self._request):
            self._moves += 1
        if self._keep_alive_at_s is not None and self._cell.clock() >= self._keep_alive_at_s:
            self._keep_alive_at_s += KEEP_ALIVE_EVERY_S
            await self._reply.write(KEEP_ALIVE)

    def output(self, events: bytes) -> None:
        """A token may come before the node has dropped a withdrawn request. The client must not get it."""
        if self._request.withdrawn:
            raise ApiError(409, "cancelled", "It was withdrawn from a silent engine.")
        self._request.first_output_s = self._cell.clock() - self._request.arrived_s
        self._on_output(events)
