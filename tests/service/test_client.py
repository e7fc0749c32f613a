import asyncio
from contextlib import aclosing, asynccontextmanager, suppress

import pytest
from pydantic import RootModel

from tpmppo.service.client import NETWORK_ERRORS, HttpClient

TIMEOUT_S = 30
LLAMA_CPP_STREAM = b"HTTP/1.1 200 OK\r\nserver: llama.cpp\r\ntransfer-encoding: chunked\r\n\r\n"


class Server:
    """Answers once `together` requests are waiting."""

    def __init__(self, together):
        self.barrier, self.accepted, self.closed = asyncio.Barrier(together), 0, asyncio.Queue()

    async def handle(self, reader, writer):
        self.accepted += 1
        with suppress(asyncio.IncompleteReadError, asyncio.CancelledError):
            while head := await reader.readuntil(b"\r\n\r\n"):
                if b"/deaf" in head:
                    await asyncio.Event().wait()
                elif b"/garbage" in head:
                    writer.write(b"SSH-2.0\r\n\r\n")
                elif b"/stream" in head:
                    writer.write(LLAMA_CPP_STREAM)
                    if b"/later" in head:
                        await self.barrier.wait()
                    writer.write(b"2\r\nok\r\n0\r\n\r\n")
                elif b"/silence" not in head:
                    await self.barrier.wait()
                    writer.write(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok")
        writer.close()
        self.closed.put_nowait(None)


@asynccontextmanager
async def connected(together):
    server = Server(together)
    async with (
        asyncio.timeout(TIMEOUT_S),
        await asyncio.start_server(server.handle, "127.0.0.1") as listener,
        aclosing(HttpClient()) as client,
    ):
        server.url = f"http://127.0.0.1:{listener.sockets[0].getsockname()[1]}"
        yield server, client


def test_a_burst_runs_side_by_side_and_the_next_reuses_its_connections():
    async def run():
        async with connected(together=120) as (server, client):
            for _ in range(3):
                answers = await asyncio.gather(*(client.call(server.url) for _ in range(120)))
                assert {answer.body for answer in answers} == {b"ok"}
            assert server.accepted == 120

    asyncio.run(run())


@pytest.mark.parametrize("path", ["/stream", "/stream/later"])
def test_a_connection_that_streamed_from_llama_cpp_is_not_used_again(path):
    async def run():
        async with connected(together=2) as (server, client):
            for _ in range(3):
                async with client.open(server.url + path, None) as response:
                    if "later" in path:
                        await server.barrier.wait()
                    assert await response.read() == b"ok"
            assert server.accepted == 3

    asyncio.run(run())


def test_an_abandoned_request_closes_its_connection_and_harms_no_other():
    async def run():
        async with connected(together=1) as (server, client):
            with pytest.raises(TimeoutError):
                await client.call(f"{server.url}/silence", timeout_s=0.01)
            await server.closed.get()
            assert (await client.call(server.url)).body == b"ok"

    asyncio.run(run())


@pytest.mark.filterwarnings("ignore:Sending a large body")
def test_a_server_that_never_reads_a_large_body_is_a_timeout():
    async def run():
        async with connected(together=1) as (server, client):
            with pytest.raises(TimeoutError):
                await client.call(f"{server.url}/deaf", RootModel("x" * 2**25), timeout_s=0.05)

    asyncio.run(run())


def test_an_answer_that_is_not_http_is_a_network_error():
    async def run():
        async with connected(together=1) as (server, client):
            with pytest.raises(NETWORK_ERRORS):
                await client.call(f"{server.url}/garbage")

    asyncio.run(run())
