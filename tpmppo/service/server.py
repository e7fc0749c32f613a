"""Serving an app until a signal comes, and then draining it."""

import asyncio
import contextlib
import errno
import gc
import ipaddress
import logging
import socket
from collections.abc import Awaitable, Callable, Generator
from functools import partial
from typing import Any, cast

import uvicorn
from fastapi import FastAPI
from starlette.types import ASGIApp

from tpmppo.errors import InputError
from tpmppo.service.connection import Connection
from tpmppo.service.open_files import OpenFiles, raise_open_files_limit
from tpmppo.service.tasks import first_of, stop_signals

# Longer than any client's, so that the server never closes a connection just as it is being reused.
_KEEP_ALIVE_S = 75
# At the stop, requests have the first time to end by themselves, and clients the second to read the end.
_ENDING_S, _LAST_ANSWERS_S = 0.2, 5.0
_NEW_OBJECTS_PER_COLLECTION = 100_000

log = logging.getLogger(__name__)


def listen(host: str, port: int) -> socket.socket:
    """A listening socket; port 0 picks a free one."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=4096)
    except (OSError, OverflowError) as error:
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            raise InputError(
                f"Port {port} is in use. Stop what holds it, or choose another --port."
            ) from error
        raise InputError(f"Cannot listen on {host}:{port}: {error}. Check --host and --port.") from error
    # Accepted sockets inherit this; asyncio sets it itself only on sockets that it made.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def is_loopback(listener: socket.socket) -> bool:
    return ipaddress.ip_address(listener.getsockname()[0]).is_loopback


def tune_gc() -> None:
    """Collect garbage rarely, and skip what is imported. By default the collector halves a flood's rate."""
    gc.freeze()
    gc.set_threshold(_NEW_OBJECTS_PER_COLLECTION)


class Server(uvicorn.Server):
    """`sweep_s` is the time between two looks for stalled connections."""

    def __init__(self, app: ASGIApp, sweep_s: float = 1.0) -> None:
        self._files, self._sweep_s = OpenFiles(), sweep_s
        connection: Any = partial(Connection, self._files)
        config = uvicorn.Config(
            app,
            http=connection,
            ws="none",
            log_config=None,
            log_level="warning",
            access_log=False,
            proxy_headers=False,
            lifespan="off",
            timeout_keep_alive=_KEEP_ALIVE_S,
            backlog=4096,
        )
        config.load()
        super().__init__(config)

    @contextlib.contextmanager
    def capture_signals(self) -> Generator[None, None, None]:
        # uvicorn stops listening at a signal, but a draining service must still take prompts and reports.
        yield

    async def main_loop(self) -> None:
        await first_of(super().main_loop(), self._keep_sweeping())

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """End the requests that are left, each with an error, and wait a moment for clients to read that."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(
                asyncio.gather(super().shutdown(sockets), self._cut_off()), _LAST_ANSWERS_S
            )
        for connection in self._connections():
            connection.transport.abort()

    async def _cut_off(self) -> None:
        if tasks := self.server_state.tasks:
            await asyncio.wait(tasks, timeout=_ENDING_S)
        if tasks:
            log.warning("Stopping with %d requests unfinished. See --drain-timeout-s.", len(tasks))
        for task in tasks:
            task.cancel()

    async def _keep_sweeping(self) -> None:
        """One task for all connections, so that no request needs a timer."""
        while True:
            await asyncio.sleep(self._sweep_s)
            self._files.read_limit()
            for connection in (connections := self._connections()):
                connection.sweep(crowded=len(connections) > self._files.most_served)

    def _connections(self) -> list[Connection]:
        return cast(list[Connection], list(self.server_state.connections))


async def serve(
    app: FastAPI,
    listener: socket.socket,
    work: Callable[[], Awaitable[None]],
    drain: Callable[[], Awaitable[None]],
) -> None:
    """Serve `app` while `work` runs. SIGTERM or SIGINT awaits `drain` first; a second signal does not."""
    raise_open_files_limit()
    server, signals = Server(app), stop_signals()
    tune_gc()
    serving = asyncio.create_task(server.serve([listener]))

    async def stop_on_signal() -> None:
        await signals.get()
        await first_of(drain(), signals.get())
        server.should_exit = True
        await asyncio.shield(serving)  # `work` goes on meanwhile, since it holds the last requests.

    try:
        await first_of(work(), stop_on_signal(), asyncio.shield(serving))
    finally:
        server.should_exit = True
        await serving
