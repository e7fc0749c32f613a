"""Each limit, against a controller with a cap on its memory and clients with a timeout."""

import gzip
import resource
import selectors
import sys
from contextlib import ExitStack

import psutil
import pytest

from controller.scheduling.dry_run import MAX_PLANS_AT_ONCE
from controller.state.requests import MAX_WAITING, MAX_WAITING_PER_USER
from harness.cell import wait_until
from tests.live.users import completion, raw_post
from tpmppo.protocol.base import (
    MAX_BODY_BYTES,
    MAX_JSON_PARTS,
    MAX_PLAN_REQUESTS,
    MAX_PROMPT_CHARACTERS,
    MAX_PROMPT_TOKENS,
)
from tpmppo.service.gate import MAX_HELD_BYTES

pytestmark = [pytest.mark.live, pytest.mark.skipif(sys.platform != "linux", reason="It needs prlimit")]

SPARE_BYTES = 768 * 2**20
TIMEOUT_S = 20
ASKED = {"user_id": "u", "input_tokens": 4, "max_output_tokens": 4, "slo_s": 900}
WAITS_FOR_A_FILE = """
import pathlib, time
import tpmppo

class Slow:
    def decide(self, snapshot):
        here = pathlib.Path(__file__)
        here.with_name("deciding").touch()
        while not here.with_name("go").exists():
            # A thread that frees the interpreter's lock every millisecond would starve all others of it.
            until_s = time.monotonic() + 0.2
            while time.monotonic() < until_s:
                pass
        return [tpmppo.REJECT] * len(snapshot.requests)
"""


def capped(cell, *, endless_slot=False, flags=()):
    if endless_slot:
        cell.keep_requests_waiting()
    pid = cell.start(controller_flags=flags).controller.pid
    most_bytes = psutil.Process(pid).memory_info().data + SPARE_BYTES
    resource.prlimit(pid, resource.RLIMIT_DATA, (most_bytes, most_bytes))
    cell.client.timeout = TIMEOUT_S
    return cell


def waiting(cell):
    return cell.controller.metrics()("tpmppo_waiting_requests")


