import json

import httpx
import pytest

from tpmppo.protocol.base import MAX_BODY_BYTES, MAX_JSON_PARTS, MAX_PLAN_REQUESTS
from tpmppo.protocol.internal import ANNOUNCE_PATH, HEARTBEAT_PATH, RUN_PATH, TOKENIZE_PATH

ASKED = {"user_id": "u", "input_tokens": 256, "max_output_tokens": 64, "slo_s": 5}
CHANNEL = {"uplink_snr_db": 18.5, "downlink_snr_db": 25.0}


def test_a_radio_user_gets_a_ticket_that_its_node_honours_once(cell):
    assigned = cell.post("/schedule", ASKED | {"channels": {"node-2": CHANNEL}}).json()
    assert (assigned["node"], assigned["node_url"]) == ("node-2", cell.nodes["node-2"].url)
    assert (assigned["uplink_share"], assigned["uplink_s"]) == (1, pytest.approx(1.3286e-3, rel=1e-3))
    assert cell.generate(assigned | {"node_url": cell.nodes["node-1"].url}).status_code == 403
    assert cell.generate(assigned).json()["output_tokens"] == 4
    assert cell.generate(assigned).status_code == 409


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"input_tokens": -1}, "input_tokens"),
        ({"input_tokens": "256"}, "input_tokens"),
        ({"input_tokens": 10**30}, "input_tokens"),
        ({"max_output_tokens": 0}, "max_output_tokens"),
        ({"max_output_tokens": True}, "max_output_tokens"),
        ({"slo_s": float("nan")}, "slo_s"),
        ({"slo_s": float("inf")}, "slo_s"),
        ({"ttft_s": 0}, "ttft_s"),
        ({"tpot_s": "0.05"}, "tpot_s"),
        ({"session": ""}, "session"),
        ({"on_miss": "drop"}, "'wait' or 'reject'"),
        ({"priority": 10**7}, "priority"),
        ({"tenant": "x" * 257}, "tenant"),
        ({"tenant": "\ud800"}, "tenant"),
        ({"user_id": ""}, "user_id"),
        ({"channel": {}}, "channel"),
        ({"channels": {"node-9": CHANNEL}}, "'node-9'. Nodes: 'node-1', 'node-2'"),
        ({"channels": {"\ud800": CHANNEL}}, "channels"),
        ({"channels": {"node-1": {"uplink_snr_db": 1}}}, "downlink_snr_db"),
        ({"channels": {"node-1": CHANNEL | {"uplink_snr_db": 1e9}}}, "uplink_snr_db"),
    ],
)
def test_bad_input_is_a_422_that_names_the_field(cell, change, named):
    for path, body in (("/schedule", ASKED | change), ("/plan", {"requests": [ASKED | change]})):
        answer = cell.post(path, body)
        assert answer.status_code == 422
        assert named in answer.json()["detail"]


@pytest.mark.parametrize(
    ("body", "status", "named"),
    [
        (b"", 422, "required"),
        (b"{", 422, "not valid JSON"),
        (b'{"a": "\xff"}', 422, "not valid JSON"),
        (b"[" * 100_000, 422, "nest"),
        (b'{"a": "' + b'[\\"' * 500 + b'"}', 422, "requests"),
        (b"[" + b"[]," * MAX_JSON_PARTS + b"0]", 413, "keys and values"),
        (b" " * (MAX_BODY_BYTES + 1), 413, "16 MiB"),
        ({str(key): 0 for key in range(50_000)}, 422, "too many fields"),
        ({"requests": [ASKED] * (MAX_PLAN_REQUESTS + 1)}, 422, f"at most {MAX_PLAN_REQUESTS}"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_body_past_a_limit_is_refused(cell, body, status, named):
    answer = cell.post("/plan", body)
    assert answer.status_code == status
    assert named in answer.json()["detail"]


def test_a_forgotten_content_type_is_named(cell):
    answer = cell.client.post(
        f"{cell.url}/schedule", content=json.dumps(ASKED), headers={"content-type": "text/plain"}
    )
    assert "Content-Type: application/json" in answer.json()["detail"]


def test_a_plan_keeps_the_order_and_has_no_effect(cell):
    before = cell.counts()
    requests = [
        ASKED | {"waited_s": 6},
        ASKED,
        ASKED | {"input_tokens": 50_000},
        ASKED | {"channels": {"node-1": CHANNEL}},
    ]
    decisions = cell.post("/plan", {"requests": requests, "idle_nodes": ["node-2"]}).json()["decisions"]
    outcomes = [decision.get("node") or decision["reason"] for decision in decisions]
    assert outcomes == ["deadline_cannot_be_met", "node-2", "does_not_fit", "no_idle_node"]
    assert (cell.counts(), set(cell.states().values())) == (before, {"idle"})


def test_the_examples_in_the_openapi_docs_work(cell):
    document = cell.controller.get("/openapi.json").json()
    posts = {path: item["post"] for path, item in document["paths"].items() if "post" in item}
    assert len(posts) == 9
    del posts["/v1/embeddings"]  # It needs a real engine.
    for path, operation in posts.items():
        name = operation["requestBody"]["content"]["application/json"]["schema"]["$ref"].rpartition("/")[2]
        for example in document["components"]["schemas"][name]["examples"]:
            for node in cell.nodes:
                cell.wait_for_state(node, "idle", timeout_s=60)
            assert cell.post(path, example).is_success, path


def test_the_api_key_guards_the_user_routes_and_is_no_secret(cell):
    with httpx.Client(base_url=cell.url, trust_env=False) as stranger:
        for path in (
            "/schedule",
            "/plan",
            "/tokenize",
            "/v1/completions",
            "/v1/chat/completions",
            "/v1/messages",
        ):
            assert stranger.post(path, json={}).status_code == 401
        assert {stranger.get(path).status_code for path in ("/nodes", "/v1/models")} == {401}
        assert {stranger.get(path).status_code for path in ("/", "/metrics", "/readyz", "/docs")} == {200}
    internal = [cell.nodes["node-1"].url + path for path in (ANNOUNCE_PATH, TOKENIZE_PATH, RUN_PATH)]
    for url in (cell.url + HEARTBEAT_PATH, *internal):
        assert cell.client.post(url, json={}).status_code == 401


def test_secrets_and_users_text_reach_no_log_metric_or_page(cell):
    assert cell.complete(prompt="private words", user="private user").is_success
    assert cell.complete(prompt="private words", max_tokens=-1).status_code == 400
    services = cell.controller, *cell.nodes.values()
    shown = "".join(service.log + service.get("/metrics").text for service in services)
    assert not any(text in shown for text in ("private", "the-api-key", cell.secret))


def test_prometheus_finds_the_nodes(cell):
    targets = {group["labels"]["node"]: group["targets"] for group in cell.controller.get("/targets").json()}
    assert targets == {name: [node.url.removeprefix("http://")] for name, node in cell.nodes.items()}
