"""What tpmppo costs beside vllm-router, in time and CPU, before fast emulated engines. Linux only.

    python -m benchmarks.overhead [--quick]
    python -m benchmarks.overhead --only serve --measure requests --rounds 1 --scale 10    # to profile

Systems. `direct` is no proxy at all. `vllm-router` has its defaults, less its log line for each request,
which would count against it. `serve` is `tpmppo serve` with its defaults. `nodes` is a controller under
`tp-mppo` and a node for each engine, with the CPU of all three processes counted. `bare` is a proxy
on the same server and client libraries that does nothing else.

Set-up. Two emulated vLLM servers (`harness/fast-engine.toml`) prefill in about 0.1 ms, step in 5 ms, and
write each token by itself. The system under test has one core, and the engines and the client have the
others. Each request is a streamed chat with a new prompt of about 100 tokens, no cap and no limits, on a
kept-alive connection. Each answer is checked to be whole.

Rounds. In each of 3, every system in turn starts afresh, is warmed up with 500 requests, and is measured.
A figure is the median over the rounds, and a ratio divides two such medians. No round is dropped.

Measures, in this order:
    lone      300 one-token chats through the system, one at a time, in turn with 300 straight to an
              engine, each after a random pause of up to 10 ms. Added time is the difference of the two
              medians, from the client's write to the answer's last byte. So it includes every wait.
    requests  400 one-token chats, evenly at 100 a second. CPU a request is all the CPU that the system
              uses meanwhile, over their number. Its idle work is not subtracted.
    tokens    16 streams of 800 tokens at once, 3,200 tokens a second. CPU a token is likewise all of it
              over their number. Tokens a read, at the client, is near 1 if they were not bunched.
    idle      The CPU of 3 s without requests, after 1 s to settle.
    peak      What the system carries: 3,000 one-token chats on 64 connections that never pause, then 256
              streams of 400 tokens at once. Only whole answers count. Here tokens may bunch, and the
              engines and the client may be the limit: `direct` shows theirs. So the same counts are also
              given for each CPU second of the front process alone, which under `nodes` is the controller.
"""

import argparse
import asyncio
import os
import random
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import uvloop

from benchmarks.overhead.client import Answer, Connection, NotAnswered, connections
from benchmarks.overhead.systems import SYSTEMS, System
from harness.cell import Cell
from harness.emulated_vllm import emulated_vllms
from tpmppo import load_scenario
from tpmppo.service.server import tune_gc

SCENARIO = Path(__file__).parents[2] / "harness/fast-engine.toml"
PEER, BARE = "vllm-router", "bare"
MEASURES = "lone", "requests", "tokens", "idle", "peak"
WARM_UP_REQUESTS = 500
LONE_REQUESTS, LONGEST_PAUSE_S = 300, 0.01
PACED_REQUESTS, REQUESTS_PER_S = 400, 100
STREAMS, STREAM_TOKENS = 16, 800
SETTLE_S, IDLE_S = 1, 3
PEAK_REQUESTS, PEAK_CONNECTIONS, PEAK_STREAMS, PEAK_STREAM_TOKENS = 3000, 64, 256, 400
QUICK_SCALE = 0.25
_CONNECTIONS = 8
_GIVE_UP_S = 300
ADDED, REQUEST_CPU, TOKEN_CPU = "Added time, ms", "CPU a request, ms", "CPU a token, µs"
COMPARED_WITH = {ADDED: [PEER], REQUEST_CPU: [PEER], TOKEN_CPU: [PEER, BARE]}

Figures = dict[str, float]


@dataclass
class Spent:
    """The time of a stretch of work, and each process's CPU time in it."""

    seconds: float = 0.0
    cpu_s: list[float] = field(default_factory=list)