def test_a_body_past_a_limit_is_refused_with_that_limit(cell):
    capped(cell)
    for path, body, status, named in (
        ("/schedule", b" " * (MAX_BODY_BYTES + 1), 413, "16 MiB"),
        ("/schedule", b"[" * MAX_BODY_BYTES, 422, "nest"),
        ("/plan", b"[" + b"{}," * (MAX_BODY_BYTES // 3 - 1) + b"0]", 413, "keys and values"),
        ("/v1/completions", completion(4) | {"x": [0.5] * MAX_JSON_PARTS}, 413, "keys and values"),
        ("/tokenize", {"prompt": "," * (MAX_PROMPT_CHARACTERS + 1)}, 422, f"{MAX_PROMPT_CHARACTERS}"),
        ("/v1/completions", {"prompt": [999] * (MAX_PROMPT_TOKENS + 1)}, 400, f"{MAX_PROMPT_TOKENS}"),
        ("/v1/completions", {"prompt": [999] * MAX_PROMPT_TOKENS}, 400, "context_length_exceeded"),
        ("/v1/chat/completions", {"messages": [0] * MAX_PROMPT_TOKENS}, 400, "messages"),
        ("/v1/chat/completions", {"messages": [{}], "tools": [0] * MAX_PROMPT_TOKENS}, 400, "tools"),
        ("/tokenize", {"messages": [{"content": "x" * 5_000_000}]}, 422, f"{MAX_PROMPT_CHARACTERS}"),
        ("/v1/messages", {"messages": [0] * MAX_PROMPT_TOKENS}, 400, "messages"),
        ("/v1/responses", {"input": "x" * (MAX_PROMPT_CHARACTERS + 1)}, 400, f"{MAX_PROMPT_CHARACTERS}"),
        ("/v1/completions", {"prompt": ["x"] * 100_000}, 400, "at most 256"),
        ("/v1/completions", {"prompt": "x", "n": 10**9}, 400, "at most 256"),
        # In UTF-16 this character holds the byte of a quote, behind which the brackets could hide.
        ("/v1/completions", ('["∀",' + "[" * 1000).encode("utf-16"), 400, "nest"),
        ("/tokenize", {"messages": [0] * MAX_PROMPT_TOKENS}, 422, "messages"),
        ("/plan", {"requests": [], "idle_nodes": [0] * MAX_PROMPT_TOKENS}, 422, "idle_nodes"),
        ("/schedule", ASKED | {"channels": dict.fromkeys(range(50_000), 0)}, 422, "channels"),
        ("/plan", {"requests": [ASKED | {"session": "s", "input_tokens": 10**6}] * 11}, 422, "session"),
        ("/plan", {"requests": [ASKED] * (MAX_PLAN_REQUESTS + 1)}, 422, f"{MAX_PLAN_REQUESTS}"),
    ):
        answer = cell.post(path, body)
        assert (answer.status_code, named in answer.text) == (status, True), answer.text
    bomb = gzip.compress(b" " * 2**26) * (2 * SPARE_BYTES // 2**26)
    for path in ("/schedule", "/v1/completions", "/v1/responses", "/v1/messages"):
        headers = {"content-type": "application/json", "content-encoding": "gzip"}
        assert "compressed" in cell.client.post(cell.url + path, content=bomb, headers=headers).text
    assert cell.post("/plan", {"requests": [ASKED] * MAX_PLAN_REQUESTS}).is_success
    assert cell.ask().is_success
    cell.settle(good=1)


@pytest.mark.parametrize("bulk", ["x" * 15_000_000, [{}] * 190_000], ids=["text", "objects"])
def test_large_bodies_are_held_only_up_to_a_total_and_leave_room_for_small_ones(cell, bulk):
    capped(cell, endless_slot=True)
    body, held = completion(4) | {"metadata": bulk}, 0
    with ExitStack() as clients, selectors.DefaultSelector() as answered:
        while held <= MAX_HELD_BYTES // 12_000_000:
            client = clients.enter_context(raw_post(f"{cell.url}/v1/completions", body))
            answered.register(client, selectors.EVENT_READ)
            wait_until(lambda held=held: answered.select(0) or waiting(cell) > held, TIMEOUT_S)
            if answered.select(0):
                break
            held += 1
        assert held > 1
        assert b" 429 " in client.recv(20)
        clients.enter_context(raw_post(f"{cell.url}/schedule", ASKED))
        wait_until(lambda: waiting(cell) == held + 1, TIMEOUT_S)
    cell.settle(cancelled=held + 1, rejected=1)
    assert cell.controller.metrics()("tpmppo_gate_refusals_total", code="overloaded") == 1


def test_waiting_requests_are_limited_for_one_user_and_for_all(cell):
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    capped(cell, endless_slot=True)
    with ExitStack() as clients:
        for user, total in enumerate((MAX_WAITING_PER_USER, MAX_WAITING)):
            for _ in range(total - int(waiting(cell))):
                clients.enter_context(raw_post(f"{cell.url}/schedule", ASKED | {"user_id": f"u{user}"}))
            wait_until(lambda total=total: waiting(cell) == total)
            if not user:
                assert "This user already has" in cell.schedule(user_id="u0").json()["detail"]
        refused = cell.complete()
        assert (refused.status_code, refused.headers["x-tpmppo-reason"]) == (429, "overloaded")
    cell.settle(cancelled=MAX_WAITING, rejected=2)


def test_while_a_decision_takes_long_the_probes_answer_and_plans_are_limited(cell, tmp_path):
    (tmp_path / "slow.py").write_text(WAITS_FOR_A_FILE)
    capped(cell, flags=["--scheduler", f"{tmp_path}/slow.py:Slow"])
    plan = {"requests": [ASKED]}
    with ExitStack() as clients, selectors.DefaultSelector() as answered:
        for _ in range(MAX_PLANS_AT_ONCE + 1):
            answered.register(clients.enter_context(raw_post(f"{cell.url}/plan", plan)), selectors.EVENT_READ)
        wait_until((tmp_path / "deciding").exists)
        [(first, _)] = answered.select(TIMEOUT_S)
        assert b" 429 " in first.fileobj.recv(20)
        assert all(cell.controller.get(path).is_success for path in ("/healthz", "/readyz", "/metrics"))
        assert len(answered.select(0)) == 1
        (tmp_path / "go").touch()
        wait_until(lambda: len(answered.select(0)) == MAX_PLANS_AT_ONCE + 1)
    assert cell.post("/plan", plan).is_success
