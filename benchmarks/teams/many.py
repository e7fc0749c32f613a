"""What many tenants cost `serve`, before two fast emulated engines. Linux only.

    python -m benchmarks.teams.many [--strangers 1000000]

CPU. One-token chats go one at a time, each with the next tenant's key, to a cell with 1 tenant and to one
with 1,000. Every tenant has all three quotas. The cells take turns, and a figure is the median of the rounds.
Memory. A cell with no keys gets requests that each have a new `x-tenant`. One in 20 is answered. The others
have a deadline that cannot be met, which is quicker, but opens the tenant's account all the same.
"""

import argparse
import asyncio
import itertools
import tempfile
from contextlib import ExitStack, aclosing
from pathlib import Path
from statistics import median

import psutil
import uvloop

from benchmarks.overhead.__main__ import SCENARIO
from controller.config.file import key_hash
from harness.cell import Cell
from harness.emulated_vllm import emulated_vllms
from tpmppo.service.client import HttpClient
from tpmppo.service.gate import bearer

ROUNDS, REQUESTS, CONNECTIONS, ANSWERED_EVERY = 5, 1000, 64, 20
QUOTAS = "requests_per_minute = 100000\ntokens_per_minute = 10000000\nmax_in_flight = 10\n"
BODY = b'{"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 1}'


async def send(url, headers, connections=1):
    async def each(client):
        for one in headers:
            async with client.open(f"{url}/v1/chat/completions", BODY, one) as response:
                assert response.status == (429 if "x-slo-s" in one else 200), await response.read()
                await response.read()

    async with aclosing(HttpClient()) as client:
        await asyncio.gather(*(each(client) for _ in range(connections)))


def cpu_ms(cell, tenants):
    process = psutil.Process(cell.controller.pid)
    before_s = sum(process.cpu_times()[:2])
    uvloop.run(send(cell.url, (bearer(f"key-{n % tenants}") for n in range(REQUESTS))))
    return 1000 * (sum(process.cpu_times()[:2]) - before_s) / REQUESTS


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--strangers", type=int, default=1_000_000)
    strangers = parser.parse_args().strangers
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        urls = stack.enter_context(emulated_vllms(stack.enter_context(Cell(folder)), 2, SCENARIO))

        def serve(tenants):
            lines = (
                f'[[tenants]]\nname = "t{n}"\nkey_sha256 = "{key_hash(b"key-%d" % n)}"\n{QUOTAS}'
                for n in range(tenants)
            )
            (config := folder / f"{tenants}.toml").write_text("version = 1\n" + "".join(lines))
            cell = stack.enter_context(
                Cell(folder, scheduler="tp-mppo", api_key="operator" if tenants else None)
            )
            return cell.start_serve(urls, "--config", config, "--profile", SCENARIO)

        cells = {tenants: serve(tenants) for tenants in (1, 1000)}
        rounds = [[cpu_ms(cell, tenants) for tenants, cell in cells.items()] for _ in range(ROUNDS)]
        one, many = map(median, zip(*rounds, strict=True))
        print(
            f"CPU a request: {one:.2f} ms with 1 tenant, and {many / one:.2f} times that with 1,000.",
            flush=True,
        )

        cell, numbers = serve(0), itertools.count()
        for _ in range(10):
            batch = itertools.islice(numbers, strangers // 10)
            headers = (
                {"x-tenant": f"s{n}"} | ({"x-slo-s": "1e-6"} if n % ANSWERED_EVERY else {}) for n in batch
            )
            uvloop.run(send(cell.url, headers, CONNECTIONS))
            print(
                f"{psutil.Process(cell.controller.pid).memory_info().rss / 1e6:.0f} MB", end=" ", flush=True
            )
        print(f"after each tenth of {strangers:,} tenants.")


if __name__ == "__main__":
    main()
