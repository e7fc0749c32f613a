import pytest

from tests.deploy.compose import Compose

pytestmark = pytest.mark.docker


@pytest.mark.parametrize("files", [(), ("docker-compose.gpu.yml",)])
def test_services_are_pinned_checked_and_on_loopback(files):
    services = Compose(*files, PROMETHEUS_IMAGE="", GRAFANA_IMAGE="", VLLM_IMAGE="").services()
    for name, service in services.items():
        assert service["image"] == "tpmppo" or service["image"].partition(":")[2].lstrip("v")[:1].isdigit()
        assert "healthcheck" in service or name in ("secret", "load")
        assert service["restart"] == "unless-stopped" or name == "secret"  # So a reboot brings all back.
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", ()))


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_gpu_file_gives_each_node_its_own_vllm(number):
    services = Compose("docker-compose.gpu.yml", MODEL="meta-llama/Llama-2-7b-hf", HF_TOKEN="t").services()
    node, vllm = services[f"node-{number}"], services[f"vllm-{number}"]
    (device,) = vllm["deploy"]["resources"]["reservations"]["devices"]
    assert node["command"] == ["node", "--engine", "vllm", "--engine-url", f"http://vllm-{number}:8000"]
    assert node["depends_on"].keys() == {"controller", f"vllm-{number}"}
    assert vllm["command"] == [str(number), "3"]
    assert (device["driver"], device["capabilities"]) == ("nvidia", ["gpu"])
    assert {"MODEL": "meta-llama/Llama-2-7b-hf", "HF_TOKEN": "t"}.items() <= vllm["environment"].items()
    assert "models" in {volume["source"] for volume in vllm["volumes"]}
