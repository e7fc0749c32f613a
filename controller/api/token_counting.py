"""Counting a prompt's tokens, by asking a node: the controller has no tokenizer."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import TypeVar

from controller.api.openai.targets import Target
from controller.state.nodes import RegisteredNode
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError

T = TypeVar("T")
Call = Callable[[RegisteredNode], Awaitable[T]]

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
    def __init__(self) -> None:
        self._semaphore = LifoSemaphore(COUNTS_AT_ONCE, QUEUE_TIMEOUT_S)
        self._asked_at_s: dict[str, float] = {}  # For each node, the last count that it has not answered.

    async def count(self, target: Target, body: InferenceRequest) -> list[int]:
        """The tokens of each prompt."""
        return await self.ask(target.ready, lambda node: node.api.count_tokens(target.body_for(node, body)))

    async def ask(self, nodes: Sequence[RegisteredNode], call: Call[T]) -> T:
        """What one of the nodes answers to a call that needs its tokenizer."""
        try:
            async with self._semaphore.acquired():
                return await self._first_answer(nodes, call)
        except TimeoutError:
            detail = "Too many prompts are waiting to be counted. Ask again later."
            raise ApiError(429, Reason.OVERLOADED, detail, _RETRY) from None

    async def _first_answer(self, nodes: Sequence[RegisteredNode], call: Call[T]) -> T:
        """Asks one node, and then another if that one is slow, since it may have hung."""
        unasked = sorted(nodes, key=self._preference)[:_MOST_NODES_ASKED][::-1]
        asking: set[asyncio.Task[T | ApiError | None]] = set()
        try:
            while unasked or asking:
                if unasked:
                    asking.add(asyncio.create_task(self._ask(unasked.pop(), call)))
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

    async def _ask(self, node: RegisteredNode, call: Call[T]) -> T | ApiError | None:
        """The count, or what is wrong with the prompt, or None if the node is at fault."""
        self._asked_at_s[node.name] = node.clock()
        try:
            counts = await call(node)
        except ApiError as error:
            return ApiError(422, error.code, error.detail) if error.blames_the_request else None
        self._asked_at_s.pop(node.name, None)
        return counts

    def _preference(self, node: RegisteredNode) -> tuple[bool, bool, float, int]:
        """Last are those that cannot count, or must load a model. One that owes an answer may be hung."""
        cannot = node.status.engine in ("openai", "ollama")
        return cannot, node.status.load_s > 0, self._asked_at_s.get(node.name, 0.0), len(node.in_flight)
