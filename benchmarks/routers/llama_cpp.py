"""`tpmppo serve` beside asking the same real llama.cpp servers in turn, by the router benchmark's method.

make bench-llama [ARGS="--seeds 1000"]
"""

import argparse
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import httpx

from benchmarks.routers.chats import CHATS, ENGINES, Bench, compare
from benchmarks.routers.runs import SavedRuns
from benchmarks.routers.systems import OURS, ROOT, System
from harness.llama_cpp import TINY_GGUF, llama_servers

IN_TURN, LOADS = "in turn", (0.7, 3.0)
# By default llama.cpp's four slots share one context, which these chats would overflow without a scheduler.
_FLAGS = "--parallel", "4", "--ctx-size", "8192"


class LlamaBench(Bench):
    """llama.cpp has no `min_tokens`, so each answer's length is set by its cap."""

    # Half the lengths of vLLM's chats, as this engine is slower, and a run needs enough turns.
    chats = replace(CHATS, caps=None, system_tokens=128, message_tokens=32, answer_tokens=16)
    model, engine_flags = Path(TINY_GGUF).name, " ".join(_FLAGS)

    def system(self, name: str, load: float) -> System | None:
        return None if name == IN_TURN else System(name)

    @contextmanager
    def servers(self):
        with llama_servers(*_FLAGS, count=ENGINES) as servers:
            yield [server.url for server in servers]

    def is_idle(self, url: str) -> bool:
        return not any(slot["is_processing"] for slot in httpx.get(f"{url}/slots", trust_env=False).json())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=(0, 1, 2), help="from 1000 for a pilot")
    parser.add_argument("--runs", type=Path, default=ROOT / "runs/llama", help="where runs are saved")
    options = parser.parse_args()
    with ExitStack() as stack:
        bench = LlamaBench(stack, SavedRuns(options.runs, None), shared_cores=False)
        compare(bench, (IN_TURN, OURS), LOADS, options.seeds)


if __name__ == "__main__":
    main()
