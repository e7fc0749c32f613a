"""A light chat tenant beside another's patient flood, on real vLLM with the real model.

    python -m benchmarks.teams.flood

Both are tenants of a config file, with equal weight and priority. The chats have a TTFT of 5 s, and come at
`CHAT_SHARE` of the capacity. The flood has no limit, and comes at five times the capacity. That is the rate
at which the engine alone ends such turns for 16 users who never pause. The flood runs alone, and then beside
the chats.
"""

import argparse
import heapq
import tempfile
import threading
from dataclasses import replace
from pathlib import Path

import uvloop

from benchmarks.routers.real_model import capacity
from benchmarks.routers.score import Play, score
from benchmarks.routers.systems import OURS, System, started
from harness.cell import Cell, wait_until
from harness.vllm import REAL_MODEL, engine_metrics, running
from loadgen.questions import RealChats
from tpmppo.model.outcome import NO_LIMITS, Limits

FLOOD = RealChats(NO_LIMITS, think_s=20, cap=64, seed=1)
CHATS = RealChats(Limits(ttft_s=5), think_s=20, cap=64, seed=2)
FLOOD_LOAD, CHAT_SHARE, USERS = 5, 0.25, 16
WARM_UP_S, SCORED_S = 30.0, 120.0


def turns(chats, tenant, rate):
    return ((at_s, user, turn._replace(tenant=tenant)) for at_s, user, turn in chats.at_rate(rate))


def run(url, folder, *arrivals):
    """The engine's output tokens a second over the scored time, and the chats' totals."""
    wait_until(lambda: not engine_metrics(url)("vllm:num_requests_running"), 300)
    (config := Path(folder, "config.toml")).write_text(
        'version = 1\ntenants = [{name = "flood"}, {name = "chat"}]'
    )
    counts = []
    with Cell(folder) as cell, started(System(OURS, (f"--config={config}",)), cell, [url]) as process:
        for at_s in WARM_UP_S, WARM_UP_S + SCORED_S:
            threading.Timer(
                at_s, lambda: counts.append(engine_metrics(url)("vllm:generation_tokens_total"))
            ).start()
        merged = heapq.merge(*arrivals, key=lambda arrival: arrival[0])
        play = Play(merged, REAL_MODEL, False, WARM_UP_S, WARM_UP_S + SCORED_S, only_tenant="chat", tail_s=10)
        totals = score(play, [url], process).totals
        wait_until(lambda: len(counts) == 2)
    return (counts[1] - counts[0]) / SCORED_S, totals


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--capacity", type=float, help="turns a second, from an earlier run")
    rate = parser.parse_args().capacity
    with running(REAL_MODEL) as [url], tempfile.TemporaryDirectory() as folder:
        rate = rate or uvloop.run(capacity(url, REAL_MODEL, FLOOD, USERS, 15, 45))
        print(f"Capacity: {rate:.2f} turns a second.", flush=True)
        alone, _ = run(url, folder, turns(FLOOD, "flood", FLOOD_LOAD * rate))
        print(f"The flood alone: {alone:.0f} tokens a second.", flush=True)
        flood = turns(replace(FLOOD, seed=3), "flood", FLOOD_LOAD * rate)
        both, chats = run(url, folder, flood, turns(CHATS, "chat", CHAT_SHARE * rate))
    print(f"Together: {both:.0f} tokens a second, or {both / alone:.2f} of that.")
    print("Chats: {goodput} of {requests} on time, {late} late, {rejected} rejected.".format_map(chats))


if __name__ == "__main__":
    main()
