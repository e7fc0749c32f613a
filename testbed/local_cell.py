"""A controller and its nodes as processes on loopback."""

import asyncio
import logging
import os
import secrets
from collections.abc import Mapping, Sequence

from loadgen.directory import Directory
from testbed.child import stop
from testbed.local_service import LocalService
from tpmppo.errors import TpmppoError
from tpmppo.service.client import http_client
from tpmppo.service.server import listen
from tpmppo.service.tasks import first_of

log = logging.getLogger(__name__)

_HOST = "127.0.0.1"
_LOOK_S = 0.1
# Settings that name one service's address, which would be wrong for the others.
_NOT_INHERITED = ("TPMPPO_URL", "TPMPPO_PUBLIC_URL", "TPMPPO_ENGINE_URL")


class LocalCell:
    def __init__(self, port: int, api_key: str | None) -> None:
        # Otherwise whatever holds the port could be taken for our controller.
        with listen(_HOST, port) as probe:
            self._port = probe.getsockname()[1]
        self.url, self._api_key = f"http://{_HOST}:{self._port}", api_key
        self._controller: LocalService | None = None
        self._nodes: list[LocalService] = []
        # Keys go by environment, since any user of the host can read a command line.
        self._environment = {key: value for key, value in os.environ.items() if key not in _NOT_INHERITED}
        self._environment["TPMPPO_API_KEY"] = api_key or ""
        if not (os.environ.get("TPMPPO_SECRET") or os.environ.get("TPMPPO_SECRET_FILE")):
            self._environment["TPMPPO_SECRET"] = secrets.token_hex(16)

    async def start(self, controller_flags: Sequence[str], node_flags: Mapping[str, Sequence[str]]) -> None:
        """Returns when every node is ready. The controller goes first, as it checks the scheduler."""
        async with http_client(self._api_key) as client:
            directory = Directory(client, self.url)
            address = ["--host", _HOST, "--port", str(self._port)]
            controller = LocalService(
                "controller", ["controller", *address, *controller_flags], self._environment
            )
            self._controller = controller
            while not directory.reachable:
                if not controller.running:
                    raise TpmppoError(controller.why_it_ended())
                await asyncio.sleep(_LOOK_S)
                await directory.refresh()
            for name, flags in node_flags.items():
                address = ["--name", name, "--controller-url", self.url, "--host", _HOST, "--port", "0"]
                self._nodes.append(LocalService(name, ["node", *address, *flags], self._environment))
            await self._wait_for_nodes(directory, controller)

    async def _wait_for_nodes(self, directory: Directory, controller: LocalService) -> None:
        told: set[tuple[str, str]] = set()
        while not {node.name for node in self._nodes} <= set(directory.ready):
            for service in (controller, *self._nodes):
                if not service.running:
                    raise TpmppoError(f"{service.name} did not start. {service.why_it_ended()}")
            for name, info in directory.nodes.items():
                if info.detail and info.engine != "emulated" and (name, info.detail) not in told:
                    told.add((name, info.detail))
                    log.info("%s is %s: %s", name, info.state, info.detail)
            await asyncio.sleep(_LOOK_S)
            await directory.refresh()

    async def watch(self) -> str:
        """Returns when the controller has ended, with the reason. The cell goes on without a lost node."""
        assert self._controller
        living = list(self._nodes)
        while self._controller.running:
            for node in [node for node in living if not node.running]:
                living.remove(node)
                log.warning(
                    "%s has stopped, and the cell goes on without it. %s", node.name, node.why_it_ended()
                )
            await asyncio.sleep(_LOOK_S)
        return f"The controller has stopped. {self._controller.why_it_ended()}"

    async def close(self, stops: asyncio.Queue[int]) -> None:
        """Nodes first, as they report to the controller while they drain. An item in `stops` kills all."""
        controllers = [self._controller] if self._controller else []

        async def drain() -> None:
            if any(controller.running for controller in controllers):
                await asyncio.to_thread(stop, self._nodes)
                await asyncio.to_thread(stop, controllers)

        try:
            await first_of(drain(), stops.get())
        finally:
            stop([*self._nodes, *controllers], drain_s=0)
