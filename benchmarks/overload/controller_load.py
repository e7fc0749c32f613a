"""The controller under a flood: its rate beside a bare FastAPI route, and its memory over 200,000 users."""

import asyncio
import multiprocessing
import socket
import statistics
import tempfile
import time
from pathlib import Path

import psutil
import uvicorn
import uvloop
from fastapi import FastAPI

from benchmarks.overload.flood import flood
from harness.cell import Cell
from tpmppo.protocol.schedule import Reason, Rejected, ScheduleAnswer, ScheduleRequest
from tpmppo.service.server import listen, tune_gc

SLOT_S = 0.1
CONNECTIONS = 900  # Within the usual limit of 1,024 open files.
WARM_UP, ROUNDS, REQUESTS_PER_ROUND, USERS = 10_000, 5, 15_000, 200_000


def serve_bare_route(listener: socket.socket, tuned: bool) -> None:
    """A baseline with `/schedule`'s messages and wait, but no scheduling. `tuned` adds our GC tuning."""
    app = FastAPI()

    @app.post("/schedule")
    async def schedule(asked: ScheduleRequest) -> ScheduleAnswer:
        wait_s = SLOT_S - time.monotonic() % SLOT_S
        await asyncio.sleep(wait_s)
        return Rejected(request_id=asked.user_id, slot=0, wait_s=wait_s, reason=Reason.NO_IDLE_NODE)

    if tuned:
        tune_gc()
    uvloop.run(uvicorn.Server(uvicorn.Config(app, log_level="warning", backlog=4096)).serve([listener]))


def start_bare_route(*, tuned: bool) -> str:
    listener = listen("127.0.0.1", 0)
    multiprocessing.Process(target=serve_bare_route, args=(listener, tuned), daemon=True).start()
    return f"http://127.0.0.1:{listener.getsockname()[1]}"


def main() -> None:
    bare_urls = start_bare_route(tuned=False), start_bare_route(tuned=True)
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "short-slots.toml")
        scenario.write_text(f'version = 1\nextends = "paper"\nslot_s = {SLOT_S}\n')
        with Cell(folder, scenario, "tp-mppo") as cell:
            urls = *bare_urls, cell.start(nodes=3).url
            for url in urls:
                flood(url, WARM_UP, CONNECTIONS)
            controller = psutil.Process(cell.controller.pid)
            warm_bytes = controller.memory_info().rss
            rounds = [[flood(url, REQUESTS_PER_ROUND, CONNECTIONS) for url in urls] for _ in range(ROUNDS)]
            bare, tuned, ours = map(statistics.median, zip(*rounds, strict=True))
            print(f"/schedule: {ours:,.0f}/s.")
            print(f"A bare route: {bare:,.0f}/s, so {ours / bare:.2f} of it.")
            print(f"With our garbage collector settings: {tuned:,.0f}/s, so {ours / tuned:.2f} of it.")
            flood(cell.url, USERS - ROUNDS * REQUESTS_PER_ROUND, CONNECTIONS)
            end_bytes = controller.memory_info().rss
            metrics = cell.controller.metrics()
    fallbacks, slots = metrics("tpmppo_scheduler_fallbacks_total"), metrics("tpmppo_decision_seconds_count")
    print(f"tp-mppo on three emulated nodes; `deadline` stood in for {fallbacks:.0f} of {slots:.0f} slots.")
    print(
        f"Memory {warm_bytes / 1e6:.1f} MB after warm-up, {end_bytes / 1e6:.1f} MB after "
        f"{USERS:,} more users: {end_bytes / warm_bytes - 1:+.1%}."
    )


if __name__ == "__main__":
    main()
