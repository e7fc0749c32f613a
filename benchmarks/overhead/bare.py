"""The least that a proxy on our libraries can do: uvicorn and aiohttp, with no framework and no scheduling.

python -m benchmarks.overhead.bare PORT ENGINE_URL...
"""

import sys
from functools import cache
from itertools import cycle

import aiohttp
import uvicorn
from starlette.types import Receive, Scope, Send

_ENGINES = cycle(sys.argv[2:])


@cache
def _session() -> aiohttp.ClientSession:
    connector = aiohttp.TCPConnector(limit=0)
    return aiohttp.ClientSession(connector=connector, headers={"content-type": "application/json"})


async def app(scope: Scope, receive: Receive, send: Send) -> None:
    body = (await receive())["body"]
    while len(body) < int(dict(scope["headers"]).get(b"content-length", 0)):
        body += (await receive())["body"]
    async with _session().request(scope["method"], next(_ENGINES) + scope["path"], data=body) as response:
        headers = [(b"content-type", response.content_type.encode())]
        await send({"type": "http.response.start", "status": response.status, "headers": headers})
        while chunk := await response.content.readany():
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
        await send({"type": "http.response.body"})


if __name__ == "__main__":
    uvicorn.run(app, port=int(sys.argv[1]), log_level="error", lifespan="off", timeout_keep_alive=75)
