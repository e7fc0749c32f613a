"""A mock engine for the soak: the emulated vLLM, with habits from its flags and faults from `POST /fault`."""

import argparse
import asyncio
import re
import ssl
import time

import uvloop
from aiohttp import web

from edge_node.engines.emulated.engine import EmulatedEngine
from harness.cell import LOOPBACK
from harness.emulated_vllm import EmulatedVllm
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.events import KEEP_ALIVE

SPEED = LatencyProfile(fixed_s=0.005, prefill_s_per_token=1e-4, step_s=0.02)
CONTEXT_TOKENS = 2048
_TICK_S = 0.1  # Several tokens a write, which saves CPU.


class MockEngine(EmulatedEngine):
    """`until_s` says how long each fault lasts: `silent`, `slow`, `stalls`, `absurd` or `errs`."""

    def __init__(self, options: argparse.Namespace) -> None:
        super().__init__(options.model, SPEED, KvMemory(32_768, 8, CONTEXT_TOKENS, 16), prefix_caching=True)
        self.options, self.until_s, self.open, self.stepper.tick_s = options, {}, 0, _TICK_S
        self.set_fault("slow", options.slow_s)

    def has(self, fault: str) -> bool:
        return time.monotonic() < self.until_s.get(fault, 0)

    def set_fault(self, fault: str, seconds: float) -> None:
        self.until_s[fault] = time.monotonic() + seconds

    async def answer(self, body):
        await self._hold_back(body, None)
        answer, usage = await super().answer(body)
        if self.has("absurd"):
            answer["usage"] |= {"completion_tokens": -5, "output_tokens": -5}
        return answer, usage

    async def stream(self, body, write):
        async def send(events: bytes) -> None:
            await write(self._spelt(events))

        async def send_later(events: bytes) -> None:
            await self._hold_back(body, send)
            await send(events)

        await self._hold_back(body, send)
        last, usage = await super().stream(body, send_later)
        return self._spelt(last), usage

    async def _hold_back(self, body, send) -> None:
        """A stall lasts for good, but spares the node's probe, which asks for one token."""
        self.stepper.latency = SPEED.corrected(3, 3) if self.has("slow") else SPEED
        stalled = self.has("stalls") and body.cap != 1
        if send and self.options.odd_events:
            await send(KEEP_ALIVE)
        while stalled or self.has("silent"):
            await asyncio.sleep(1)
            if send and self.options.odd_events:
                await send(KEEP_ALIVE)

    def _spelt(self, events: bytes) -> bytes:
        if self.has("absurd"):
            events = re.sub(rb'((completion|output)_tokens": ?)\d+', rb"\1-5", events)
        return events.replace(b"\n", b"\r\n") if self.options.odd_events else events


def app_of(engine: MockEngine) -> web.Application:
    options = engine.options

    @web.middleware
    async def with_faults(request: web.Request, handler) -> web.StreamResponse:
        if request.path == "/fault":
            engine.set_fault(**await request.json())
            return web.Response()
        if options.plain and request.path == "/v1/models":
            return web.json_response({"data": [{"id": engine.model, "owned_by": "library"}]})
        if not (request.method == "POST" and request.path.startswith("/v1/")) or "count" in request.path:
            return await handler(request)
        if engine.has("errs"):
            return web.Response(status=500, text="<html>")
        if engine.open >= options.most_requests:
            return web.Response(status=429, headers={"Retry-After": "7"}) if engine.open % 2 else _full()
        engine.open += 1
        try:
            return await handler(request)
        finally:
            engine.open -= 1

    app = EmulatedVllm(engine).app()
    app.middlewares.insert(0, with_faults)
    return app


def _full() -> web.Response:
    return web.json_response({"error": {"message": "The queue is full.", "code": 503}}, status=503)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, required=True)
    parser.add_argument("--model", required=True)
    parser.add_argument("--odd-events", action="store_true", help="CRLF line ends, and keep-alive comments.")
    parser.add_argument("--plain", action="store_true", help="It does not pass for vLLM.")
    parser.add_argument("--most-requests", type=int, default=10**6, help="Over an odd one 429, else 503.")
    parser.add_argument("--slow-s", type=float, default=0, help="It starts three times slower.")
    parser.add_argument("--pem", help="A key and a certificate, for HTTPS.")
    options, tls = parser.parse_args(), None
    if options.pem:
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        tls.load_cert_chain(options.pem)
    web.run_app(
        app_of(MockEngine(options)),
        host=LOOPBACK,
        port=options.port,
        ssl_context=tls,
        loop=uvloop.new_event_loop(),
        handler_cancellation=True,
        access_log=None,
        print=None,
    )


if __name__ == "__main__":
    main()
