import shutil
import subprocess
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from kubernetes_validate.utils import latest_version

CELL = Path(__file__).parents[2] / "deploy/kubernetes/cell-a"

pytestmark = pytest.mark.skipif(not shutil.which("kubectl"), reason="kubectl renders the manifests")


@pytest.fixture(scope="module")
def rendered():
    text = subprocess.check_output(["kubectl", "kustomize", CELL], text=True)
    resources = yaml.safe_load_all(text)
    return {"Probes" if r["metadata"]["name"].startswith("probes") else r["kind"]: r for r in resources}


def test_the_manifests_match_the_schemas(rendered):
    assert rendered.keys() == {"ConfigMap", "Service", "Deployment", "DaemonSet", "Probes"}
    for resource in rendered.values():
        kubernetes_validate.validate(resource, latest_version(), strict=True)


def test_a_misspelt_field_would_be_caught(rendered):
    service = rendered["Service"] | {"spec": {"prots": []}}
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(service, latest_version(), strict=True)


def test_nodes_can_reach_a_controller_that_has_no_node_yet(rendered):
    pod = rendered["Deployment"]["spec"]["template"]
    assert rendered["Service"]["spec"]["selector"].items() <= pod["metadata"]["labels"].items()
    assert pod["spec"]["containers"][0]["readinessProbe"]["httpGet"]["path"] == "/healthz"


@pytest.mark.parametrize("kind", ["Deployment", "DaemonSet"])
def test_each_pod_has_its_cells_hosts_settings_and_secret(rendered, kind):
    pod = rendered[kind]["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    variables = {variable["name"]: variable for variable in container["env"]}
    assert pod["nodeSelector"]["tpmppo/cell"] == rendered[kind]["metadata"]["namespace"]
    assert container["envFrom"][0]["configMapRef"]["name"] == rendered["ConfigMap"]["metadata"]["name"]
    assert variables["TPMPPO_SECRET"]["valueFrom"] == {"secretKeyRef": {"name": "tpmppo", "key": "secret"}}


def test_vllms_liveness_probe_is_the_mounted_script(rendered):
    pod = rendered["DaemonSet"]["spec"]["template"]["spec"]
    (vllm,), volumes = pod["initContainers"], {volume["name"]: volume for volume in pod["volumes"]}
    folder, _, name = vllm["livenessProbe"]["exec"]["command"][1].rpartition("/")
    (mount,) = (mount for mount in vllm["volumeMounts"] if mount["mountPath"] == folder)
    assert volumes[mount["name"]]["configMap"]["name"] == rendered["Probes"]["metadata"]["name"]
    assert name in rendered["Probes"]["data"]


def test_the_controller_mounts_the_config_as_a_folder_so_that_it_is_updated(rendered):
    pod = rendered["Deployment"]["spec"]["template"]["spec"]
    [mount], [volume] = pod["containers"][0]["volumeMounts"], pod["volumes"]
    assert (mount["name"], "subPath" in mount, volume["configMap"]["optional"]) == (
        volume["name"],
        False,
        True,
    )
