"""The slot loop: close the slot, decide, announce. Beside it, the watch over the nodes' leases."""

import asyncio
import contextlib
import logging

import httpx

from controller.cell import Cell
from controller.decider import Decider
from controller.dispatch import Dispatch
from controller.metrics import Metrics
from tpmppo.protocol.internal import ANNOUNCE_PATH, HEARTBEAT_S, LEASE_S
from tpmppo.protocol.schedule import Reason

DRAIN_S = 30.0
_POLL_S = 0.02

log = logging.getLogger(__name__)


class SlotLoop:
    def __init__(self, cell: Cell, decider: Decider, metrics: Metrics, client: httpx.AsyncClient) -> None:
        self._cell, self._decider, self._metrics, self._client = cell, decider, metrics, client

    async def run(self) -> None:
        cell, slot_s = self._cell, self._cell.scenario.slot_s
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._watch_leases())
            ends_s = cell.clock() + slot_s
            while True:
                await asyncio.sleep(ends_s - cell.clock())
                closed_s, slot = cell.clock(), cell.close_slot()
                verdict = await self._decider.decide(slot.snapshot)
                # Each node on its own, so that one which hangs delays no other.
                for dispatch in cell.commit(slot, verdict.decisions):
                    tasks.create_task(self._announce(dispatch))
                missed = max(int((cell.clock() - ends_s) / slot_s), 0)
                self._metrics.slot_decided(len(slot.calls), cell.clock() - closed_s, verdict, missed > 0)
                ends_s += (missed + 1) * slot_s

    async def drain(self) -> None:
        """Take nothing new, and wait for what has been taken."""
        self._cell.draining = True
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(DRAIN_S):
                while self._cell.open_calls:  # noqa: ASYNC110  (the cell is synchronous, and has no events)
                    await asyncio.sleep(_POLL_S)
        for call in self._cell.waiting.in_arrival_order():
            self._cell.reject(call, Reason.SHUTTING_DOWN)

    async def _announce(self, dispatch: Dispatch) -> None:
        url, body = dispatch.member.heartbeat.url + ANNOUNCE_PATH, dispatch.announcement.model_dump_json()
        try:
            answer = await self._client.post(url, content=body, timeout=LEASE_S)
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            log.warning("Cannot reach node %r at %s: %r", dispatch.member.name, url, error)
            self._cell.refused(dispatch, reached=False)
            return
        if answer.is_success:
            self._cell.accepted(dispatch)
        else:
            self._cell.refused(dispatch, reached=answer.status_code == httpx.codes.CONFLICT)

    async def _watch_leases(self) -> None:
        while True:
            slept_s = self._cell.clock()
            await asyncio.sleep(HEARTBEAT_S)
            # After a stall of our own, heartbeats are still unread: the nodes are not to blame.
            if self._cell.clock() - slept_s < LEASE_S / 2:
                self._cell.expire_leases()
