"""A server's idle time, in which its nodes measure their speed. A user's request ends it at once."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar
from weakref import WeakSet

from edge_node.serving.worker import Worker
from tpmppo.service.tasks import Interrupt

T = TypeVar("T")

# How long after a request the server counts as idle. That doubles each time a measurement was in the way.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.5, 64.0
_POLL_S = 0.25


class _InTheWay(Exception):
    pass


class IdleTime:
    """The nodes of one server share it, and take turns."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock, self._workers = clock, WeakSet[Worker]()
        self._turn = asyncio.Lock()
        self._interrupt: Interrupt | None = None
        self._pause_s, self._busy_at_s = _FIRST_PAUSE_S, clock() - _FIRST_PAUSE_S

    def watch(self, worker: Worker) -> None:
        self._workers.add(worker)
        worker.on_admit = self._give_way

    async def use(self, work: Callable[[], Awaitable[T]]) -> T:
        """Do the work while no user has a request on the server. If one comes, start it again later."""
        async with self._turn:
            while True:
                while (busy := self._is_busy) or self._clock() < self._busy_at_s + self._pause_s:
                    self._busy_at_s = self._clock() if busy else self._busy_at_s
                    await asyncio.sleep(_POLL_S)
                with suppress(_InTheWay):
                    async with Interrupt() as self._interrupt:
                        return await work()
                self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)

    @property
    def _is_busy(self) -> bool:
        return any(worker.jobs for worker in self._workers)

    def _give_way(self) -> None:
        self._busy_at_s = self._clock()
        if self._interrupt:
            self._interrupt.throw(_InTheWay())
