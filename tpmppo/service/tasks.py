"""Racing tasks against each other, and against the signals that stop a process."""

import asyncio
import signal
from collections.abc import Awaitable
from typing import Any, Self


async def first_of(*awaitables: Awaitable[object]) -> None:
    """Wait for the first to end, cancel the others, and raise what it raised."""
    tasks = [asyncio.ensure_future(awaitable) for awaitable in awaitables]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()


async def let_streams_run() -> None:
    """Pause between two long computations. A token takes several turns of the loop, and `sleep(0)` is one."""
    await asyncio.sleep(0.003)


class Interrupt:
    """An `async with` block that another task can break off, with the error that the block then raises."""

    def __init__(self) -> None:
        self._timeout = asyncio.timeout(None)
        self._error: Exception | None = None
        self._open = False

    def throw(self, error: Exception) -> None:
        """Only the first call counts, and only while the block runs."""
        if self._open:
            self._open, self._error = False, error
            self._timeout.reschedule(0)

    async def __aenter__(self) -> Self:
        await self._timeout.__aenter__()
        self._open = True
        return self

    async def __aexit__(self, *raised: Any) -> None:
        self._open = False
        try:
            await self._timeout.__aexit__(*raised)
        except TimeoutError as expiry:
            raise self._error or expiry from None


def stop_signals() -> asyncio.Queue[int]:
    """Ctrl-C and SIGTERM as items: the first asks for an orderly end, the next for a quick one."""
    stops: asyncio.Queue[int] = asyncio.Queue()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stops.put_nowait, number)
    return stops
