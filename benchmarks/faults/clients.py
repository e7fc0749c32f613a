"""The soak's clients, on raw sockets so that they can misbehave. Each notes how its request ended."""

import asyncio
import json
import random
import re
from collections import Counter
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from harness.cell import LOOPBACK
from tpmppo.protocol.base import MAX_BODY_BYTES
from tpmppo.protocol.schedule import Reason

API_KEY = "the-soaks-key"
ENDPOINTS = "completions", "chat/completions", "responses", "messages"
HUNG_S = 150  # No client should wait this long, for anything.
_MIB = b" " * 2**20
_H2C = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA\r\n"
_CLOSING = re.compile(rb"data: \[DONE]|event: message_stop|event: response.completed")


@dataclass
class Asked:
    """One request as its client saw it. Its `tenant` is its own, which marks its row in the trace.

    `outcome` is `answered`, `rejected`, `failed`, `cancelled`, `invalid`, or `broken` for no proper end.
    """

    tenant: str
    model: str
    manner: str
    outcome: str = "broken"
    status: int = 0
    code: str = ""
    node: str = ""
    kept_alive: bool = False


class Clients:
    def __init__(self, port: int) -> None:
        self.asked: list[Asked] = []
        self.surprises = Counter[str]()  # Of the clients that ask for no inference.
        self._port = port

    async def ask(
        self, rng: random.Random, model: str, *, headers="", manner="plain", padding_mib=0, **fields
    ) -> Asked:
        """A request to any endpoint, streamed or not. `fields` replace those of its body."""
        self.asked.append(asked := Asked(f"client-{len(self.asked)}", model, manner))
        endpoint = "completions" if "prompt" in fields else rng.choice(ENDPOINTS)
        text = f"{rng.random()} " + "word " * rng.randint(1, 200)
        body = {"model": model, "stream": rng.random() < 0.7, "max_tokens": rng.randint(5, 50)} | fields
        body = {
            "completions": {"prompt": text},
            "responses": {"input": text, "max_output_tokens": body["max_tokens"]},
        }.get(endpoint, {"messages": [{"role": "user", "content": text}]}) | body
        headers += f"x-tenant: {asked.tenant}\r\n"
        head, content = _post(f"/v1/{endpoint}", json.dumps(body).encode(), headers, manner, padding_mib)
        patience_s, answer = rng.uniform(0.5, 3) if manner.startswith("leaves") else None, b""
        content = content[:-1] if manner.endswith("its upload") else content
        step = len(content) // 40 + 1 if manner == "uploads slowly" else len(content)
        async with self._connected() as (reader, writer):
            for part in (head, *[_MIB] * padding_mib):
                writer.write(part)
                await writer.drain()
            for start in range(0, len(content), step):
                await asyncio.sleep(1 if start else 0)
                writer.write(content[start : start + step])
            with suppress(TimeoutError):
                async with asyncio.timeout(patience_s):
                    while chunk := await reader.read(2**16):
                        answer += chunk
            _judge(asked, answer)
            if asked.code == "request_timeout" or (patience_s and not asked.code):
                asked.outcome, asked.code = "cancelled", "upload" * manner.endswith("its upload")
        return asked

    async def expect(self, name: str, sent: list[bytes], *statuses: int) -> None:
        """Send what asks for no inference, and wait until the server closes. 0 stands for no answer."""
        status = -1
        async with self._connected() as (reader, writer):
            for part in sent:
                writer.write(part)
                await writer.drain()
            status = int((await reader.read())[9:12] or 0)
        if status not in statuses:
            self.surprises[f"{name}: {status}"] += 1

    async def tokenize(self) -> None:
        await self.expect("/tokenize", _post("/tokenize", b'{"model": "sound", "prompt": "Hi"}'), 200, 503)

    async def send_too_many_messages(self) -> None:
        body = b'{"messages":[' + b"{}," * 989_999 + b"{}]}"
        await self.expect("990,000 messages", _post("/tokenize", body), 413, 503)

    async def stall_with_no_key(self) -> None:
        head = f"POST /healthz HTTP/1.1\r\nContent-Length: {MAX_BODY_BYTES}\r\n\r\n".encode()
        await self.expect("a keyless upload", [head, *[_MIB] * 15], 408)

    async def stay_silent(self) -> None:
        await self.expect("a silent connection", [], 0)

    async def send_garbage(self, rng: random.Random) -> None:
        await self.expect("garbage", [b"\xff" + rng.randbytes(100)], 400)

    @asynccontextmanager
    async def _connected(self):
        """A reset or a hang leaves the block, so its client's result stays the worst."""
        reader, writer = await asyncio.open_connection(LOOPBACK, self._port)
        try:
            with suppress(OSError):
                async with asyncio.timeout(HUNG_S):
                    yield reader, writer
        finally:
            writer.close()


def _post(
    path: str, body: bytes, headers: str = "", manner: str = "plain", padding_mib: int = 0
) -> list[bytes]:
    headers += {"h2c": _H2C, "expects": "Expect: 100-continue\r\n"}.get(manner, "")
    headers += f"Authorization: Bearer {API_KEY}\r\nContent-Type: application/json\r\nConnection: close\r\n"
    if manner == "chunked":
        headers, body = (
            headers + "Transfer-Encoding: chunked\r\n",
            b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body),
        )
    else:
        headers += f"Content-Length: {len(body) + padding_mib * len(_MIB)}\r\n"
    return [f"POST {path} HTTP/{'1.0' if manner == 'HTTP/1.0' else '1.1'}\r\n{headers}\r\n".encode(), body]


def _judge(asked: Asked, answer: bytes) -> None:
    head, _, body = answer.removeprefix(b"HTTP/1.1 100 Continue\r\n\r\n").partition(b"\r\n\r\n")
    asked.status, asked.kept_alive = int(head[9:12] or 0), b": keep-alive" in body
    asked.node = "".join(re.findall(r"x-tpmppo-node: (\S+)", head.decode()))
    asked.code = "".join(re.findall(r'"code": ?"(\w+)"', body.decode())[-1:])
    if not asked.code:
        whole = len(_CLOSING.findall(body)) == 1 if b"event-stream" in head else b'"usage"' in body
        asked.outcome = "answered" if asked.status == 200 and whole else "broken"
    elif asked.code == "internal_error" or _CLOSING.search(body):
        asked.outcome = "broken"
    elif asked.code in set(Reason) - {Reason.NODE_LOST}:
        asked.outcome = "rejected"
    else:
        asked.outcome = "invalid" if 400 <= asked.status < 429 and not asked.node else "failed"
