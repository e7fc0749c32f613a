"""`tpmppo serve` beside vllm-router and sglang-router: streaming chats on the same real vLLM engines.

make bench-router [ARGS="--loads 1.5 --seeds 0 1 --systems tpmppo sglang-router-tuned --shared-cores"]
"""

import math
import os
import secrets
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from functools import cached_property
from statistics import fmean

from benchmarks.routers.runs import (
    DETAILS,
    TUNED,
    SavedRuns,
    details,
    parser_with_shared_options,
    print_table,
)
from benchmarks.routers.score import Play, Score, score
from benchmarks.routers.systems import OURS, VLLM_ROUTER, System, started
from benchmarks.routers.tuning import tuned
from harness.cell import Cell, wait_until
from harness.vllm import CPU_SETTINGS, START_S, TINY_LLAMA, engine_metrics, running
from loadgen.arrivals import Timed
from loadgen.conversations import Conversations
from loadgen.requests import Turn
from testbed.experiments.intervals import Estimate
from tpmppo.model.outcome import Limits

CHATS = Conversations(
    system_tokens=256,
    turns=4,
    message_tokens=64,
    answer_tokens=32,
    think_s=4.0,
    caps="open",
    limits=Limits(ttft_s=2.0, tpot_s=0.1),
)
LOADS = 0.7, 1.5, 3.0
SCORED_SEEDS, TUNING_SEED = (0, 1, 2, 3, 4), 1000
ENGINES = 2
WARM_UP_S, SCORED_S = 6.0, 15.0
_ON_TIME_AT_CAPACITY = 0.9
_FIRST_RATE, _BISECTIONS = 8.0, 3


class Bench:
    """Runs systems against one set of engines, which start when the first run needs them."""

    chats, model, engine_flags = CHATS, TINY_LLAMA, CPU_SETTINGS["TPMPPO_VLLM_ARGS"]

    def __init__(self, stack: ExitStack, saved: SavedRuns, *, shared_cores: bool) -> None:
        self._stack, self._saved, self._shared_cores = stack, saved, shared_cores

    def run(self, system: System | None, turns_per_s: float, seed: int) -> Score:
        setting = {"rate": round(turns_per_s, 2), "seed": seed, "chats": repr(self.chats)}
        setting |= {"window_s": (WARM_UP_S, SCORED_S), "shared_cores": self._shared_cores}
        setting |= {"engines": (ENGINES, self.engine_flags)}
        return self._saved.score(system, setting, lambda: self._measure(system, turns_per_s, seed))

    @cached_property
    def capacity(self) -> float:
        """The highest rate of turns at which the engines, with no router, answer nine in ten on time."""

        def carries(rate: float) -> bool:
            return self.run(None, rate, TUNING_SEED).totals["goodput_ratio"] >= _ON_TIME_AT_CAPACITY

        low = _FIRST_RATE
        while not carries(low):
            low /= 2
            assert low >= 1, "The engines miss the limits even when nearly idle. Use a quieter machine."
        while carries(2 * low):
            low *= 2
        high = 2 * low
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if carries(middle) else (low, middle)
        return low

    def system(self, name: str, load: float) -> System | None:
        def goodput(system: System, load: float) -> float:
            return self.run(system, load * self.capacity, TUNING_SEED).totals["goodput"]

        if not name.endswith(TUNED):
            return System(name)
        # Concurrent streams by Little's law: capacity × an answer's duration at half the TPOT limit.
        streams = math.ceil(self.capacity * CHATS.answer_tokens * CHATS.limits.tpot_s / 2)
        program = name.removesuffix(TUNED)
        return tuned(program, load, LOADS, goodput, limit=1 if program == VLLM_ROUTER else streams)

    def servers(self) -> AbstractContextManager[list[str]]:
        return running(TINY_LLAMA, count=ENGINES)

    def is_idle(self, url: str) -> bool:
        return not engine_metrics(url)("vllm:num_requests_running")

    def _play(self, arrivals: Iterable[Timed[Turn]], start_s: float, end_s: float) -> Play:
        return Play(arrivals, self.model, self.chats.caps is not None, start_s, end_s)

    def _measure(self, system: System | None, turns_per_s: float, seed: int) -> Score:
        urls = self._engine_urls
        for url in urls:
            wait_until(lambda url=url: self.is_idle(url), START_S)
        # A new salt, so that nothing in the engines' caches matches.
        arrivals = replace(self.chats, seed=seed, salt=secrets.randbits(63)).at_rate(turns_per_s)
        with (
            tempfile.TemporaryDirectory() as folder,
            Cell(folder) as cell,
            started(system, cell, urls) if system else nullcontext() as process,
        ):
            return score(self._play(arrivals, WARM_UP_S, WARM_UP_S + SCORED_S), urls, process)

    @cached_property
    def _engine_urls(self) -> list[str]:
        cores = sorted(os.sched_getaffinity(0))
        # A process keeps the cores that its parent had when it started.
        os.sched_setaffinity(0, cores if self._shared_cores else cores[:-1] or cores)
        urls = self._stack.enter_context(self.servers())
        os.sched_setaffinity(0, cores if self._shared_cores else cores[-1:])
        # An engine's first steps are slow.
        score(self._play(self.chats.at_rate(_FIRST_RATE), 0, WARM_UP_S), urls, None)
        return urls


