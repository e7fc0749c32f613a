"""The Compose testbed on a real Docker engine. The tests share one testbed, and the last two stop it."""

import re
import shutil
import subprocess

import pytest
import yaml

from harness.cell import Cell, wait_until
from tests.deploy.compose import ROOT, Compose, require_docker
from tests.deploy.dashboard import QUERIES

pytestmark = pytest.mark.docker

NODES = ["node-1", "node-2", "node-3"]
PUBLISHED = ["controller", *NODES, "prometheus"]
GOOD = 'sum(tpmppo_requests_total{outcome="good"})'


class Running:
    def __init__(self, host):
        ports = {name: host.free_port() for name in PUBLISHED}
        self.urls = {name: f"http://127.0.0.1:{port}" for name, port in ports.items()}
        self.client = host.client
        self.compose = Compose(**{f"{name.upper().replace('-', '_')}_PORT": ports[name] for name in ports})

    def get(self, service, path, **query):
        return self.client.get(self.urls[service] + path, params=query).raise_for_status()

    def values(self, query):
        series = self.get("prometheus", "/api/v1/query", query=query).json()["data"]["result"]
        return [float(each["value"][1]) for each in series if each["value"][1] != "NaN"]

    def see_goodput_rise(self):
        (before,) = wait_until(lambda: self.values(GOOD), what="a first scrape")
        wait_until(lambda: sum(self.values(GOOD)) >= before + 20, what="goodput to rise")


@pytest.fixture(scope="module")
def testbed(tmp_path_factory):
    require_docker("info")
    with Cell(tmp_path_factory.mktemp("host")) as host:
        running = Running(host)
        try:
            running.compose("up", "--build", "--wait", *PUBLISHED, "load")
            wait_until(lambda: running.client.get(running.urls["prometheus"] + "/-/ready").is_success)
            yield running
        finally:
            print(running.compose("logs", "--tail", "30"))
            running.compose("down", "--volumes")


def test_goodput_rises_in_prometheus(testbed):
    testbed.see_goodput_rise()
    for node in NODES:
        wait_until(lambda node=node: testbed.values(f'up{{node="{node}"}}') == [1], what=f"{node}'s scrape")


def test_a_request_from_the_host_is_served(testbed):
    def served():
        asked = {"user_id": "host", "input_tokens": 16, "max_output_tokens": 16, "slo_s": 30}
        answer = testbed.client.post(testbed.urls["controller"] + "/schedule", json=asked).json()
        if answer["status"] == "rejected":
            return None
        assert answer["node_url"] == testbed.urls[answer["node"]]
        prompt = {"ticket": answer["ticket"], "prompt": "What is goodput?"}
        generated = testbed.client.post(answer["node_url"] + "/generate", json=prompt)
        # On a busy machine the ticket's grace time may pass first.
        return generated.status_code != 410 and generated.raise_for_status().json()

    assert wait_until(served)["output_tokens"] > 0


def test_the_image_has_the_page_but_no_root_and_no_torch(testbed):
    script = "import os, importlib.util as u; print(os.getuid(), u.find_spec('torch'))"
    assert testbed.compose("exec", "-T", "node-1", "python", "-c", script).split() == ["10001", "None"]
    assert "Try a request" in testbed.get("controller", "/").text


def test_serve_runs_from_the_image(testbed):
    script = """
        echo 'version = 2\nprofile = { prefill_s_per_token = 1e-4, step_s = 0.01 }' > /dev/shm/profile.toml
        python /engine.py --model /dev/shm --port 8100 --alone >/dev/null 2>&1 &
        (timeout 100 tpmppo serve http://127.0.0.1:8100 --profile /dev/shm/profile.toml &) | grep -m 1 curl
    """
    engine = "--volume", f"{ROOT}/tests/edge_node/fake_vllm.py:/engine.py:ro"
    output = testbed.compose(
        "run", "--rm", "-T", "--no-deps", *engine, "--entrypoint", "sh", "load", "-c", script
    )
    assert re.search('curl http://localhost:8000/v1/.*"model": "fake"', output)


def test_the_secret_is_made_once_and_never_logged(testbed):
    def secret():
        return testbed.compose("exec", "-T", "controller", "cat", "/var/lib/tpmppo/secret").strip()

    first = secret()
    testbed.compose("run", "--rm", "-T", "secret")
    assert len(first) == 64
    assert secret() == first
    assert first not in testbed.compose("logs")


@pytest.mark.parametrize("query", QUERIES)
def test_each_dashboard_query_returns_data(testbed, query):
    wait_until(lambda: testbed.values(query), what=query)


def test_the_alerts_are_loaded_and_their_metrics_exist(testbed):
    (written,) = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())["groups"]
    (loaded,) = testbed.get("prometheus", "/api/v1/rules").json()["data"]["groups"]
    assert [rule["name"] for rule in loaded["rules"]] == [rule["alert"] for rule in written["rules"]]
    for name in {name for rule in written["rules"] for name in re.findall(r"tpmppo_\w+", rule["expr"])}:
        wait_until(lambda name=name: testbed.values(name), what=name)


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")
@pytest.mark.parametrize("service", ["controller", "node-1"])
def test_promtool_passes_the_metrics(testbed, service):
    subprocess.run(
        ["promtool", "check", "metrics"], input=testbed.get(service, "/metrics").content, check=True
    )


@pytest.mark.parametrize("service", ["controller", "node-1"])
def test_the_manual_lists_every_metric(testbed, service):
    manual = (ROOT / "docs/monitoring.md").read_text()
    names = re.findall(
        r"^# TYPE tpmppo_(?!process_)(\w+)", testbed.get(service, "/metrics").text, re.MULTILINE
    )
    assert names
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_service_goes_on_when_a_node_stops(testbed):
    testbed.compose("stop", "node-2")
    wait_until(lambda: testbed.values('tpmppo_node_state{node="node-2", state="down"}') == [1])
    testbed.see_goodput_rise()
    wait_until(lambda: testbed.values('ALERTS{alertname="NodeDown", node="node-2"}'), what="the alert")


def test_every_service_exits_by_itself(testbed):
    testbed.compose("stop")
    containers = testbed.compose.containers()
    ends = {name: (each["State"]["ExitCode"], each["RestartCount"]) for name, each in containers.items()}
    assert ends == dict.fromkeys(["secret", "load", *PUBLISHED], (0, 0))
