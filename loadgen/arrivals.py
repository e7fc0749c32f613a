"""When requests are sent: by users who wait for each answer, or by a trace that does not."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator

from loadgen.requests import RequestT
from tpmppo.simulator.users import SimulatedRequest

Send = Callable[[str, RequestT], asyncio.Task[None]]
"""Starts a user's request as a task of its own, which runs on when the arrivals are cancelled."""
Timed = tuple[float, str, RequestT]
"""A request's time from the start, its user, and the request."""


async def closed_loop(users: Iterable[Iterator[RequestT]], send: Send[RequestT]) -> None:
    async def think_and_ask(user_id: str, requests: Iterator[RequestT]) -> None:
        for request in requests:
            await asyncio.sleep(request.think_s)
            await asyncio.wait([send(user_id, request)])

    await asyncio.gather(*(think_and_ask(f"user-{n}", user) for n, user in enumerate(users, 1)))


async def open_loop(arrivals: Iterable[Timed[RequestT]], send: Send[RequestT]) -> None:
    started_s = time.monotonic()
    for arrival_s, user_id, request in arrivals:
        await asyncio.sleep(started_s + arrival_s - time.monotonic())
        send(user_id, request)


def with_users(trace: Iterable[tuple[float, SimulatedRequest]]) -> Iterator[Timed[SimulatedRequest]]:
    """Assign users to a trace. A request that starts with all of an earlier one's blocks keeps its user."""
    user_by_last_block: dict[int, str] = {}
    for number, (arrival_s, request) in enumerate(trace, 1):
        known = (block for block in reversed(request.blocks) if block in user_by_last_block)
        user_id = next(map(user_by_last_block.pop, known), f"user-{number}")
        if request.blocks:
            user_by_last_block[request.blocks[-1]] = user_id
        yield arrival_s, user_id, request
