"""Serving an app until a signal comes, and then draining it."""

import asyncio
import contextlib
import errno
import gc
import ipaddress
import socket
from collections.abc import Awaitable, Callable, Generator

import uvicorn
from fastapi import FastAPI

from tpmppo.errors import InputError
from tpmppo.service.tasks import first_of, stop_signals

# Longer than any client's, so that the server never closes a connection just as it is being reused.
_KEEP_ALIVE_S = 75
_LAST_ANSWERS_S = 5
_NEW_OBJECTS_PER_COLLECTION = 100_000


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


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Generator[None, None, None]:
        # uvicorn stops listening at a signal, but a draining service must still take prompts and reports.
        yield


async def serve(
    app: FastAPI,
    listener: socket.socket,
    work: Callable[[], Awaitable[None]],
    drain: Callable[[], Awaitable[None]],
) -> None:
    """Serve `app` while `work` runs. SIGTERM or SIGINT awaits `drain` first; a second signal does not."""
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        lifespan="off",
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=_LAST_ANSWERS_S,
        backlog=4096,
    )
    server, signals = _Server(config), stop_signals()
    config.load()
    tune_gc()

    async def drain_on_signal() -> None:
        await signals.get()
        await first_of(drain(), signals.get())

    serving = asyncio.create_task(server.serve([listener]))
    try:
        await first_of(work(), drain_on_signal(), asyncio.shield(serving))
    finally:
        server.should_exit = True
        await serving
