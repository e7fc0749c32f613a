"""`tpmppo serve` beside vllm-router and sglang-router at GPU speed: public traces on emulated engines.

make bench-router-replay ARGS="DATA_FOLDER [--traces azure --loads light --systems tpmppo]"
"""

import hashlib
import logging
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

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
from edge_node.engines.emulated.lengths import length_marker
from harness.cell import Cell
from harness.emulated_vllm import emulated_vllms
from harness.traces import TRAFFIC, Traffic
from loadgen.arrivals import Timed
from loadgen.conversations import trace_turns
from loadgen.requests import Turn
from policy import load_scheduler
from policy.registry import DEFAULT_SCHEDULER, ROUTERS
from testbed.experiments.sizing import ROUTER_LIMITS
from tpmppo import Scenario, Tally, TpmppoError, load_scenario
from tpmppo.files.trace import TraceRow, read_trace
from tpmppo.model.tally import Totals
from tpmppo.simulator.episode import run_users
from tpmppo.simulator.replay import Arrival, as_episode, trace_arrivals

# Each trace is played at three speeds: a light load, near capacity, and overload.
TRACES = {
    "azure": TRAFFIC["streaming"]._replace(speeds=(1, 1.5, 3)),
    "mooncake": TRAFFIC["chat"]._replace(speeds=(0.5, 0.75, 1)),
}
LOADS = "light", "middle", "heavy"
SECONDS = 120.0
# Offsets into the trace, in its own time. Scoring and tuning use parts that do not overlap.
SCORED_FROM_S, TUNING_FROM_S = 0.0, 400.0
_MODEL = "emulated"


def played(system: System, scenario: str, arrivals: Sequence[Arrival], seconds: float) -> Score:
    """Arrivals with open caps, through a system to a built-in scenario's nodes as emulated vLLM servers."""
    flags, nodes = (
        (f"--served-model-name={_MODEL}", "--enable-prompt-tokens-details"),
        load_scenario(scenario),
    )
    play = Play(list(_turns(arrivals, nodes)), _MODEL, False, 0, seconds)
    with (
        tempfile.TemporaryDirectory() as folder,
        Cell(folder) as cell,
        emulated_vllms(cell, nodes.cell.nodes, scenario, *flags) as urls,
        started(system, cell, urls) as process,
    ):
        return score(play, urls, process)


def _turns(arrivals: Sequence[Arrival], scenario: Scenario) -> Iterator[Timed[Turn]]:
    """The arrivals as chat turns. Each prompt ends in a marker that sets the emulated answer's length."""
    for at_s, user_id, turn in trace_turns(arrivals, scenario, "open", seed=0):
        [message], marker = turn.messages, length_marker(turn.output_tokens)
        marked = message | {"content": message["content"][: -len(marker)] + marker}
        yield at_s, user_id, turn._replace(messages=(marked,))


@dataclass
class Replay:
    """`SECONDS` of one trace at a speed, live or in the simulator."""

    traffic: Traffic
    folder: Path
    saved: SavedRuns

    def live(self, system: System, speed: float, from_s: float) -> Score:
        arrivals = self._arrivals(speed, from_s)
        requests = [(at_s, r.input_tokens, r.output_tokens, r.blocks, r.limits) for at_s, r in arrivals]
        setting = {"trace": self.traffic.trace, "speed": float(speed), "from_s": from_s}
        setting |= {"requests": hashlib.sha256(repr(requests).encode()).hexdigest()}
        setting |= {"engines": repr((self._cell.cell.nodes, self._cell.gpu, self._cell.profile))}
        return self.saved.score(
            system, setting, lambda: played(system, self.traffic.scenario, arrivals, SECONDS)
        )

    def simulated(self, name: str, speed: float, from_s: float, limit: int | None = None) -> Totals:
        scenario, users = as_episode(self._cell, self._arrivals(speed, from_s))
        return Tally(run_users(scenario, load_scheduler(name, self._cell, limit=limit), users)).totals()

    def ideal_router(self, speed: float, from_s: float) -> tuple[Totals, int | None]:
        """The simulator's best router, which knows the caches and has an exact limit; and that limit."""
        runs = [
            (self.simulated(name, speed, from_s, limit), limit) for limit in ROUTER_LIMITS for name in ROUTERS
        ]
        return max(runs, key=lambda run: run[0]["goodput"])

    def entrant(self, name: str, speeds: Sequence[float], from_s: float) -> list[tuple[System, Score]]:
        """A system at each speed, tuned first if its name says so."""

        def goodput(system: System, speed: float) -> float:
            return self.live(system, speed, TUNING_FROM_S).totals["goodput"]

        systems = [System(name)] * len(speeds)
        if name.endswith(TUNED):
            program, loads = name.removesuffix(TUNED), self.traffic.speeds
            _, limit = self.ideal_router(loads[-1], TUNING_FROM_S)
            # Start at half the simulator's best limit, since a real router admits more than its limit over
            # time.
            streams = (limit or max(filter(None, ROUTER_LIMITS))) * self._cell.cell.nodes // 2
            guess = 3 if program == VLLM_ROUTER else streams
            systems = [tuned(program, speed, loads, goodput, limit=guess) for speed in speeds]
        return [
            (system, self.live(system, speed, from_s)) for system, speed in zip(systems, speeds, strict=True)
        ]

    def _arrivals(self, speed: float, from_s: float) -> list[Arrival]:
        moved = (row._replace(arrival_s=row.arrival_s - from_s) for row in self._rows)
        rows = [row for row in moved if 0 <= row.arrival_s / speed < SECONDS]
        if not rows:
            sys.exit(f"{self.traffic.trace} has no request after {from_s:g} s. Use the whole trace.")
        return trace_arrivals(rows, self._cell, speed, self.traffic.caps, limits=self.traffic.limits)

    @cached_property
    def _cell(self) -> Scenario:
        return load_scenario(self.traffic.scenario)

    @cached_property
    def _rows(self) -> list[TraceRow]:
        return read_trace(self.folder / self.traffic.trace)


