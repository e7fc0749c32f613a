"""A soak of `tpmppo serve` before mock engines, with every fault of engines, clients and the host mixed in.

    python -m benchmarks.faults.soak [--minutes 10] [--seed 0]

It runs in rounds of two minutes. Each has steady traffic, and every fault once, at a seeded time. Between
rounds the cell is at rest, and its memory and open files are read. At the end a SIGTERM cuts off some long
answers. Standard output is a full disk, and standard error a pipe that nobody reads until then.

It fails unless no request fails on a healthy engine, each has one outcome on which its client, the metrics
and the trace agree, and memory and open files end flat. It needs Linux and `openssl`.
"""

import argparse
import asyncio
import csv
import fcntl
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path

import psutil

from benchmarks.faults.clients import API_KEY, Asked, Clients
from benchmarks.faults.engines import CONTEXT_TOKENS
from controller.monitoring.trace_file import tenant_salt
from controller.monitoring.trace_recorder import salted
from harness.cell import LOOPBACK, Cell, wait_until

# A model's name picks its engines, and any other name picks all. Busy, loading and slow engines are healthy.
ENGINES = {
    "node-1": "--model sound",
    "node-2": "--model sound --odd-events --most-requests 4",
    "node-3": "--model limited --most-requests 3",
    "node-4": "--model one-slot --plain",
    "node-5": "--model slowed --slow-s 3600",  # It is measured while it is slow.
    "node-6": "--model broken --odd-events",
    "node-7": "--model untrusted --pem private.pem",
}
BROKEN, UNTRUSTED = "node-6", "node-7"
FLAGS = f"--silence-timeout-s 20 --drain-timeout-s 2 --max-requests 1 --context-tokens {CONTEXT_TOKENS}"
ROUND_S, SLOW_S, REQUESTS_PER_S = 115, 55, 6
OPEN_FILES, SILENT_CLIENTS = 1024, 420  # Together with the others, they pass the limit for a moment.
FIRM = "x-slo-ttft-ms: 150\r\nx-slo-tpot-ms: 45\r\n"  # It can be met, but not at a third of the speed.
MANNERS = ["plain"] * 4 + ["h2c", "expects", "chunked", "HTTP/1.0"]
MOST_MEMORY_GROWTH, MOST_MORE_FILES, RECOVERY_S = 0.05, 4, 60


