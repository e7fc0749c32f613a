"""`tpmppo serve` and its host: a stop that cannot wait, few open files, and output that cannot be written."""

import csv
import json
import resource
import signal
import socket
import sys
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from harness.cell import wait_until
from harness.emulated_vllm import emulated_vllms
from tests.live.users import ENDLESS, QuickCell, completion, raw_post

pytestmark = [pytest.mark.live, pytest.mark.skipif(sys.platform != "linux", reason="It needs prlimit")]

HI = {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": ENDLESS // 4}
ASKED = {
    "/v1/chat/completions": HI,
    "/v1/messages": HI,
    "/v1/responses": {"input": "Hi", "max_output_tokens": ENDLESS // 4},
}
HOLDS_THE_LARGEST = f"""
from tpmppo import HOLD

class Holds:
    def decide(self, snapshot):
        print("x" * 2**19)
        return [HOLD if request.max_output_tokens == {ENDLESS} else 0 for request in snapshot.requests]
"""


@pytest.fixture(scope="module")
def engines(tmp_path_factory):
    folder = tmp_path_factory.mktemp("engine")
    with QuickCell(folder, "continuous") as cell, emulated_vllms(cell, 1, cell.scenario) as urls:
        yield urls


@pytest.fixture
def cell(tmp_path):
    (tmp_path / "holds.py").write_text(HOLDS_THE_LARGEST)
    with QuickCell(tmp_path, "continuous", f"{tmp_path}/holds.py:Holds") as cell:
        yield cell


def last_error(answer):
    """Of a stream or of a whole answer, with its API's marks."""
    error = json.loads(answer.text.rpartition("data: ")[2])
    return answer.status_code, error.get("type"), error["error"]["code"]


@pytest.mark.parametrize(
    ("how", "timeout_s", "signals"), [("serve", 0.1, 1), ("serve", 600, 2), ("controller", 0.1, 1)]
)
def test_what_the_drain_cannot_finish_ends_in_its_apis_shape_and_is_recorded(
    cell, engines, tmp_path, how, timeout_s, signals
):
    flags = "--drain-timeout-s", timeout_s, "--trace-out", tmp_path / "trace.csv"
    if how == "serve":
        cell.start_serve(engines, "--profile", cell.scenario, *flags)
    else:
        cell.start(controller_flags=flags)
    kinds = [(path, stream) for path in ASKED for stream in (True, False)]
    running = [cell.later(cell.post, path, ASKED[path] | {"stream": stream}) for path, stream in kinds]
    wait_until(lambda: cell.node_infos()["node-1"]["in_flight"] == len(kinds))
    assert cell.complete().is_success  # So the streams before it have their first tokens.
    waiting = cell.later(cell.complete, ENDLESS)
    wait_until(lambda: cell.controller.metrics()("tpmppo_waiting_requests"))
    with raw_post(f"{cell.url}/v1/completions", completion(4), sent_share=0.5) as uploading:
        cell.controller.signal(signal.SIGTERM)
        if signals == 2:
            wait_until(lambda: cell.controller.get("/readyz").status_code == 503)
            cell.controller.signal(signal.SIGTERM)
        assert b" 503 " in uploading.recv(20)
    assert cell.controller.exit_status() == 0
    assert [last_error(each.result()) for each in (*running, waiting)] == [
        (status, kind, "shutting_down")
        for status, kind in [(200, None), (503, None), (200, "error"), (503, "error"), (200, "error")]
        + [(503, None)] * 2
    ]
    with (tmp_path / "trace.csv").open() as trace:
        assert sorted(row["outcome"] for row in csv.DictReader(trace)) == ["failed"] * 6 + [
            "good",
            "rejected",
        ]
    assert "Traceback" not in cell.controller.log


def test_a_node_that_cannot_finish_its_drain_ends_each_call_with_an_error(cell):
    node = cell.start(node_flags=["--drain-timeout-s", 0.1]).nodes["node-1"]
    calls = [cell.later(cell.post, "/v1/messages", HI | {"stream": True}), cell.later(cell.ask, 5000)]
    wait_until(lambda: node.metrics()("tpmppo_ledger_requests") == 2)
    assert cell.complete().is_success
    node.signal(signal.SIGTERM)
    assert node.exit_status() == 0
    assert last_error(calls[0].result()) == (200, "error", "node_lost")
    assert (calls[1].result().status_code, calls[1].result().json()["code"]) == (503, "shutting_down")
    assert "Traceback" not in node.log


def test_the_open_files_limit_is_raised_and_named_and_hurts_no_stream_or_probe(cell, engines):
    cell.start_serve(engines, "--profile", cell.scenario, prefix=["prlimit", "--nofile=64:200"])
    assert resource.prlimit(cell.controller.pid, resource.RLIMIT_NOFILE) == (200, 200)
    address = "127.0.0.1", urlsplit(cell.url).port
    with cell.stream(5000) as answer, ExitStack() as silent:
        for _ in range(85):
            silent.enter_context(socket.create_connection(address))
        with raw_post(f"{cell.url}/v1/completions", completion(4)) as refused, refused.makefile() as text:
            assert "The limit of 200 open files" in text.read()
        assert cell.controller.get("/readyz").is_success
        for _ in range(300):
            silent.enter_context(socket.create_connection(address))
        wait_until(lambda: cell.complete().is_success)  # The silent ones have been closed.
        assert not any("error" in line for line, _ in zip(answer.iter_lines(), range(800), strict=False))
    assert "ulimit -n" in cell.controller.log
    assert "failed" not in cell.counts()


@pytest.mark.parametrize(
    "shell", ['exec "$@" >/dev/full 2>&1', 'ulimit -f 64; exec "$@"', 'mkfifo "$0"; exec "$@" 1<>"$0" 2>&1']
)
def test_output_that_cannot_be_written_is_dropped_and_counted(cell, engines, tmp_path, shell):
    cell.start_serve(engines, "--profile", cell.scenario, prefix=["sh", "-c", shell, tmp_path / "unread"])
    assert all(cell.complete().is_success for _ in range(8))
    assert cell.controller.metrics()("tpmppo_dropped_log_lines_total") > 0
    cell.controller.signal(signal.SIGTERM)
    assert cell.controller.exit_status() == 0
