"""The requests in flight. However one ends, it is counted and written once."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from typing import Generic

from loadgen.arrivals import Send
from loadgen.progress import LoadProgress
from loadgen.records import UserRecord
from loadgen.requests import RequestT
from tpmppo.errors import TpmppoError
from tpmppo.service.tasks import first_of

# Within the 10 s that Docker gives a container to stop.
_LAST_ANSWERS_S = 5.0

Arrive = Callable[[Send[RequestT]], Awaitable[None]]
Play = Callable[[RequestT, UserRecord], Awaitable[None]]


class Traffic(Generic[RequestT]):
    """`play` sends one request and fills in its record, which `write` gets at the end."""

    def __init__(self, play: Play[RequestT], write: Callable[[UserRecord], object]) -> None:
        self._play, self._write = play, write
        self._tasks: set[asyncio.Task[None]] = set()
        self._group = asyncio.TaskGroup()
        self.progress = LoadProgress()

    async def run(
        self, arrive: Arrive[RequestT], duration_s: float | None, stops: asyncio.Queue[int]
    ) -> None:
        """Run the load. A signal in `stops` ends it after a short wait for answers; a second, at once."""
        stopping = asyncio.Event()

        async def to_the_end() -> None:
            await first_of(arrive(self._send), asyncio.sleep(duration_s or math.inf), stopping.wait())
            if self._tasks:
                await asyncio.wait(self._tasks)

        async def until_stopped() -> None:
            await stops.get()
            stopping.set()
            await first_of(asyncio.sleep(_LAST_ANSWERS_S), stops.get())

        try:
            async with self._group:
                await first_of(to_the_end(), until_stopped())
                for task in self._tasks:
                    task.cancel()
        except* (TpmppoError, OSError) as errors:
            raise errors.exceptions[0] from None

    def _send(self, user_id: str, request: RequestT) -> asyncio.Task[None]:
        task = self._group.create_task(self._follow(user_id, request))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _follow(self, user_id: str, request: RequestT) -> None:
        progress = self.progress
        record = UserRecord.of(request, user_id, progress.elapsed_s)
        progress.in_flight += 1
        try:
            await self._play(request, record)
        finally:
            progress.in_flight -= 1
            progress.add(record, request.output_tokens)
            self._write(record)
