import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from harness.cell import wait_until
from tests.edge_node import fake_vllm

pytestmark = pytest.mark.live


@contextmanager
def engine_process(cell):
    port = cell.free_port()
    command = [sys.executable, fake_vllm.__file__, "--model", cell.folder, "--port", str(port), "--alone"]
    with subprocess.Popen(command) as engine:
        try:
            yield engine, f"http://127.0.0.1:{port}"
        finally:
            engine.kill()


def test_a_hung_engine_delays_neither_the_other_nodes_nor_the_probes(cell):
    with engine_process(cell) as (engine, url):
        cell.start().start_node("node-2", "--engine", "vllm", "--engine-url", url, "--profile", cell.scenario)
        cell.wait_ready()
        engine.send_signal(signal.SIGSTOP)
        stuck = cell.later(cell.ask, node="node-2")
        wait_until(lambda: cell.node_infos()["node-2"]["kv_reserved_tokens"])
        assert cell.ask(node="node-1").is_success
        assert cell.client.post(f"{cell.url}/tokenize", json={"prompt": "hi"}).is_success
        assert cell.controller.get("/readyz").is_success
        assert cell.nodes["node-2"].get("/healthz").is_success
        assert not stuck.done()

        assert stuck.result(60).json()["code"] == "engine_failed"
        cell.wait_for_state("node-2", "unready")
        engine.send_signal(signal.SIGCONT)
        cell.wait_for_state("node-2", "idle", timeout_s=60)
        assert cell.ask(node="node-2").is_success
        cell.settle(good=2, failed=1)
