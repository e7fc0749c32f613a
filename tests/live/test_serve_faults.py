"""The faults of docs/reliability.md that apply to `tpmppo serve`, before emulated vLLM servers."""

import json
import signal
import subprocess
import sys

import pytest

from harness.cell import wait_until
from tests.live.test_controller_faults import FAULTY
from tests.live.users import ENDLESS, MEDIUM, SOON_S, QuickCell, completion, raw_post

pytestmark = pytest.mark.live

HANG_S = 30  # A hung engine is given two tries of 3 s, and then some.


class ServedCell(QuickCell):
    def __init__(self, folder):
        super().__init__(folder, "continuous", "tp-mppo")
        self.change_scenario("slot_s", "gpu.prefix_caching = true\nslot_s")
        self.engines, self._ports = {}, {}

    def serve(self, *flags, engines=1):
        self._ports = {f"node-{n + 1}": self.free_port() for n in range(engines)}
        for name in self._ports:
            self.start_engine(name)
        urls = [f"http://127.0.0.1:{port}" for port in self._ports.values()]
        return self.start_serve(urls, "--profile", self.scenario, *flags)

    def start_engine(self, name):
        flags = f"--scenario={self.scenario}", f"--port={self._ports[name]}", "--enable-prompt-tokens-details"
        self.engines[name] = subprocess.Popen([sys.executable, "-m", "harness.emulated_vllm", *flags])

    def kill_engine(self, name):
        self.engines[name].kill()
        self.engines[name].wait()


@pytest.fixture
def cell(tmp_path):
    with ServedCell(tmp_path) as cell:
        try:
            yield cell
        finally:
            for name in cell.engines:
                cell.kill_engine(name)


faults = pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])


@faults
def test_a_request_with_no_token_sent_moves_to_another_engine(cell, fault):
    completing = cell.serve(engines=2).later(cell.complete, MEDIUM)
    cell.engines[lost := cell.working_node()].send_signal(fault)
    assert cell.controller.get("/readyz").is_success
    answer = completing.result(HANG_S)
    assert answer.headers["x-tpmppo-node"] != lost
    assert answer.json()["usage"]["completion_tokens"] == MEDIUM
    cell.wait_for_state(lost, "unready")
    cell.settle(good=1)


@faults
def test_a_stream_whose_engine_is_lost_ends_with_an_error_event(cell, fault):
    with cell.serve().stream(ENDLESS) as answer:
        lines = answer.iter_lines()
        next(lines)
        cell.engines["node-1"].send_signal(fault)
        last = [line for line in lines if line][-1]
    assert json.loads(last.removeprefix("data: "))["error"]["code"] == "engine_failed"
    cell.wait_for_state("node-1", "unready")
    assert cell.complete().status_code == 503
    cell.settle(failed=1, rejected=1)


def test_a_restarted_engine_rejoins_and_its_prefixes_are_forgotten(cell):
    def node_of(prompt):
        return cell.complete(prompt=prompt).headers["x-tpmppo-node"]

    prompt = list(range(2000))
    with cell.serve(engines=2).stream(ENDLESS):
        assert node_of(prompt) == "node-2"
    cell.settle(good=1, cancelled=1)
    assert node_of(prompt) == "node-2"
    cell.kill_engine("node-2")
    cell.wait_for_state("node-2", "unready")
    cell.start_engine("node-2")
    cell.wait_for_state("node-2", "idle", timeout_s=60)
    assert node_of(prompt) == "node-1"
    cell.settle(good=3, cancelled=1)


def test_a_client_that_leaves_or_stops_reading_is_cancelled_and_its_work_aborted(cell):
    cell.change_scenario("step_s = 0.01", "step_s = 0.001")
    url = cell.serve().url + "/v1/completions"
    with raw_post(url, completion(ENDLESS)):
        cell.working_node()
    cell.settle(cancelled=1)
    with raw_post(url, completion(ENDLESS) | {"stream": True}):
        cell.settle(cancelled=2)
    wait_until(lambda: not cell.controller.metrics()("tpmppo_engine_kv_used_tokens", node="node-1"), SOON_S)


def test_it_drains_on_sigterm_and_starts_afresh_after_a_kill(cell):
    cell.serve().controller.restart()
    cell.wait_for_state("node-1", "idle")
    with cell.stream(2 * MEDIUM) as answer:
        lines = answer.iter_lines()
        next(lines)
        cell.controller.signal(signal.SIGTERM)
        wait_until(lambda: cell.controller.get("/readyz").status_code == 503, SOON_S)
        assert cell.complete().status_code == 503
        assert [line for line in lines if line][-1] == "data: [DONE]"
    assert cell.controller.exit_status() == 0
    assert "Traceback" not in cell.controller.log


@pytest.mark.parametrize(("name", "cause"), [("Throws", "error"), ("Spins", "takeover")])
def test_deadline_stands_in_for_a_faulty_scheduler(cell, tmp_path, name, cause):
    (tmp_path / "faulty.py").write_text(FAULTY)
    cell.serve("--scheduler", f"{tmp_path}/faulty.py:{name}")
    assert [cell.complete().status_code for _ in range(4)] == [200] * 4
    assert cell.controller.metrics()("tpmppo_scheduler_fallbacks_total", cause=cause) >= 1
    cell.settle(good=4)
