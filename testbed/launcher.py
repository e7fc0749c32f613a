"""The life of a local cell: start it, put load on it, and stop it."""

import asyncio
import math
import signal
from collections.abc import Mapping, Sequence

from rich.console import Console

from loadgen.run import Load, run_load
from testbed.local_cell import LocalCell
from tpmppo.errors import TpmppoError
from tpmppo.model.tally import Tally
from tpmppo.service.tasks import first_of, stop_signals


async def launch(
    cell: LocalCell,
    controller_flags: Sequence[str],
    node_flags: Mapping[str, Sequence[str]],
    load: Load,
    console: Console,
    *,
    with_users: bool,
) -> Tally:
    """The totals as the users saw them. The users run in this process."""
    stops = stop_signals()
    try:
        starting = asyncio.ensure_future(cell.start(controller_flags, node_flags))
        await first_of(starting, stops.get())
        if starting.cancelled():
            return Tally()
        console.print(_where_to_look(cell.url), soft_wrap=True)
        watching = asyncio.create_task(_stop_with_the_controller(cell, stops))
        try:
            if with_users:
                tally = await run_load(load, cell.url, console, stops)
            else:
                tally = Tally()
                await first_of(asyncio.sleep(load.duration_s or math.inf), stops.get())
        finally:
            watching.cancel()
        if watching.done():
            raise TpmppoError(watching.result())
        return tally
    finally:
        await cell.close(stops)


async def _stop_with_the_controller(cell: LocalCell, stops: asyncio.Queue[int]) -> str:
    """Ends the load as two signals would, so that its records are still written."""
    reason = await cell.watch()
    stops.put_nowait(signal.SIGTERM)
    stops.put_nowait(signal.SIGTERM)
    return reason


def _where_to_look(url: str) -> str:
    pages = {"Live page": "/", "API docs": "/docs", "Metrics": "/metrics", "OpenAI URL": "/v1"}
    return (
        "".join(f"  {label:<12}{url}{path}\n" for label, path in pages.items()) + "Ctrl-C stops the cell.\n"
    )
