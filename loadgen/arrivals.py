"""When requests are sent: by users who wait for each answer, or by a trace that does not."""

import asyncio
import time
from collections.abc import Callable, Iterable

from tpmppo.simulator.users import SimulatedRequest, User

Send = Callable[[str, SimulatedRequest], asyncio.Task[None]]
"""Starts a user's request as a task of its own, which runs on when the arrivals are cancelled."""


async def closed_loop(users: Iterable[User], send: Send) -> None:
    async def think_and_ask(user_id: str, requests: User) -> None:
        for request in requests:
            await asyncio.sleep(request.think_s)
            await asyncio.wait([send(user_id, request)])

    await asyncio.gather(*(think_and_ask(f"user-{n}", user) for n, user in enumerate(users, 1)))


async def open_loop(arrivals: Iterable[tuple[float, SimulatedRequest]], send: Send) -> None:
    """Each request comes from a user of its own, at its time from the start."""
    started_s = time.monotonic()
    for n, (arrival_s, request) in enumerate(arrivals, 1):
        await asyncio.sleep(started_s + arrival_s - time.monotonic())
        send(f"user-{n}", request)
