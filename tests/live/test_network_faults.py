import ctypes
import json
import os
import shutil
import subprocess
import threading
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import pytest

from harness.cell import wait_until
from tests.live.users import MEDIUM

pytestmark = pytest.mark.live

CONTROLLER_HOST, NODE_HOST = "10.231.0.1", "10.231.0.2"


@contextmanager
def lossy_proxy(target, fates):
    """Passes heartbeats on, but those with a report meet the next of `fates`."""
    held = []

    class LossyProxy(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            headers = {name: self.headers[name] for name in ("authorization", "content-type")}
            fate = fates.pop(0) if fates and json.loads(body).get("reports") else "delivered"

            def deliver():
                return httpx.post(target + self.path, content=body, headers=headers, trust_env=False)

            if fate == "late":
                held.append(deliver)
            elif fate == "answer lost":
                deliver()
            elif fate == "delivered":
                answer = deliver()
                self.send_response(answer.status_code)
                self.end_headers()
                self.wfile.write(answer.content)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), LossyProxy) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", held
        finally:
            server.shutdown()


def test_a_report_that_is_lost_late_or_repeated_is_counted_once(cell):
    fates = ["lost", "late", "answer lost", "answer lost"]
    with lossy_proxy(cell.start_controller().wait_for().url, fates) as (url, held):
        cell.start_node("node-1", "--controller-url", url)
        assert cell.wait_ready().ask().is_success
        wait_until(lambda: not fates)
        cell.settle(good=1)
        assert held[0]().is_success
        cell.settle(good=1)


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


@pytest.fixture
def far_host():
    """Moves the test into a network namespace of its own, linked only to a second one, which it names."""
    if os.geteuid() != 0 or not shutil.which("ip"):
        pytest.skip("Network namespaces need root and iproute2.")
    near, far = (f"tpmppo-{side}-{os.getpid()}" for side in ("near", "far"))
    setns = ctypes.CDLL(None).setns
    with ExitStack() as stack:
        for host in (near, far):
            ip(f"netns add {host}")
            stack.callback(ip, f"netns delete {host}")
        ip(f"-n {near} link add wire type veth peer name wire netns {far}")
        for host, address in ((near, CONTROLLER_HOST), (far, NODE_HOST)):
            for command in (f"address add {address}/30 dev wire", "link set wire up", "link set lo up"):
                ip(f"-n {host} {command}")
        stack.callback(setns, stack.enter_context(Path("/proc/self/ns/net").open()).fileno(), 0)
        assert setns(stack.enter_context(Path("/run/netns", near).open()).fileno(), 0) == 0
        yield far


def test_a_node_leaves_and_rejoins_as_its_link_is_cut_and_mended(far_host, cell):
    cell.start_controller(host=CONTROLLER_HOST)
    node_flags = "--url", f"http://{NODE_HOST}:8101", "--port", 8101
    cell.start_node("node-1", *node_flags, host=NODE_HOST, prefix=("ip", "netns", "exec", far_host))
    completing = cell.wait_ready().later(cell.complete, MEDIUM)
    cell.working_node()
    ip(f"-n {far_host} link set wire down")
    cell.wait_for_state("node-1", "down")
    assert (completing.result().status_code, completing.result().json()["error"]["code"]) == (
        502,
        "node_lost",
    )
    ip(f"-n {far_host} link set wire up")
    cell.wait_for_state("node-1", "idle", timeout_s=20)
    assert cell.ask().is_success
    cell.settle(good=1, failed=1)
    assert "Set TPMPPO_API_KEY" in cell.controller.log