@dataclass
class Bench:
    """The measures of one running system. `scale` multiplies the length of each."""

    system: System
    engine_urls: list[str]
    model: str
    scale: float

    async def run(self, measures: list[str]) -> Figures:
        figures: Figures = {}
        async with asyncio.timeout(_GIVE_UP_S * max(self.scale, 1)):
            await self._flood(_CONNECTIONS, self._scaled(WARM_UP_REQUESTS), 1)
            for measure in measures:
                figures |= await getattr(self, measure)()
        return figures

    async def lone(self) -> Figures:
        rng, through_s, direct_s = random.Random(0), list[float](), list[float]()
        async with (
            connections(self.system.urls, self.model, 1) as [through],
            connections(self.engine_urls, self.model, 1) as [direct],
        ):
            for _ in range(self._scaled(LONE_REQUESTS)):
                for connection, times_s in ((through, through_s), (direct, direct_s)):
                    await asyncio.sleep(rng.uniform(0, LONGEST_PAUSE_S))
                    times_s.append((await connection.chat(1)).seconds)
        return {
            "Lone request, ms": 1e3 * median(through_s),
            ADDED: 1e3 * (median(through_s) - median(direct_s)),
        }

    async def requests(self) -> Figures:
        count, started_s = self._scaled(PACED_REQUESTS), time.monotonic()
        numbers = iter(range(count))

        async def send(connection: Connection) -> None:
            for number in numbers:
                await asyncio.sleep(started_s + number / REQUESTS_PER_S - time.monotonic())
                await connection.chat(1)

        async with connections(self.system.urls, self.model, _CONNECTIONS) as opened:
            with self._spending() as spent:
                await asyncio.gather(*map(send, opened))
        return {REQUEST_CPU: 1e3 * sum(spent.cpu_s) / count}

    async def tokens(self) -> Figures:
        async with connections(self.system.urls, self.model, STREAMS) as opened:
            with self._spending() as spent:
                answers = await asyncio.gather(*(each.chat(self._scaled(STREAM_TOKENS)) for each in opened))
        tokens, reads = sum(each.tokens for each in answers), sum(each.reads for each in answers)
        return {TOKEN_CPU: 1e6 * sum(spent.cpu_s) / tokens, "Tokens a read": tokens / reads}

    async def idle(self) -> Figures:
        await asyncio.sleep(SETTLE_S)
        with self._spending() as spent:
            await asyncio.sleep(IDLE_S * self.scale)
        return {"Idle CPU, % of a core": 100 * sum(spent.cpu_s) / spent.seconds}

    async def peak(self) -> Figures:
        figures: Figures = {}
        for unit, clients, requests, tokens in (
            ("requests", PEAK_CONNECTIONS, self._scaled(PEAK_REQUESTS), 1),
            ("tokens", PEAK_STREAMS, PEAK_STREAMS, self._scaled(PEAK_STREAM_TOKENS)),
        ):
            answers, spent = await self._flood(clients, requests, tokens)
            figures[f"Peak {unit} a second"] = len(answers) * tokens / spent.seconds
            if spent.cpu_s:
                figures[f"Peak {unit} a CPU second of the front"] = len(answers) * tokens / spent.cpu_s[0]
            figures[f"Peak {unit}, % not answered"] = 100 * (1 - len(answers) / requests)
        return figures

    async def _flood(self, clients: int, requests: int, tokens: int) -> tuple[list[Answer], Spent]:
        """Each client sends its next request as soon as its last one ends."""
        answers, left = list[Answer](), iter(range(requests))

        async def send(connection: Connection) -> None:
            for _ in left:
                with suppress(NotAnswered):
                    answers.append(await connection.chat(tokens))

        async with connections(self.system.urls, self.model, clients) as opened:
            with self._spending() as spent:
                await asyncio.gather(*map(send, opened))
        return answers, spent

    @contextmanager
    def _spending(self) -> Iterator[Spent]:
        started_s, before_s = time.perf_counter(), self.system.cpu_s()
        yield (spent := Spent())
        spent.seconds = time.perf_counter() - started_s
        spent.cpu_s = [after - before for after, before in zip(self.system.cpu_s(), before_s, strict=True)]

    def _scaled(self, count: int) -> int:
        return max(round(count * self.scale), 1)


def measure_rounds(
    names: list[str], measures: list[str], rounds: int, scale: float
) -> dict[str, list[Figures]]:
    scenario, cores = load_scenario(SCENARIO), sorted(os.sched_getaffinity(0))
    own_core, other_cores = cores[-1:], cores[:-1] or cores
    results = defaultdict(list)
    os.sched_setaffinity(0, other_cores)  # A process keeps the cores that its parent had when it started.
    with (
        tempfile.TemporaryDirectory() as folder,
        Cell(folder) as host,
        emulated_vllms(host, scenario.cell.nodes, SCENARIO, "--tick-s=0") as engine_urls,
    ):
        for name in names * rounds:
            os.sched_setaffinity(0, own_core)
            with Cell(folder, SCENARIO, "tp-mppo") as cell, SYSTEMS[name](cell, engine_urls) as system:
                os.sched_setaffinity(0, other_cores)
                print(f"Measuring {name}, whose processes are {system.pids}.", file=sys.stderr)
                bench = Bench(system, engine_urls, scenario.model.name, scale)
                results[name].append(uvloop.run(bench.run(measures)))
    return results


def print_table(results: dict[str, list[Figures]]) -> None:
    print("Emulated engines. Each cell is the median of the rounds, with their range.\n")
    print(f"| | {' | '.join(results)} |\n|{'---|' * (len(results) + 1)}")
    for row in max((rounds[0] for rounds in results.values()), key=len):
        values = {name: [each[row] for each in rounds if row in each] for name, rounds in results.items()}
        print(f"| {row} | {' | '.join(map(_median_and_range, values.values()))} |")
        for base in filter(values.get, COMPARED_WITH.get(row, ())):
            ratios = {name: median(each) / median(values[base]) for name, each in values.items()}
            cells = ["" if name == "direct" else f"**{ratio:.2f}**" for name, ratio in ratios.items()]
            print(f"| over {base}'s | {' | '.join(cells)} |")


def _median_and_range(values: list[float]) -> str:
    def text(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.2f}"

    if not values:
        return ""
    spread = f" ({text(min(values))} to {text(max(values))})" if min(values) < max(values) else ""
    return text(median(values)) + spread


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=SYSTEMS, default=list(SYSTEMS), help="these systems")
    parser.add_argument("--measure", nargs="+", choices=MEASURES, default=MEASURES, help="these measures")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the length of each measure")
    parser.add_argument("--quick", action="store_true", help=f"one round, at a scale of {QUICK_SCALE}")
    options = parser.parse_args()
    rounds, scale = (1, QUICK_SCALE) if options.quick else (options.rounds, options.scale)
    tune_gc()
    print_table(measure_rounds(options.only, options.measure, rounds, scale))


if __name__ == "__main__":
    main()
