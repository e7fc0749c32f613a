"""What an arrival costs `tpmppo serve` with 3,000 patient chats waiting, over what it costs with 300.

python -m benchmarks.overload.deep_queue

Long answers keep an emulated engine full. Up to each depth, about the last 100 chats arrive at 20 a second.
The cost is all the CPU time of `serve` meanwhile. `/healthz` is asked throughout, also while the queue fills.
"""

import json
import resource
import socket
import tempfile
import time
from contextlib import ExitStack
from itertools import count
from urllib.parse import urlsplit

import psutil

from edge_node.engines.emulated.lengths import length_marker
from harness.cell import LOOPBACK, Cell
from harness.emulated_vllm import emulated_vllms

DEPTHS, ARRIVALS, GAP_S, FILLING_AT_ONCE = (300, 3000), 100, 0.05, 25
LONG_ANSWER = 3000


def chat(number: int) -> bytes:
    message = {"role": "user", "content": f"Sum up page {number}. {length_marker(LONG_ANSWER)}"}
    body = json.dumps({"model": "any", "messages": [message]})
    head = "POST /v1/chat/completions HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode()


def main() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        cell = stack.enter_context(Cell(folder, scheduler="tp-mppo"))
        cell.start_serve(stack.enter_context(emulated_vllms(cell, 1, "trace-a100")))
        serve, numbers, probes_s = psutil.Process(cell.controller.pid), count(), list[float]()

        def arrive(chats: int) -> None:
            for _ in range(chats):
                client = stack.enter_context(socket.create_connection((LOOPBACK, urlsplit(cell.url).port)))
                client.sendall(chat(next(numbers)))
            started_s = time.perf_counter()
            cell.controller.get("/healthz").raise_for_status()
            probes_s.append(time.perf_counter() - started_s)
            time.sleep(GAP_S)

        def waiting() -> int:
            return int(cell.controller.metrics()("tpmppo_waiting_requests"))

        costs_s = []
        for depth in DEPTHS:
            while waiting() < depth - ARRIVALS:
                arrive(FILLING_AT_ONCE)
            before_s = sum(serve.cpu_times()[:2])
            for _ in range(ARRIVALS):
                arrive(1)
            costs_s.append((sum(serve.cpu_times()[:2]) - before_s) / ARRIVALS)
            print(f"{waiting():,} waiting: {1000 * costs_s[-1]:.1f} ms of CPU an arrival.")
        print(f"The ratio is {costs_s[-1] / costs_s[0]:.2f}. /healthz took {max(probes_s):.3f} s at most.")


if __name__ == "__main__":
    main()
