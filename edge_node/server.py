"""An engine's server and its nodes in this process: one, or one for each model that it loads on demand."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import aclosing

from edge_node.engines.remote.engine import RemoteEngine
from edge_node.node import EdgeNode
from tpmppo.service.tasks import first_of

_LOOK_S = 0.25

OnNode = Callable[[EdgeNode], None]


class ServerNodes:
    """The first node has the server's default model. The others come and go with the models that it lists."""

    def __init__(
        self, engine: RemoteEngine, node_on: Callable[[RemoteEngine], EdgeNode], joined: OnNode, left: OnNode
    ) -> None:
        self._engine, self._node_on, self._joined, self._left = engine, node_on, joined, left
        self.first = node_on(engine)
        self.first.on_listing = self._follow_models
        self._others: dict[str, tuple[EdgeNode, asyncio.Task[None]]] = {}
        self._tasks = asyncio.TaskGroup()
        self._draining = self._retired = False
        joined(self.first)

    def __iter__(self) -> Iterator[EdgeNode]:
        yield self.first
        yield from (node for node, _ in self._others.values())

    def drain(self, draining: bool) -> None:
        self._draining = draining
        for node in self:
            node.drain(draining=draining, stopping=False)

    def retire(self) -> None:
        """Drain it for good. `run` returns once it is empty."""
        self._retired = True
        self.drain(True)

    async def run(self) -> None:
        async with aclosing(self._engine), self._tasks:
            await first_of(self.first.keep_in_service(), self._until_retired())
            for model in list(self._others):
                self._drop(model)
        self._left(self.first)

    async def _until_retired(self) -> None:
        while not self._retired or any(node.worker.jobs for node in self):
            self._follow_models()
            await asyncio.sleep(_LOOK_S)

    def _follow_models(self) -> None:
        engine = self._engine
        wanted = (
            [model for model in engine.listed if model != engine.model] if engine.traits.on_demand else []
        )
        for model in self._others.keys() - wanted:
            if not self._others[model][0].worker.jobs:
                self._drop(model)
        for model in wanted if not self._retired else ():
            if model not in self._others:
                node = self._node_on(engine.for_model(model))
                node.name += f"/{model}"
                node.drain(draining=self._draining, stopping=False)
                self._others[model] = node, self._tasks.create_task(node.keep_in_service())
                self._joined(node)

    def _drop(self, model: str) -> None:
        node, task = self._others.pop(model)
        task.cancel()
        self._left(node)
