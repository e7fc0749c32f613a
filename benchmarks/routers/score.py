"""One run of a router benchmark: the load generator's chats, scored over a window of their arrivals."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import aclosing
from itertools import cycle
from typing import NamedTuple

import psutil
import uvloop

from benchmarks.routers.systems import Started
from harness.vllm import engine_metrics
from loadgen.arrivals import Timed, open_loop
from loadgen.chat import ChatClient
from loadgen.progress import LoadProgress
from loadgen.records import UserRecord
from loadgen.requests import Turn
from tpmppo import Outcome
from tpmppo.model.outcome import NO_LIMITS
from tpmppo.model.spec import YARDSTICK
from tpmppo.model.tally import Totals
from tpmppo.service.client import HttpClient

_LOOK_S = 0.1
_CATCHING_UP, _CATCHING_UP_TOKENS = 1.5, 50
_MOST_WRONG_LENGTHS = 0.02  # A prompt that nearly fills the context gets a shorter answer.


class Score(NamedTuple):
    """`totals` and `reasons` are of the scored requests. The rest is over the whole run."""

    totals: Totals
    reasons: dict[str, int]
    prefix_hit_ratio: float
    own_cores: float
    machine_busy: float


class Play(NamedTuple):
    """Turns that arrive from `start_s` to `end_s` are scored. The others keep the load on around them."""

    arrivals: Iterable[Timed[Turn]]
    model: str
    exact_lengths: bool
    start_s: float
    end_s: float
    only_tenant: str | None = None  # If set, only its turns are scored.
    tail_s: float = math.inf  # This long after `end_s`, a real answer is judged by its pace so far.


def score(play: Play, engine_urls: Sequence[str], system: Started | None) -> Score:
    """Play and score one run. With no system, conversations are pinned to the engines round-robin."""

    def counters() -> list[float]:
        engines = [metrics for metrics in map(engine_metrics, engine_urls) if metrics.samples]
        cache = [sum(each(f"vllm:prefix_cache_{n}_total") for each in engines) for n in ("hits", "queries")]
        return [*cache, sum(psutil.Process(system.pid).cpu_times()[:2]) if system else 0, time.monotonic()]

    before, _ = counters(), psutil.cpu_percent()
    progress = uvloop.run(_played(play, [system.url] if system else engine_urls))
    hits, queries, cpu_s, seconds = (now - then for now, then in zip(counters(), before, strict=True))
    busy = psutil.cpu_percent() / 100
    return Score(progress.tally.totals(), progress.reasons, hits / max(queries, 1), cpu_s / seconds, busy)


async def _played(play: Play, urls: Sequence[str]) -> LoadProgress:
    """Play the turns until each scored one has ended, or can no longer be on time."""
    progress, scored, tasks = LoadProgress(), [], []
    async with aclosing(HttpClient()) as client:
        chats = cycle([ChatClient(client, url, play.model, exact_lengths=play.exact_lengths) for url in urls])
        chat_of = defaultdict(chats.__next__)
        due_s = 0.0  # Planned arrival times set the window, so every system is scored on the same turns.

        def noting_times() -> Iterable[Timed[Turn]]:
            nonlocal due_s
            for arrival in play.arrivals:
                due_s = arrival[0]
                yield arrival
            due_s = math.inf

        def send(user_id: str, turn: Turn) -> asyncio.Task[None]:
            record = UserRecord.of(turn, user_id, progress.elapsed_s)
            if play.start_s <= due_s < play.end_s and play.only_tenant in (None, turn.tenant):
                scored.append((turn, record))
            tasks.append(asyncio.create_task(chat_of[user_id].play(turn, record)))
            return tasks[-1]

        tasks.append(sending := asyncio.create_task(open_loop(noting_times(), send)))
        await asyncio.sleep(play.end_s)
        while due_s < play.end_s or any(_is_open(*each, progress.elapsed_s) for each in scored):
            if sending.done():
                sending.result()
            if progress.elapsed_s > play.end_s + play.tail_s:
                break
            await asyncio.sleep(_LOOK_S)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    for turn, record in scored:
        if record.outcome is Outcome.CANCELLED and turn.answer and record.ttft_s is not None:
            record.judge(len(turn.answer), record.ttft_s, record.e2e_s - record.ttft_s)
        elif record.outcome is Outcome.CANCELLED:
            record.outcome = Outcome.LATE
            record.missed = ("tpot",) if (record.ttft_s or math.inf) <= turn.limits.ttft_s else ("ttft",)
        progress.add(record, turn.output_tokens)
    wrong = sum(
        record.output_tokens not in (0, turn.output_tokens) for turn, record in scored if turn.output_tokens
    )
    assert wrong <= _MOST_WRONG_LENGTHS * len(scored), "The systems must do equal work"
    return progress


def _is_open(turn: Turn, record: UserRecord, now_s: float) -> bool:
    if record.outcome is not Outcome.CANCELLED:
        return False
    age_s = now_s - record.arrival_s
    _, ttft_s, tpot_s = YARDSTICK if turn.limits == NO_LIMITS else turn.limits
    if record.ttft_s is None:
        return age_s <= ttft_s + _LOOK_S
    # A real answer's length is not known. One that is far behind its TPOT will not catch up.
    tokens = turn.output_tokens or _CATCHING_UP * len(turn.answer) + _CATCHING_UP_TOKENS
    return record.ttft_s <= ttft_s and age_s <= record.ttft_s + tokens * tpot_s + _LOOK_S
