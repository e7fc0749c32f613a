"""Stalled, slow and pipelining clients, against a server in this process, whose sweeps the tests pace."""

import asyncio
import gc
import json
import weakref
from contextlib import asynccontextmanager

import pytest
from prometheus_client import CollectorRegistry
from starlette.responses import Response

from tests.edge_node.nodes import real_time, until
from tpmppo.service import gate
from tpmppo.service.app import WebSettings, service_app
from tpmppo.service.connection import MAX_PIPELINED, STALLED_SWEEPS
from tpmppo.service.memory import HUGE_BODY_BYTES, RECLAIM_AFTER_BYTES
from tpmppo.service.server import Server, listen
from tpmppo.service.streaming import ProxyResponse

KEY = "Authorization: Bearer key\r\n"
LARGE = 2**20
HEALTH = b"GET /healthz HTTP/1.1\r\n\r\n"


def head(path, length, more=KEY):
    return f"POST {path} HTTP/1.1\r\n{more}Content-Length: {length}\r\n\r\n".encode()


class Served:
    def __init__(self, sweep_s):
        self.refused, self.waiting, self._writers = [], 0, []
        app = service_app(
            "test",
            keys=gate.Keys(None, "key", ("/v1/",)),
            web=WebSettings(),
            registry=CollectorRegistry(),
            unready_because=lambda: None,
            shortcut=self._route,
            on_refusal=lambda *refusal: self.refused.append(refusal),
        )
        app.get("/bug")(lambda: 1 / 0)
        self.server = Server(app, sweep_s)
        self.connections = self.server.server_state.connections

    def _route(self, scope, body):
        async def wait(reply):
            self.waiting += 1
            try:
                await asyncio.Future()
            finally:
                self.waiting -= 1

        if scope["path"] == "/v1/bug":
            raise KeyError
        if scope["path"] == "/v1/waits":
            return ProxyResponse(wait, bytes)
        return Response(b"x" * 32 * LARGE if scope["path"] == "/v1/large" else f"got {len(body)}")

    async def send(self, data):
        reader, writer = await asyncio.open_connection(*self.address)
        self._writers.append(writer)
        writer.write(data)
        await writer.drain()
        return reader, writer

    def sweep(self, times):
        for _ in range(times):
            for connection in list(self.connections):
                connection.sweep(crowded=False)


@asynccontextmanager
async def served(sweep_s=3600):
    with listen("127.0.0.1", 0) as listener:
        this = Served(sweep_s)
        this.address, serving = listener.getsockname(), asyncio.create_task(this.server.serve([listener]))
        try:
            yield this
        finally:
            for writer in this._writers:
                writer.transport.abort()
            this.server.should_exit = True
            await serving


@pytest.mark.parametrize(
    ("sent", "statuses"),
    [
        (b"", []),
        (b"POST /v1/x HTTP/1.1\r\nHost: ", [b"408"]),
        (head("/v1/x", 10) + b"12345", [b"408"]),
        (head("/healthz", 10) + b"12345", [b"408"]),
        (head("/v1/x", 10, more="") + b"12345", [b"401"]),
    ],
    ids=[
        "silent",
        "half a head",
        "half a body",
        "half a body that no route takes",
        "half a body with no key",
    ],
)
@real_time
async def test_a_stalled_client_is_closed(sent, statuses):
    async with served(sweep_s=0.005) as service:
        reader, _ = await service.send(sent)
        answer = await reader.read()
        assert [part[:3] for part in answer.split(b"HTTP/1.1 ")[1:]] == statuses
        assert (b'{"error":' in answer) == (b"/v1/" in sent)
        await until(lambda: not service.connections and not service.server.server_state.tasks)


@real_time
async def test_a_slow_upload_goes_on_while_it_moves_but_a_slow_head_does_not():
    async with served() as service:
        reader, writer = await service.send(head("/v1/x", 5))
        await until(lambda: any(each.cycle for each in service.connections))
        [connection] = service.connections
        for _ in range(5):
            service.sweep(STALLED_SWEEPS)
            writer.write(b"1")
            await until(lambda: not connection._stalled_sweeps)
        await reader.readuntil(b"got 5")
        for sent in (1, 2):
            writer.write(b"\n")
            await until(lambda sent=sent: connection._head_bytes == sent)
            service.sweep(STALLED_SWEEPS)
        assert b" 408 " in await reader.read()


