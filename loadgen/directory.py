"""What users know of the cell: its nodes, as `GET /nodes` last listed them."""

import asyncio
import logging
import math
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import count

from pydantic import TypeAdapter, ValidationError

from loadgen.records import OUTAGE_DB
from tpmppo.errors import InputError, TpmppoError
from tpmppo.protocol.schedule import Channel, NodeInfo
from tpmppo.service.client import NETWORK_ERRORS, HttpClient
from tpmppo.simulator.users import SimulatedRequest

log = logging.getLogger(__name__)

WRONG_KEY = "The controller needs its API key. Give it with --api-key or TPMPPO_API_KEY."
CONTROLLER_TIMEOUT_S = 10.0
_POLL_S = 0.5
_ANSWER_TIMEOUT_S = 2.0
_NODE_LIST = TypeAdapter(list[NodeInfo])


def positions(names: Collection[str], own_names: Sequence[str]) -> dict[str, int]:
    """Each node's index in a user's links. The scenario's own nodes keep theirs; others get unused ones."""
    places = {name: place for place, name in enumerate(own_names) if name in names}
    taken = set(places.values())
    free = (place % len(own_names) for place in count() if place not in taken)
    return places | dict(zip(sorted(set(names) - places.keys()), free, strict=False))


class Directory:
    def __init__(self, controller: HttpClient, url: str) -> None:
        self._controller, self.url = controller, url
        self.nodes: dict[str, NodeInfo] = {}
        self.engines: set[str] = set()
        self.reachable = False
        self.heard_s = -math.inf  # When the controller last listed its nodes.

    @property
    def ready(self) -> list[str]:
        return [name for name, node in self.nodes.items() if node.state in ("idle", "busy")]

    def status(self) -> str:
        """The cell's present state, in a few words."""
        nodes = f"{len(self.ready)} of {len(self.nodes)} nodes ready"
        return f"{nodes if self.reachable else 'the controller does not answer'}, {self.served_by()}"

    def served_by(self) -> str:
        """The kinds of engine seen so far, which shows if they are emulated."""
        return f"{' and '.join(sorted(self.engines))} engines"

    def is_down(self, name: str) -> bool:
        return name not in self.nodes or self.nodes[name].state == "down"

    def channels(self, request: SimulatedRequest, own_names: Sequence[str]) -> dict[str, Channel] | None:
        """The user's estimates. A node that seems to be in an outage is left out, as out of reach."""
        if not request.uplink_snr_db:
            return None
        return {
            name: Channel(uplink_snr_db=request.uplink_snr_db[j], downlink_snr_db=request.downlink_snr_db[j])
            for name, j in positions(self.nodes, own_names).items()
            if min(request.uplink_snr_db[j], request.downlink_snr_db[j]) > OUTAGE_DB
        }

    async def refresh(self) -> None:
        try:
            answer = await self._controller.call(f"{self.url}/nodes", timeout_s=_ANSWER_TIMEOUT_S)
        except NETWORK_ERRORS:
            self.reachable = False
            return
        self.reachable = answer.status < 500
        if answer.status == 401:
            raise InputError(WRONG_KEY)
        if self.reachable:
            try:
                self.nodes = {node.name: node for node in _NODE_LIST.validate_json(answer.body)}
            except ValidationError as error:
                raise InputError(f"{self.url} is not a tpmppo controller. Check --url.") from error
            self.heard_s = time.monotonic()
            self.engines |= {node.engine for node in self.nodes.values()}

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(_POLL_S)
            with suppress(InputError):  # Something else answers at its port; the controller may return.
                await self.refresh()

    async def wait_for_a_node(self, timeout_s: float) -> None:
        started_s = time.monotonic()
        await self.refresh()
        if not self.ready:
            log.info("Waiting for a ready node at %s", self.url)
        while not self.ready:
            waited_s = time.monotonic() - started_s
            if not self.reachable and waited_s > CONTROLLER_TIMEOUT_S:
                raise TpmppoError(f"No controller answers at {self.url}. Start one, or check --url.")
            if waited_s > max(timeout_s, CONTROLLER_TIMEOUT_S + _POLL_S):
                raise TpmppoError(f"No node is ready. {self.url}/nodes says why; `tpmppo node` starts one.")
            await asyncio.sleep(_POLL_S)
            await self.refresh()
