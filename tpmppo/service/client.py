"""The HTTP client for calls within a cell, and to engines."""

import asyncio

import aiohttp
import httpx
from httpx_aiohttp import AiohttpTransport

from tpmppo.service.gate import bearer

_CONNECT_S = 2.0
# vLLM closes a connection that has been idle for 5 s. Letting go first means never writing to a closing one.
_KEEP_ALIVE_S = 2.0


def http_client(key: str | None = None) -> httpx.AsyncClient:
    """Without httpx's limits of 5 s and 100 connections, which calls that last a whole batch outgrow."""
    return httpx.AsyncClient(
        headers={"Content-Type": "application/json"} | (bearer(key) if key else {}),
        timeout=httpx.Timeout(None, connect=_CONNECT_S),
        transport=_Transport(limits=httpx.Limits(keepalive_expiry=_KEEP_ALIVE_S), trust_env=False),
        trust_env=False,
    )


class _Transport(AiohttpTransport):
    """httpx's own takes several times the CPU for a call, and more the more calls are under way."""

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        try:
            # aiohttp's timeout starts once the body is sent, which a hung server may never let happen.
            async with asyncio.timeout(request.extensions["timeout"]["write"]):
                return await super().handle_async_request(request)
        except TimeoutError as error:
            raise httpx.ReadTimeout("The server does not answer.") from error
        except aiohttp.ClientError as error:
            raise httpx.RemoteProtocolError("The server does not answer in HTTP.") from error