@real_time
async def test_neither_a_wait_for_an_answer_nor_one_between_requests_is_a_stall():
    async with served() as service:
        await service.send(head("/v1/waits", 0))
        reader, writer = await service.send(HEALTH)
        await reader.readuntil(b"}")
        await until(lambda: service.waiting)
        service.sweep(2 * STALLED_SWEEPS)
        writer.write(HEALTH)
        await reader.readuntil(b"}")
        assert (len(service.connections), service.waiting) == (2, 1)


@real_time
async def test_an_answer_that_is_never_read_is_dropped():
    async with served(sweep_s=0.005) as service:
        reader, _ = await service.send(head("/v1/large", 0, KEY + "Connection: close\r\n"))
        await reader.readline()
        await until(lambda: not service.connections)


@pytest.mark.parametrize("path", ["/healthz", "/nowhere", "/v1/x", "/generate"])
@real_time
async def test_stalled_uploads_with_no_key_take_no_room_from_those_with_one(path, monkeypatch):
    monkeypatch.setattr(gate, "MAX_HELD_BYTES", 2 * LARGE)
    async with served() as service:
        for _ in range(2):  # Each is far more than the sockets' buffers hold, so most of it has been read.
            await service.send(head(path, 16 * LARGE, more="") + b" " * 15 * LARGE)
        await service.send(head(path, 2 * LARGE, more="") + b" " * (2 * LARGE - 1))
        reader, _ = await service.send(head("/v1/x", 2 * LARGE) + b" " * 2 * LARGE)
        assert b" 200 " in await reader.readline()
        assert ((path, "overloaded") in service.refused) == (path == "/generate")


@real_time
async def test_an_upload_that_times_out_gives_its_room_back_and_both_refusals_are_reported(monkeypatch):
    monkeypatch.setattr(gate, "MAX_HELD_BYTES", 2 * LARGE)
    async with served() as service:

        async def status():
            reader, _ = await service.send(head("/v1/x", LARGE) + b" " * LARGE)
            return (await reader.readline()).split()[1]

        await service.send(head("/v1/x", 2 * LARGE) + b" " * (2 * LARGE - 1))
        held = service.server.config.app.front._app._held_bytes
        await until(lambda: held["key"] == 2 * LARGE - 1)
        assert await status() == b"429"
        service.sweep(STALLED_SWEEPS + 1)
        await until(lambda: not held["key"])
        assert await status() == b"200"
        assert service.refused == [("/v1/x", "overloaded"), ("/v1/x", "client_left")]


@real_time
async def test_pipelined_requests_are_answered_up_to_a_limit_and_all_end_with_their_client():
    async with served() as service:
        reader, _ = await service.send(HEALTH * 1000)
        assert (await reader.read()).count(b" 200 ") == MAX_PIPELINED + 1
        _, writer = await service.send(head("/v1/waits", 0) + HEALTH)
        await until(lambda: service.waiting)
        writer.close()
        await until(lambda: not service.waiting)


@pytest.mark.parametrize("sizes", [[HUGE_BODY_BYTES], [RECLAIM_AFTER_BYTES // 16] * 16])
@real_time
async def test_garbage_is_collected_once_large_bodies_have_passed(sizes):
    garbage = Response()
    garbage.cycle, is_there = garbage, weakref.ref(garbage)
    gc.disable()
    del garbage
    try:
        async with served() as service:
            for size in sizes:
                await service.send(head("/v1/x", size) + b" " * size)
            await until(lambda: not is_there())
    finally:
        gc.enable()


@pytest.mark.parametrize("sent", [head("/v1/bug", 0), b"GET /bug HTTP/1.1\r\n\r\n"])
@real_time
async def test_even_a_bug_is_answered_in_the_apis_shape(sent):
    async with served() as service:
        reader, _ = await service.send(sent)
        top, body = (await reader.read()).split(b"\r\n\r\n")
        error = json.loads(body)["error"] if b"/v1/" in sent else json.loads(body)
        assert (top.split()[1], error["code"]) == (b"500", "internal_error")