class Soak:
    def __init__(self, cell: Cell, seed: int) -> None:
        self.cell, self.seed, self.engines = cell, seed, {}
        self.ports = {name: cell.free_port() for name in ENGINES}
        self.recoveries_s, self.held = list[float](), list[Asked]()

    def start_engine(self, name: str) -> None:
        command = [sys.executable, "-m", "benchmarks.faults.engines", f"--port={self.ports[name]}"]
        flags = ENGINES[name].replace("private.pem", str(self.cell.folder / "private.pem")).split()
        self.engines[name] = subprocess.Popen([*command, *flags], cwd=Path(__file__).parents[2])

    def kill_engine(self, name: str) -> None:
        self.engines[name].kill()
        self.engines[name].wait()

    def start(self) -> None:
        cell, folder = self.cell, self.cell.folder
        request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=engine -keyout /dev/stdout"
        (folder / "private.pem").write_bytes(
            subprocess.check_output(request.split(), stderr=subprocess.DEVNULL)
        )
        for name in ENGINES:
            self.start_engine(name)
        os.mkfifo(folder / "log")
        self.log = os.open(folder / "log", os.O_RDONLY | os.O_NONBLOCK)
        fcntl.fcntl(self.log, fcntl.F_SETPIPE_SZ, 4096)
        host = f'ulimit -n {OPEN_FILES}; ulimit -Sn 256; exec "$@" >/dev/full 2>"$0"'
        urls = [f"http{'s' * (name == UNTRUSTED)}://{LOOPBACK}:{port}" for name, port in self.ports.items()]
        flags = *FLAGS.split(), "--trace-out", folder / "trace.csv"
        cell.start_serve(urls, *flags, ready=len(urls) - 1, prefix=["sh", "-c", host, folder / "log"])
        self.clients, self.process = (
            Clients(int(cell.url.rpartition(":")[2])),
            psutil.Process(cell.controller.pid),
        )

    async def fault(self, name: str, fault: str, seconds: float) -> None:
        """Give an engine a fault, and return once it has passed."""
        url = f"http://{LOOPBACK}:{self.ports[name]}/fault"
        await asyncio.to_thread(self.cell.client.post, url, json={"fault": fault, "seconds": seconds})
        await asyncio.sleep(seconds)

    async def play_round(self, number: int) -> None:
        rng, clients = random.Random(f"{self.seed}/{number}"), self.clients

        def own_rng() -> random.Random:
            """One for each client, so that no draw depends on timing."""
            return random.Random(rng.random())

        def ask(model: str, **how):
            return clients.ask(own_rng(), model, **how)

        async def after(delay_s: float, work) -> None:
            await asyncio.sleep(delay_s)
            await work

        models = ["sound"] * 5 + ["limited", "broken", "any", "any"]
        steady = [
            ask(rng.choice(models), manner=rng.choice(MANNERS)) for _ in range(REQUESTS_PER_S * ROUND_S)
        ]
        steady += [ask("sound", manner="leaves", max_tokens=1000) for _ in range(20)]
        steady += [ask("sound", manner="leaves its upload") for _ in range(10)]
        steady += [ask("sound", prompt=[1] * 1907, max_tokens=1000) for _ in range(5)]
        steady += [ask("sound", prompt="Hi", n=value) for value in (10**400, 257, 2**63)]
        steady += [clients.tokenize(), clients.send_garbage(own_rng()), clients.send_too_many_messages()]
        bursts = [
            [ask("sound", manner="stalls its upload"), ask("sound", manner="uploads slowly")],
            [clients.stall_with_no_key() for _ in range(16)] + [after(10, ask("sound", padding_mib=1))],
            [clients.stay_silent() for _ in range(SILENT_CLIENTS)],
            [ask("sound", max_tokens=150) for _ in range(16)],
            [ask("limited", max_tokens=150) for _ in range(8)],
            [self.hold_streams(own_rng())],
        ]
        async with asyncio.TaskGroup() as tasks:
            for work in steady:
                tasks.create_task(after(rng.uniform(0, ROUND_S), work))
            for burst in bursts:
                start_s = rng.uniform(0, ROUND_S - 70)
                for work in burst:
                    tasks.create_task(after(start_s, work))
            for _ in range(20):  # More than the gate has room for.
                tasks.create_task(
                    after(ROUND_S - 10, ask("sound", manner="leaves its upload", padding_mib=15))
                )
            tasks.create_task(self.break_an_engine(own_rng()))
            tasks.create_task(self.slow_an_engine(own_rng(), SLOW_S if number else 0))

    async def hold_streams(self, rng: random.Random) -> None:
        """The one-slot engine loads its model, and later falls silent in mid-stream, while streams queue."""
        loading = asyncio.create_task(self.fault("node-4", "silent", 12))
        streams = [self.clients.ask(rng, "one-slot", stream=True, max_tokens=300) for _ in range(5)]
        streaming = asyncio.gather(*streams)
        await loading
        await asyncio.sleep(9)
        await self.fault("node-4", "silent", 12)
        self.held += await streaming

    async def break_an_engine(self, rng: random.Random) -> None:
        for fault in rng.sample(["stalls", "absurd", "errs", "silent", "frozen", "killed"], 6):
            if fault == "killed":
                self.kill_engine(BROKEN)
                self.start_engine(BROKEN)
                await asyncio.sleep(10)
            elif fault == "frozen":
                self.engines[BROKEN].send_signal(signal.SIGSTOP)
                await asyncio.sleep(12)
                self.engines[BROKEN].send_signal(signal.SIGCONT)
            else:
                await self.fault(BROKEN, fault, 12 if fault == "silent" else 4)
            await asyncio.sleep(rng.uniform(5, 12))

    async def slow_an_engine(self, rng: random.Random, slow_s: float) -> None:
        """Once it is fast again, a firm request is sent each second until one is taken."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.clients.ask(rng, "slowed", stream=True, max_tokens=1500))
            for _ in range(slow_s // 2):
                tasks.create_task(self.clients.ask(rng, "slowed", stream=True))
            await self.fault("node-5", "slow", slow_s)
            fast_at_s = time.monotonic()
            while (waited_s := time.monotonic() - fast_at_s) <= RECOVERY_S:
                asked = await self.clients.ask(rng, "slowed", headers=FIRM, prompt=[1] * 500, stream=True)
                if asked.outcome == "answered":
                    break
                await asyncio.sleep(1)
            self.recoveries_s.append(waited_s)

    def at_rest(self) -> tuple[float, int]:
        """Its memory in MB and its open files. The least of several, since probes come and go."""
        wait_until(lambda: list(self.cell.states().values()).count("idle") == len(ENGINES) - 1)
        samples = [time.sleep(0.25) or self.process.num_fds() for _ in range(14)]
        return self.process.memory_info().rss / 1e6, min(samples)

    async def stop(self) -> tuple[list[Asked], str]:
        """The requests that the stop cuts off, and the log."""
        lines, rng = [], random.Random(self.seed)
        os.set_blocking(self.log, True)
        reader = threading.Thread(target=lambda: lines.extend(os.fdopen(self.log, errors="replace")))
        reader.start()
        cut = asyncio.gather(*(self.clients.ask(rng, "sound", max_tokens=1500) for _ in range(12)))
        await asyncio.sleep(2)
        self.cell.controller.signal(signal.SIGTERM)
        await cut
        await asyncio.to_thread(reader.join)
        return cut.result(), "".join(lines)


def rows_by_tenant(trace: Path) -> defaultdict[str, list[str]]:
    rows = defaultdict(list)
    with trace.open() as file:
        for row in csv.DictReader(file):
            rows[row["tenant"]].append("answered" if row["outcome"] in ("good", "late") else row["outcome"])
    return rows


def disagreements(asked: list[Asked], cut: list[Asked], trace: Path) -> list[str]:
    """The trace has one row for each request, unless it was refused or left before its size was known."""
    rows, salt, found = rows_by_tenant(trace), tenant_salt(trace), []
    for each in asked:
        recorded = rows.pop(f"t{salted(each.tenant, salt)}", [])
        unsized = each.outcome == "invalid" or each.code in ("upload", "overloaded", "no_ready_node")
        if recorded != [each.outcome] and not (unsized and not recorded):
            found.append(f"{each}, recorded as {recorded}")
    for each in cut:
        recorded = rows.pop(f"t{salted(each.tenant, salt)}", [])
        if each.code != "shutting_down" or recorded not in (["failed"], ["rejected"]):
            found.append(f"{each}, cut off and recorded as {recorded}")
    return found + [f"a row of no client: {row}" for row in rows.values()]


def is_rightly_rejected(asked: Asked) -> bool:
    """Only the firm requests, those for the broken engine, and those past a limit of the host may be."""
    if asked.code == "overloaded":  # A 503 for open files, and a 429 for the room for bodies.
        return asked.status == 503 or asked.manner == "leaves its upload"
    return asked.model in ("broken", "slowed")


def run(soak: Soak, minutes: float) -> dict[str, bool]:
    soak.start()
    started_s, cpu_s, rests = time.monotonic(), sum(soak.process.cpu_times()[:2]), [soak.at_rest()]
    for number in range(max(round(minutes / 2), 1)):
        asyncio.run(soak.play_round(number))
        rests.append(soak.at_rest())
        print(f"Round {number + 1}: {rests[-1][0]:.1f} MB, {rests[-1][1]} open files", flush=True)
    took_s, cpu_s = time.monotonic() - started_s, sum(soak.process.cpu_times()[:2]) - cpu_s
    asked, metrics, nodes = list(soak.clients.asked), soak.cell.controller.metrics(), soak.cell.node_infos()
    cut, log = asyncio.run(soak.stop())

    seen = Counter(each.outcome for each in asked)
    counted = Counter(
        {name: metrics("tpmppo_requests_total", outcome=name) for name in seen.keys() - {"invalid"}}
    )
    counted["answered"] = sum(metrics("tpmppo_requests_total", outcome=name) for name in ("good", "late"))
    failed = [each for each in asked if each.outcome == "failed"]
    # A stream that a keep-alive has started names no node, so the metrics stand in for its header.
    hurt = [a for a in failed if a.model not in ("broken", "any") or a.node not in (BROKEN, "")]
    hurt += [a for a in asked if a.outcome == "rejected" and not is_rightly_rejected(a)]
    failed_on = {
        name: metrics("tpmppo_assigned_requests_total", node=name, outcome="failed") for name in ENGINES
    }
    differences = disagreements(asked, cut, soak.cell.folder / "trace.csv")
    (warm_mb, _), (last_mb, last_files) = rests[min(2, len(rests) - 1)], rests[-1]

    print(f"Mock engines, seed {soak.seed}: {len(asked)} requests in {took_s:.0f} s, {len(cut)} at the stop.")
    print(f"Clients saw {dict(seen)}.\nThe metrics count {dict(counted)}.")
    print(f"Errors: {dict(Counter(f'{a.outcome} {a.code}' for a in asked if a.code))}.")
    print(f"The slow engine took firm requests after {', '.join(f'{s:.0f}' for s in soak.recoveries_s)} s.")
    print(
        f"At the start {rests[0][0]:.1f} MB and {rests[0][1]} files. It used {cpu_s / took_s:.2f} of a core."
    )
    for line in [*hurt, *differences, *soak.clients.surprises.items()][:30]:
        print(" ", line)
    if "Traceback" in log:
        print(log[log.index("Traceback") :][:3000])
    memory = {"Memory is flat after the second round": last_mb <= (1 + MOST_MEMORY_GROWTH) * warm_mb}
    return (memory if len(rests) > 3 else {}) | {
        "No request fails on a healthy engine": not hurt and sum(failed_on.values()) == failed_on[BROKEN],
        "Each has one outcome in the trace": not differences,
        "The metrics agree with the clients": counted == seen - Counter(invalid=seen["invalid"])
        and counted.total() == metrics("tpmppo_requests_total"),
        "Odd clients get their errors, or are closed": not soak.clients.surprises and not seen["broken"],
        "Held streams get keep-alives": any(each.kept_alive for each in soak.held),
        "A slow engine recovers within a minute": max(soak.recoveries_s) <= RECOVERY_S,
        "The untrusted certificate is named": "certificate" in nodes[UNTRUSTED]["detail"],
        "The limit on open files is named": "ulimit -n" in log,
        "Lost output is counted": metrics("tpmppo_dropped_log_lines_total") > 0,
        "Open files are flat": last_files <= rests[0][1] + MOST_MORE_FILES,
        "It exits with 0, and no traceback": soak.cell.controller.exit_status() == 0
        and "Traceback" not in log,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=10, help="Judging memory takes 6 or more.")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        soak = Soak(stack.enter_context(Cell(folder, scheduler="tp-mppo", api_key=API_KEY)), options.seed)
        stack.callback(lambda: [soak.kill_engine(name) for name in soak.engines])
        checks = run(soak, options.minutes)
    for name, holds in checks.items():
        print(f"{'ok    ' if holds else 'FAILED'} {name}")
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
