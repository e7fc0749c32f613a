"""`tpmppo serve` beside the best peer, on a real model, real questions and answers that end by themselves.

    make bench-real ARGS="vllm mt-bench.jsonl"      # beside vllm-router
    make bench-real ARGS="ollama mt-bench.jsonl"    # beside going direct

The file is MT-Bench's question.jsonl. The engine has its defaults and one thread. Each turn is sampled with
its own seed and has no cap, and every system gets the same questions at the same times.
Capacity is the rate at which the engine alone ends the turns of users who never pause. An answer that
still streams 45 s after the last scored arrival is judged by its pace so far: a few ramble for half an hour.
"""

import argparse
import asyncio
import json
import tempfile
import time
from contextlib import aclosing, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median

from benchmarks.routers.runs import print_table
from benchmarks.routers.score import Play, score
from benchmarks.routers.systems import OURS, VLLM_ROUTER, System, started
from harness.cell import Cell
from harness.engines import model_of, real_engine
from harness.vllm import HTTP
from loadgen.arrivals import closed_loop
from loadgen.chat import ChatClient
from loadgen.questions import RealChats
from loadgen.records import UserRecord
from tpmppo.model.outcome import Limits
from tpmppo.service.client import HttpClient

TTFT_S, THINK_S = 10.0, 30.0
# For each engine and load: the warm-up, and the time in which the scored turns arrive.
WINDOWS_S = {"vllm": {0.7: (30, 200), 3.0: (120, 120)}, "ollama": {0.7: (30, 300), 3.0: (30, 150)}}
TAIL_S, CAPACITY_SEED = 45.0, 1000
TPOT_S = {"vllm": 0.5, "ollama": 0.2}  # On one CPU core, vLLM's step takes 0.15 s and Ollama's 0.035 s.
# For the capacity: the users, the time until their turns have spread out, and the time that is counted.
SATURATION = {"vllm": (16, 120.0, 120.0), "ollama": (2, 30.0, 90.0)}


async def capacity(url, model, chats, users, warm_up_s, counted_s):
    ended_s, tasks = [], []
    async with aclosing(HttpClient()) as client:
        chat, started_s = ChatClient(client, url, model, exact_lengths=False), time.monotonic()

        async def play(user_id, turn):
            await chat.play(turn, UserRecord.of(turn, user_id, 0))
            ended_s.append(time.monotonic() - started_s)

        def send(user_id, turn):
            tasks.append(asyncio.create_task(play(user_id, turn)))
            return tasks[-1]

        with suppress(TimeoutError):
            never_pausing = replace(chats, think_s=0, seed=CAPACITY_SEED).users(users)
            await asyncio.wait_for(closed_loop(never_pausing, send), warm_up_s + counted_s)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    return sum(at_s > warm_up_s for at_s in ended_s) / counted_s


def forecast_errors(log):
    """Of the answered turns: the median relative error of each forecast, and the ratio of the means."""
    lines = [line for line in map(json.loads, log.read_text().splitlines()) if "ttft_s" in line]
    cells = []
    for name in ("output_tokens", "e2e_s"):
        pairs = [(line["forecast"][name], line[name]) for line in lines]
        error = median(abs(forecast / true - 1) for forecast, true in pairs)
        cells.append(f"{error:.0%} ({fmean(p[0] for p in pairs) / fmean(p[1] for p in pairs):.2f})")
    return cells


def run(name, url, model, arrivals, warm_up_s, scored_s):
    """One row of the table."""
    # This returns once the engine has dropped the last run's requests.
    HTTP.post(f"{url}/v1/completions", json={"model": model, "prompt": "Hi", "max_tokens": 1})
    with tempfile.TemporaryDirectory() as folder, Cell(folder) as cell:
        log = Path(folder, "requests.jsonl")
        system = System(name, (f"--request-log={log}",) if name == OURS else ())
        with nullcontext() if name == "direct" else started(system, cell, [url]) as process:
            totals = score(
                Play(arrivals, model, False, warm_up_s, warm_up_s + scored_s, tail_s=TAIL_S), [url], process
            ).totals
        counts = (totals[key] for key in ("requests", "goodput", "late", "rejected", "failed", "good_tokens"))
        return [name, *map(str, counts), *(forecast_errors(log) if name == OURS else ["", ""])]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("engine", choices=SATURATION)
    parser.add_argument("questions", type=Path)
    parser.add_argument("--seed", type=int, default=0, help="from 1001 for a pilot")
    parser.add_argument("--loads", nargs="+", type=float, choices=(0.7, 3.0), default=(0.7, 3.0))
    parser.add_argument("--capacity", type=float, help="turns a second, from an earlier run")
    options = parser.parse_args()
    questions = [json.loads(line)["turns"] for line in options.questions.read_text().splitlines()]
    chats = RealChats(
        Limits(ttft_s=TTFT_S, tpot_s=TPOT_S[options.engine]), THINK_S, questions=questions, seed=options.seed
    )
    with tempfile.TemporaryDirectory() as folder, real_engine(options.engine, folder) as url:
        model = model_of(url)
        rate = options.capacity or asyncio.run(capacity(url, model, chats, *SATURATION[options.engine]))
        print(f"Capacity: {rate:.3f} turns a second.", flush=True)
        rows = []
        for load in options.loads:
            for name in (OURS, VLLM_ROUTER if options.engine == "vllm" else "direct"):
                rows.append(
                    [
                        f"{load:g}×",
                        *run(name, url, model, chats.at_rate(load * rate), *WINDOWS_S[options.engine][load]),
                    ]
                )
                print(*rows[-1], flush=True)
    counts = ["Turns", "On time", "Late", "Rejected", "Failed", "Good tokens"]
    print_table(["Load", "System", *counts, "Error in length", "Error in time"], rows)


if __name__ == "__main__":
    main()
