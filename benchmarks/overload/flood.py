"""A load client light enough to saturate a Python server from one core. Loopback only."""

import asyncio
import itertools
import json
import re
import time
from collections import Counter
from urllib.parse import urlsplit

_USER_NUMBERS = itertools.count()
_GIVE_UP_S = 600


def flood(url: str, requests: int, connections: int) -> float:
    """Sends `/schedule` requests, each from a new user, and returns how many were answered a second."""
    started_s = time.perf_counter()
    statuses = asyncio.run(_flood(urlsplit(url).port or 80, requests, connections))
    if set(statuses) != {b"200"}:
        raise RuntimeError(f"Not every answer was a 200: {statuses}")
    return requests / (time.perf_counter() - started_s)


async def _flood(port: int, requests: int, connections: int) -> Counter[bytes]:
    statuses: Counter[bytes] = Counter()
    left = iter(range(requests))

    async def connection() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for number in left:
            writer.write(_request(number))
            head = await reader.readuntil(b"\r\n\r\n")
            statuses[head[9:12]] += 1
            await reader.readexactly(int(re.findall(rb"content-length: (\d+)", head)[0]))
        writer.close()

    await asyncio.wait_for(asyncio.gather(*(connection() for _ in range(connections))), _GIVE_UP_S)
    return statuses


def _request(number: int) -> bytes:
    channel = {"uplink_snr_db": 18.5, "downlink_snr_db": 25.0}
    body = json.dumps(
        {
            "user_id": f"user-{next(_USER_NUMBERS)}",
            "input_tokens": 128 << number % 3,
            "max_output_tokens": 128 << number % 4,
            "slo_s": (3, 5, 9)[number % 3],
            "channels": {f"node-{node}": channel for node in (1, 2, 3)},
        }
    )
    head = "POST /schedule HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode()
