from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
STOPPING_S = 10  # For the last errors, the last log lines and the exit.


@pytest.mark.parametrize("name", ["controller", "node-1", "node-2", "node-3"])
def test_compose_kills_a_service_only_after_its_drain(name):
    service = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"][name]
    drain_s = service["environment"]["TPMPPO_DRAIN_TIMEOUT_S"]
    assert drain_s + STOPPING_S <= int(service["stop_grace_period"].removesuffix("s"))


@pytest.mark.parametrize("name", ["controller", "nodes"])
def test_kubernetes_kills_a_pod_only_after_its_drain(name):
    workload = next(yaml.safe_load_all((ROOT / f"deploy/kubernetes/base/{name}.yaml").read_text()))
    pod = workload["spec"]["template"]["spec"]
    [drain_s] = (v["value"] for v in pod["containers"][0]["env"] if v["name"] == "TPMPPO_DRAIN_TIMEOUT_S")
    assert int(drain_s) + STOPPING_S <= pod["terminationGracePeriodSeconds"]
