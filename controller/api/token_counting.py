"""Counting a prompt's tokens, by asking a node: the controller has no tokenizer."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from controller.node_api import ApiOf
from controller.state.nodes import RegisteredNode
from tpmppo.protocol.inference import Endpoint, Json
from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError

# Few, so that counting new prompts cannot starve the requests that already have a node.
COUNTS_AT_ONCE = 4
QUEUE_TIMEOUT_S = 2.0
_ASK_ANOTHER_S = 0.5
_MOST_NODES_ASKED = 3
_RETRY = {"Retry-After": "1"}


class LifoSemaphore:
    """A semaphore that serves its newest waiter first. Under overload, a fair queue makes everyone late."""

    def __init__(self, permits: int, timeout_s: float) -> None:
        self._free, self._timeout_s = permits, timeout_s
        self._waiters: dict[asyncio.Event, None] = {}

    @asynccontextmanager
    async def acquired(self) -> AsyncIterator[None]:
        """Raises TimeoutError if no permit comes free in time."""
        admitted = asyncio.Event()
        self._waiters[admitted] = None
        try:
            self._admit()
            async with asyncio.timeout(self._timeout_s):
                await admitted.wait()
            yield
        finally:
            self._waiters.pop(admitted, None)
            self._free += admitted.is_set()
            self._admit()

    def _admit(self) -> None:
        while self._free and self._waiters:
            self._free -= 1
            self._waiters.popitem()[0].set()


class TokenCounter:
    def __init__(self, api_of: ApiOf) -> None:
        self._api_of = api_of
        self._semaphore = LifoSemaphore(COUNTS_AT_ONCE, QUEUE_TIMEOUT_S)

    async def count(self, nodes: Sequence[RegisteredNode], endpoint: Endpoint, body: Json) -> list[int]:
        """The tokens of each prompt in a request to `endpoint`."""
        try:
            async with self._semaphore.acquired():
                return await self._first_answer(nodes, endpoint, body)
        except TimeoutError:
            detail = "Too many prompts are waiting to be counted. Ask again later."
            raise ApiError(429, Reason.OVERLOADED, detail, _RETRY) from None

    async def _first_answer(
        self, nodes: Sequence[RegisteredNode], endpoint: Endpoint, body: Json
    ) -> list[int]:
        """Asks the node heard from last, and another if that one is slow, since it may have hung."""
        unasked = sorted(nodes, key=_preference)[-_MOST_NODES_ASKED:]
        asking: set[asyncio.Task[list[int] | ApiError | None]] = set()
        try:
            while unasked or asking:
                if unasked:
                    asking.add(asyncio.create_task(self._ask(unasked.pop(), endpoint, body)))
                done, asking = await asyncio.wait(
                    asking, timeout=_ASK_ANOTHER_S, return_when=asyncio.FIRST_COMPLETED
                )
                for task in done:
                    if isinstance(count := task.result(), ApiError):
                        raise count
                    if count is not None:
                        return count
        finally:
            for task in asking:
                task.cancel()
        raise ApiError(503, Reason.NO_READY_NODE, "No node is ready to count tokens. See /nodes.", _RETRY)

    async def _ask(self, node: RegisteredNode, endpoint: Endpoint, body: Json) -> list[int] | ApiError | None:
        """The count, or what is wrong with the prompt, or None if the node is at fault."""
        try:
            return await self._api_of(node).count_tokens(endpoint, body)
        except ApiError as error:
            return ApiError(422, error.code, error.detail) if error.blames_the_request else None


def _preference(node: RegisteredNode) -> tuple[bool, float]:
    """A plain OpenAI server cannot count."""
    return node.heartbeat.engine != "openai", node.heard_s