def _shares(totals: Totals) -> list[str]:
    return [str(totals["requests"]), f"{totals['goodput_ratio']:.3f}", f"{totals['good_tokens_ratio']:.3f}"]


def report(
    replay: Replay, speeds: Sequence[float], from_s: float, results: dict[str, list[tuple[System, Score]]]
) -> None:
    rows, leads, flags = [], [], []
    for index, speed in enumerate(speeds):
        at, live = f"{speed:g}", {name: each[index][1] for name, each in results.items()}
        simulated, (ideal, _) = (
            replay.simulated(DEFAULT_SCHEDULER, speed, from_s),
            replay.ideal_router(speed, from_s),
        )
        rows += [[at, name, *_shares(score.totals), *details([score])] for name, score in live.items()]
        for name, totals in (("tpmppo, simulated", simulated), ("An ideal router, simulated", ideal)):
            rows.append([at, name, *_shares(totals), *[""] * len(DETAILS)])
        flags += [[at, f"`{each[index][0]}`"] for each in results.values() if each[index][0].flags]
        shares = {name: score.totals["goodput_ratio"] for name, score in live.items()}
        if (ours := shares.pop(OURS, None)) is not None:
            over_peers = f"{ours - max(shares.values()):+.3f}" if shares else ""
            leads.append([at, over_peers, f"{ours - simulated['goodput_ratio']:+.3f}"])
    print(f"\n{replay.traffic.title}, on emulated engines:")
    print_table(["Speed", "System", "Requests", "On time", "Tokens on time", *DETAILS], rows)
    print_table(["Speed", "Our lead over the best peer", "Over our simulator"], leads)
    print_table(["Tuned for", "Command"], flags)


def main() -> None:
    parser = parser_with_shared_options(__doc__)
    parser.add_argument("folder", type=Path, help="with the traces, named as in docs/files.md")
    parser.add_argument("--traces", nargs="+", choices=TRACES, default=list(TRACES))
    parser.add_argument("--loads", nargs="+", choices=LOADS, default=LOADS)
    parser.add_argument("--pilot", action="store_true", help="play the part of each trace that is for tuning")
    parser.add_argument("--jobs", type=int, default=5, help="runs side by side, each with its own engines")
    options = parser.parse_args()
    saved, from_s = SavedRuns(options.runs, options.label), TUNING_FROM_S if options.pilot else SCORED_FROM_S
    replays = {trace: Replay(TRACES[trace], options.folder, saved) for trace in options.traces}
    speeds = {trace: [TRACES[trace].speeds[LOADS.index(load)] for load in options.loads] for trace in replays}
    logging.disable(logging.WARNING)  # Every replay would repeat the notice of rows left out.
    with ProcessPoolExecutor(options.jobs) as pool:
        jobs = {
            (trace, name): pool.submit(replay.entrant, name, speeds[trace], from_s)
            for name in options.systems
            for trace, replay in replays.items()
        }
    for trace, replay in replays.items():
        report(replay, speeds[trace], from_s, {name: jobs[trace, name].result() for name in options.systems})


if __name__ == "__main__":
    try:
        main()
    except TpmppoError as error:
        sys.exit(f"Error: {error}")
