"""`tpmppo serve` on real vLLM's caches: how well it predicts, and how seldom an engine preempts.

    python -m benchmarks.fidelity.vllm_cache

Two vLLM servers on the CPU have all cores but one. They cache prefixes, and as by default do not state an
answer's cached tokens. Streaming chats with no cap arrive for 60 s, after 10 s that are not scored.

Prediction. A conversation's first message misses the cache, and its later turns hit it. The error is the
mean of the nodes' `tpmppo_prediction_error_ratio`, read each second. It is that of a request's time on the
engine, for its true length, by the model as it was corrected before that request was seen.

Preemption. Each cache has 4,096 tokens, two contexts' worth, and more chats come than fit. The engines' own
count of preemptions is taken over the requests that they answered, in the whole run. For comparison, the
same chats go straight to the engines.
"""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import fmean

from benchmarks.routers.runs import print_table
from benchmarks.routers.score import Play, score
from benchmarks.routers.systems import Started
from harness.cell import Cell
from harness.vllm import TINY_LLAMA, engine_metrics, running
from loadgen.conversations import Conversations
from tpmppo.model.outcome import Limits

LIMITS = Limits(ttft_s=10.0, tpot_s=1.0)
MIXED = Conversations(
    system_tokens=128, turns=3, message_tokens=192, answer_tokens=32, caps="open", limits=LIMITS
)
LONG_ANSWERS = Conversations(
    system_tokens=0, turns=2, message_tokens=64, answer_tokens=160, caps="open", limits=LIMITS
)
MIXED_TURNS_PER_S, LONG_TURNS_PER_S = 5.0, 8.0
WARM_UP_S, SCORED_S = 10.0, 60.0
SMALL_CACHE = "--num-gpu-blocks-override", "33"  # 128 tokens each; vLLM reserves one
COLUMNS = "Chats", "Through", "Requests", "Good", "Rejected", "Failed", "Prefix hits", "Preempted", "Error"


@contextmanager
def engines(*flags: str) -> Iterator[list[str]]:
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[:-1] or cores)  # A process keeps the cores that its parent had.
    with running(TINY_LLAMA, "--no-enable-prompt-tokens-details", *flags, count=2) as urls:
        os.sched_setaffinity(0, cores[-1:])
        yield urls
    os.sched_setaffinity(0, cores)


@contextmanager
def prediction_errors(cell: Cell) -> Iterator[list[float]]:
    errors, done = list[float](), threading.Event()

    def read() -> None:
        done.wait(WARM_UP_S)
        while not done.wait(1):
            samples = cell.controller.metrics().samples
            errors.extend(s.value for s in samples if s.name == "tpmppo_prediction_error_ratio" and s.value)

    (thread := threading.Thread(target=read)).start()
    try:
        yield errors
    finally:
        done.set()
        thread.join()


def row(
    name: str, chats: Conversations, turns_per_s: float, urls: list[str], *, direct: bool = False
) -> list[str]:
    def counted(metric: str) -> float:
        return sum(engine_metrics(url)(f"vllm:{metric}_total") for url in urls)

    play = Play(chats.at_rate(turns_per_s), TINY_LLAMA, True, WARM_UP_S, WARM_UP_S + SCORED_S)
    with tempfile.TemporaryDirectory() as folder, Cell(folder, scheduler="tp-mppo") as cell:
        system = None if direct else Started(cell.start_serve(urls).url, cell.controller.pid)
        preemptions, answers = counted("num_preemptions"), counted("request_success")
        if direct:
            result, errors = score(play, urls, None), []
        else:
            with prediction_errors(cell) as errors:
                result = score(play, urls, system)
    preempted = (counted("num_preemptions") - preemptions) / (counted("request_success") - answers)
    counts = (str(result.totals[total]) for total in ("requests", "goodput", "rejected", "failed"))
    shares = f"{result.prefix_hit_ratio:.2f}", f"{preempted:.1%}", f"{fmean(errors):.1%}" if errors else ""
    return [name, "nothing" if direct else "`serve`", *counts, *shares]


def main() -> None:
    with engines() as urls:
        rows = [row("Hits and misses", MIXED, MIXED_TURNS_PER_S, urls)]
    with engines(*SMALL_CACHE) as urls:
        rows.append(row("A small cache", LONG_ANSWERS, LONG_TURNS_PER_S, urls))
        rows.append(row("A small cache", LONG_ANSWERS, LONG_TURNS_PER_S, urls, direct=True))
    print_table(COLUMNS, rows)


if __name__ == "__main__":
    main()