def per_second(scores: Sequence[Score], total: str) -> Estimate:
    return Estimate.mean([score.totals[total] / SCORED_S for score in scores])


def row(load: float, name: str, scores: Sequence[Score]) -> list[str]:
    each = ", ".join(f"{score.totals['goodput'] / SCORED_S:.1f}" for score in scores)
    goodput, tokens = per_second(scores, "goodput"), per_second(scores, "good_tokens")
    on_time = fmean(score.totals["goodput_ratio"] for score in scores)
    return [f"{load:g}×", name, f"{goodput:.1f}", each, f"{on_time:.3f}", f"{tokens:.0f}", *details(scores)]


def against_the_best_peer(load: float, scores: Mapping[str, Sequence[Score]]) -> list[str]:
    """Ours against the best peer, which is picked on the scored seeds. That can only favour the peers."""
    best = max(sorted(scores.keys() - {OURS}), key=lambda name: per_second(scores[name], "goodput").value)
    if not per_second(scores[best], "goodput").value:
        return [f"{load:g}×", best, *["it has none"] * 2]
    gains = (
        per_second(scores[OURS], n).gain_over(per_second(scores[best], n)) for n in ("goodput", "good_tokens")
    )
    return [f"{load:g}×", best, *(f"{replace(gain, value=1 + gain.value):.2f}" for gain in gains)]


def compare(bench: Bench, names: Sequence[str], loads: Sequence[float], seeds: Sequence[int]) -> None:
    print(f"Capacity: {bench.capacity:.1f} turns a second.", flush=True)
    systems = {load: {name: bench.system(name, load) for name in names} for load in loads}
    scores = {load: {name: [] for name in names} for load in loads}
    for turn, seed in enumerate(seeds):
        for load in loads:
            # The systems take turns in a changing order, so that drift in the host's speed favours none.
            for name in names[:: -1 if turn % 2 else 1]:
                scores[load][name].append(bench.run(systems[load][name], load * bench.capacity, seed))
    print_table(
        ["Load", "System", "Goodput /s", "Each seed", "On time", "Good tokens /s", *DETAILS],
        [row(load, name, scores[load][name]) for load in loads for name in names],
    )
    if OURS in names and len(names) > 1:
        columns = ["Load", "Best peer", "Our goodput over its", "Our good tokens over its"]
        print_table(columns, [against_the_best_peer(load, scores[load]) for load in loads])
    flags = [[f"{load:g}×", f"`{s}`"] for load in loads for s in systems[load].values() if s and s.flags]
    if flags:
        print_table(["Tuned for", "Command"], flags)


def main() -> None:
    parser = parser_with_shared_options(__doc__)
    parser.add_argument("--loads", nargs="+", type=float, choices=LOADS, default=LOADS)
    parser.add_argument("--seeds", nargs="+", type=int, default=SCORED_SEEDS, help="from 1000 for a pilot")
    parser.add_argument("--shared-cores", action="store_true", help="let everything use every core")
    options = parser.parse_args()
    with ExitStack() as stack:
        bench = Bench(stack, SavedRuns(options.runs, options.label), shared_cores=options.shared_cores)
        compare(bench, options.systems, options.loads, options.seeds)


if __name__ == "__main__":
    main()
