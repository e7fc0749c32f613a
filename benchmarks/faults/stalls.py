"""How long can one request within the limits delay another's token?

`tpmppo serve` stands before three emulated engines. One of them streams a token every 10 ms, while the
others get the costliest bodies that we know of, one at a time. The figure is the stream's longest gap beyond
those 10 ms. A busy host only adds to it, so each body is sent three times, and the least counts.
"""

import json
import tempfile
import threading
import time
from pathlib import Path

from harness.cell import Cell, wait_until
from harness.emulated_vllm import emulated_vllms
from tpmppo.protocol.base import MAX_JSON_PARTS, MAX_PLAN_REQUESTS, MAX_PROMPT_CHARACTERS, MAX_PROMPT_TOKENS

STEP_S, TRIES, MOST_DELAY_S = 0.01, 3, 0.2
SCENARIO = f"""
version = 1
extends = "chat-h100"
[profile]
prefill_s_per_token = 1e-6
step_s = {STEP_S}
cached_s_per_token = 0
generated_s_per_token = 0
"""
PARTS, TEXT = MAX_JSON_PARTS - 100, "🙂" + "a" * 16_000_000
IDS = [100_000 + number % 1000 for number in range(MAX_PROMPT_TOKENS)]
CHAT, COMPLETION = "/v1/chat/completions", "/v1/completions"
PLANNED = {"user_id": "u", "input_tokens": 5000, "max_output_tokens": 64, "slo_s": 5, "session": "s"}
BODIES = {
    "990,000 empty messages": (CHAT, {"messages": [{}] * 990_000}),
    "the most empty messages": (CHAT, {"messages": [{}] * PARTS}),
    "the same, and invalid": (CHAT, {"messages": [{}] * PARTS, "n": 999}),
    "the same, to count": ("/tokenize", {"messages": [{}] * PARTS}),
    "the most messages with text": (
        CHAT,
        {"messages": [{"role": "user", "content": "a" * 90}] * (PARTS // 7)},
    ),
    "the most tool calls": ("/v1/messages", {"messages": [{"type": "tool_use"}] * (PARTS // 4)}),
    "the most token ids": (COMPLETION, {"prompt": IDS}),
    "the same, as content": (CHAT, {"messages": [{"content": IDS}]}),
    "the most keys": (CHAT, dict.fromkeys(map(str, range(PARTS // 2)), 0)),
    "the most fractions": (COMPLETION, {"prompt": "a", "x": [1e-300] * PARTS}),
    "the same, and a lone surrogate": (COMPLETION, {"prompt": "\ud800", "x": [1e-300] * PARTS}),
    "the longest numbers": (COMPLETION, {"prompt": "a", "x": [10**17] * MAX_PROMPT_TOKENS}),
    "the longest prompt, in emoji": (
        CHAT,
        {"messages": [{"content": "🙂" * (MAX_PROMPT_CHARACTERS // 2)}] * 2},
    ),
    "the longest prompt, to count": ("/tokenize", {"prompt": "a" * MAX_PROMPT_CHARACTERS}),
    "16 MB of escapes": (COMPLETION, {"prompt": "a", "x": "\\" * 8_000_000}),
    "16 MB of tools": (CHAT, {"messages": [{}], "tools": [{"x": TEXT}]}),
    "the most sequences": (COMPLETION, {"prompt": "a", "n": 256}),
    "the largest plan": ("/plan", {"requests": [PLANNED] * MAX_PLAN_REQUESTS}),
}


class Stream(threading.Thread):
    def __init__(self, cell: Cell) -> None:
        super().__init__()
        self._cell, self.longest_gap_s, self.wanted = cell, 0.0, True

    def run(self) -> None:
        body = {"model": "watched", "prompt": "Hi", "max_tokens": 100_000, "stream": True}
        with self._cell.client.stream("POST", self._cell.url + COMPLETION, json=body) as answer:
            last_s = time.monotonic()
            for _ in answer.iter_raw():
                self.longest_gap_s, last_s = (
                    max(self.longest_gap_s, time.monotonic() - last_s),
                    time.monotonic(),
                )
                if not self.wanted:
                    return


def measure(cell: Cell, stream: Stream, path: str, body: dict) -> tuple[float, int]:
    body = body | {"/plan": {}, "/tokenize": {"model": "other"}}.get(
        path, {"model": "other", "max_tokens": 1}
    )
    content = json.dumps(body, separators=(",", ":"), ensure_ascii=False).encode(errors="backslashreplace")
    delays_s = []
    for _ in range(TRIES):
        time.sleep(0.1)
        stream.longest_gap_s = 0.0
        answer = cell.client.post(
            cell.url + path, content=content, headers={"content-type": "application/json"}
        )
        time.sleep(0.1)
        delays_s.append(stream.longest_gap_s - STEP_S)
    assert stream.is_alive()
    return min(delays_s), answer.status_code


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Cell(folder, scheduler="tp-mppo") as cell:
        (scenario := Path(folder, "quick.toml")).write_text(SCENARIO)
        with (
            emulated_vllms(cell, 1, scenario, "--served-model-name=watched", "--tick-s=0") as watched,
            emulated_vllms(cell, 2, scenario, "--served-model-name=other") as others,
        ):
            (stream := Stream(cell.start_serve([*watched, *others], "--profile", scenario))).start()
            wait_until(lambda: stream.longest_gap_s)
            print("Emulated engines.\nbody                             status  delay")
            try:
                for name, case in BODIES.items():
                    delay_s, status = measure(cell, stream, *case)
                    print(
                        f"{name:32} {status:6} {delay_s:6.3f} s{'  too long' * (delay_s > MOST_DELAY_S)}",
                        flush=True,
                    )
            finally:
                stream.wanted = False
                stream.join()


if __name__ == "__main__":
    main()
