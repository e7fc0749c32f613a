"""A node's heartbeats to a controller that fails in various ways, in virtual time."""

import asyncio
from contextlib import asynccontextmanager

import aiohttp
import pytest

from edge_node.heartbeat import BUSY_GAP_S, ControllerLink, send_heartbeats
from tests.edge_node.nodes import admission, announce, emulated, generate, now_s, until, virtual_time
from tpmppo.errors import InputError
from tpmppo.protocol.internal import HEARTBEAT_S, LEASE_S
from tpmppo.service.client import HttpAnswer


class Controller:
    def __init__(self, status=200):
        self.status, self.delay_s, self.heard = status, 0.0, []

    async def call(self, url, heartbeat, timeout_s):
        self.heard.append((now_s(), heartbeat))
        async with asyncio.timeout(timeout_s):
            await asyncio.sleep(self.delay_s)
        if self.status is None:
            raise aiohttp.ClientConnectionError("refused")
        return HttpAnswer(self.status, b"{}")

    def times_told(self, one):
        return [at_s for at_s, beat in self.heard for r in beat.reports if r.request_id == one.id]


@asynccontextmanager
async def beating(controller):
    async with emulated() as node:
        link = ControllerLink(controller, "http://c", now_s)
        task = asyncio.create_task(send_heartbeats(node, link.send, "http://n", "http://n"))
        yield node, task
        task.cancel()


@virtual_time
async def test_an_outcome_is_sent_at_once_and_then_no_more():
    async with beating(controller := Controller()) as (node, _):
        await generate(node, one := announce(node, "static", admission(10, 10))[0])
        ended_s = now_s()
        await asyncio.sleep(2)
        assert controller.times_told(one) == [ended_s]
        assert len(controller.heard) == pytest.approx(2 + 2 / HEARTBEAT_S, abs=1)


@virtual_time
async def test_while_others_run_outcomes_go_together_and_soon():
    async with beating(controller := Controller()) as (node, _):
        *short, long = announce(node, "continuous", *(admission(10, cap) for cap in (*range(20, 29), 200)))
        asking = asyncio.create_task(generate(node, long))
        await asyncio.gather(*(generate(node, one) for one in short))
        ended_s = now_s()
        await asking
        told_s = {at_s for one in short for at_s in controller.times_told(one)}
        assert len(told_s) <= 2
        assert max(told_s) <= ended_s + BUSY_GAP_S


@pytest.mark.parametrize(("status", "delay_s"), [(None, 0), (503, 0), (200, 99)])
@virtual_time
async def test_an_outcome_is_repeated_until_a_heartbeat_is_answered(status, delay_s):
    async with beating(controller := Controller(status)) as (node, _):
        controller.delay_s = delay_s
        await generate(node, one := announce(node, "static", admission())[0])
        await until(lambda: len(controller.times_told(one)) == 3)
        controller.status, controller.delay_s = 200, 0
        await asyncio.sleep(10)
        assert (len(controller.times_told(one)), controller.heard[-1][1].reports) == (4, [])


@virtual_time
async def test_an_outcome_that_comes_while_a_heartbeat_is_under_way_is_not_lost():
    async with beating(controller := Controller()) as (node, _):
        controller.delay_s = 1
        batch = announce(node, "continuous", *(admission(10, cap) for cap in (20, 120, 220)))
        await asyncio.gather(*(generate(node, one) for one in batch))
        await asyncio.sleep(3)
        assert [len(controller.times_told(one)) for one in batch] == [1, 1, 1]


@pytest.mark.parametrize(
    ("status", "says", "leases"), [(401, "same --secret", 0), (409, "another --name", 3)]
)
@virtual_time
async def test_a_wrong_secret_or_a_lasting_name_clash_is_an_error(status, says, leases):
    async with beating(Controller(status)) as (_, task):
        with pytest.raises(InputError, match=says):
            await task
        assert now_s() == pytest.approx(leases * LEASE_S, abs=0.5)


@virtual_time
async def test_a_name_is_taken_over_once_its_lease_has_run_out():
    async with beating(controller := Controller(409)) as (_, task):
        await asyncio.sleep(LEASE_S + 1)
        controller.status = 200
        await asyncio.sleep(30)
        assert not task.done()


@pytest.mark.parametrize("status", [200, None])
@virtual_time
async def test_a_draining_node_stops_after_its_last_report_or_soon_without_a_controller(status):
    async with beating(controller := Controller(status)) as (node, task):
        (one,) = announce(node, "static", admission(10, 100))
        node.drain()
        await generate(node, one)
        ended_s = now_s()
        await task
        assert now_s() - ended_s <= (0 if status else LEASE_S + 2 * HEARTBEAT_S)
        assert [beat.status.state for _, beat in (controller.heard[0], controller.heard[-1])] == [
            "draining",
            "stopped",
        ]
        assert len(controller.heard[-1][1].reports) == 1
