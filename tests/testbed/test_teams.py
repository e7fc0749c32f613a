"""`serve --config` before two emulated vLLM servers that have one model under two names."""

import json
import re
import signal
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest

from controller.config.file import key_hash
from harness.cell import Cell, run_tpmppo, wait_until
from harness.emulated_vllm import emulated_vllms
from tests.testbed.test_serve import SCENARIO
from tpmppo.files.trace import read_trace
from tpmppo.service.gate import bearer

TENANTS = f"""
[aliases]
chat = ["first", "second"]
[[tenants]]
name = "support"
key_sha256 = "{key_hash(b"support-key")}"
priority = 1
ttft_s = 20
models = ["chat"]
[[tenants]]
name = "night"
key_env = "NIGHT_KEY"
[[tenants]]
name = "trial"
key_sha256 = "{key_hash(b"trial-key")}"
requests_per_minute = 2
"""


class Site(Cell):
    def configure(self, *engines, tenants=TENANTS):
        """Each engine is its name, and any more lines."""
        tables = (
            f'[[engines]]\nname = "{name}"\nurl = "{self.urls[name]}"\n{more}\n' for name, more in engines
        )
        (self.folder / "config.toml").write_text(f"version = 1\n{''.join(tables)}{tenants}")

    def post(self, key, path="/v1/chat/completions", headers=None, **body):
        body = {"model": "chat", "messages": [{"role": "user", "content": "private"}], "max_tokens": 3} | body
        return self.client.post(self.url + path, json=body, headers=bearer(key) | (headers or {}))

    def logged(self, answer):
        def line():
            lines = map(json.loads, (self.folder / "requests.jsonl").read_text().splitlines())
            return next((each for each in lines if each["id"] == answer.headers["x-request-id"]), None)

        return wait_until(line)

    def usage(self, key="operator"):
        return self.client.get(f"{self.url}/usage", headers=bearer(key)).json()["tenants"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    (scenario := tmp_path_factory.mktemp("site") / "quick.toml").write_text(SCENARIO)
    folder = scenario.parent
    with Site(folder, scenario, "tp-mppo", api_key="operator") as site, ExitStack() as stack:
        site.urls = {
            name: stack.enter_context(emulated_vllms(site, 1, scenario, f"--served-model-name={model}"))[0]
            for name, model in (("attic", "first"), ("cellar", "second"))
        }
        site.configure(("attic", ""))
        flags = ["--config", folder / "config.toml", "--request-log", folder / "requests.jsonl"]
        flags += ["--trace-out", folder / "trace.csv", "--profile", scenario]
        yield site.start_serve([], *flags, ready=1, environment={"NIGHT_KEY": "night-key"})


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("path", ["/v1/chat/completions", "/v1/messages", "/v1/responses"])
def test_an_answer_carries_the_alias_that_was_asked_for(site, path, stream):
    answer = site.post("support-key", path, stream=stream, input="Hi", max_output_tokens=3)
    assert set(re.findall(r'"model": ?"(\w+)"', answer.text)) == {"chat"}


def test_a_tenant_sees_and_gets_only_its_own_models(site):
    def listed(key):
        return [
            card["id"]
            for card in site.client.get(f"{site.url}/v1/models", headers=bearer(key)).json()["data"]
        ]

    assert (listed("support-key"), listed("night-key")) == (["chat"], ["first", "chat"])
    asked = ("support-key", "first"), ("support-key", "any"), ("night-key", "first"), ("night-key", "gpt-4")
    assert [site.post(key, model=model).status_code for key, model in asked] == [404, 200, 200, 404]
    assert site.logged(site.post("night-key", model="gpt-4"))["reason"] == "model_not_found"


def test_a_key_decides_whatever_a_request_claims(site):
    line = site.logged(site.post("support-key", headers={"x-tenant": "night", "x-priority": "9"}))
    assert (line["tenant"], line["priority"], line["limits"]) == ("support", 1, {"ttft_s": 20})
    asked = {"user_id": "u", "input_tokens": 4, "max_output_tokens": 4, "tenant": "night", "slo_s": 1e-6}
    site.client.post(f"{site.url}/schedule", json=asked, headers=bearer("support-key"))
    assert (site.usage()["support"]["(none)"]["rejected"], "(none)" in site.usage()["night"]) == (1, False)
    assert [site.post(key).status_code for key in ("wrong", key_hash(b"support-key"))] == [401, 401]


def test_only_the_operator_is_told_where_the_engines_are(site):
    assert site.node_infos()["attic"]["engine_url"] == site.urls["attic"]
    assert f"attic is the engine at {site.urls['attic']}" in site.controller.log
    for path in ("/nodes", "/live/state", "/metrics"):
        assert site.urls["attic"] not in site.client.get(site.url + path, headers=bearer("night-key")).text


def test_a_tenant_cannot_continue_anothers_response(site):
    def respond(key, **fields):
        return site.post(key, "/v1/responses", input="Hi", max_output_tokens=2, **fields)

    earlier = respond("night-key").json()["id"]
    statuses = [
        respond(key, previous_response_id=earlier).status_code for key in ("support-key", "night-key")
    ]
    assert statuses == [404, 200]


def test_a_quota_is_a_429_with_openais_headers(site):
    first, _, third = (site.post("trial-key") for _ in range(3))
    assert (first.status_code, first.headers["x-ratelimit-remaining-requests"]) == (200, "1")
    assert (third.status_code, third.json()["error"]["code"]) == (429, "rate_limit_exceeded")
    assert (0 < int(third.headers["retry-after"]) <= 30, third.headers["x-ratelimit-limit-requests"]) == (
        True,
        "2",
    )
    assert list(site.usage("trial-key")) == ["trial"]
    assert site.usage("trial-key")["trial"]["chat"].items() >= {"good": 2, "rejected": 1}.items()


def test_the_log_says_why_and_survives_rotation(site):
    (log := site.folder / "requests.jsonl").rename(site.folder / "requests.1")
    rejected = site.logged(site.post("night-key", headers={"x-slo-ttft-ms": "0.001"}))
    assert (rejected["outcome"], rejected["reason"]) == ("rejected", "deadline_cannot_be_met")
    assert (rejected["forecast"]["node"], rejected["forecast"]["ttft_s"] > 1e-6) == ("attic", True)
    answered = site.logged(answer := site.post("night-key"))
    assert (answered["version"], answered["node"], answered["model"]) == (1, "attic", "chat")
    assert answered["input_tokens"] + answered["output_tokens"] == answer.json()["usage"]["total_tokens"]
    parts_s = sum(answered[f"{part}_s"] for part in ("wait", "batching", "prefill", "decode", "downlink"))
    assert (parts_s, answered["forecast"]["e2e_s"] > 0) == (pytest.approx(answered["e2e_s"], abs=1e-3), True)
    assert not re.search("private|-key", log.read_text() + (site.folder / "requests.1").read_text())
    first_version = (Path(__file__).parent / "formats" / "request-log-v1.jsonl").read_text().splitlines()
    for line, kept in zip((rejected, answered), map(json.loads, first_version), strict=True):
        assert (kept.keys() - line.keys(), kept["forecast"].keys() - line["forecast"].keys()) == (
            set(),
            set(),
        )


def test_a_stranger_is_no_label_and_is_hashed_in_the_trace(site):
    site.logged(site.post("operator", headers={"x-tenant": "stranger"}))
    tenants = {sample.labels.get("tenant") for sample in site.controller.metrics().samples}
    assert tenants == {None, "support", "night", "trial", "(other)"}
    recorded = {row.tenant for row in read_trace(site.folder / "trace.csv")}
    assert ("night" in recorded, "stranger" in recorded) == (True, False)


def test_a_queue_moves_to_an_engine_that_joins_while_the_first_drains_and_leaves(site):
    body = {
        "model": "chat",
        "messages": [{"role": "user", "content": "Hi"}],
        "max_tokens": 8000,
        "stream": True,
    }
    with site.client.stream("POST", f"{site.url}/v1/chat/completions", json=body) as long:
        site.configure(("attic", "drain = true"), ("cellar", "max_requests = 7"))
        wait_until(lambda: site.states() == {"attic": "draining", "cellar": "idle"})
        assert site.post("night-key").headers["x-tpmppo-node"] == "cellar"
        assert long.read().endswith(b"[DONE]\n\n")
    wait_until(lambda: site.states()["attic"] == "drained")
    site.configure(("attic", ""))
    wait_until(lambda: site.states() == {"attic": "idle"})
    assert [site.post("night-key", model=name).status_code for name in ("chat", "second")] == [200, 404]


def test_a_changed_engine_serves_throughout(site):
    reloads = site.controller.metrics()("tpmppo_config_reloads_total")
    site.configure(("attic", "max_requests = 5"))
    site.controller.signal(signal.SIGHUP)

    def has_changed():
        assert site.post("night-key").headers["x-tpmppo-node"] == "attic"
        return [s.labels for s in site.controller.metrics().samples if s.name == "tpmppo_engine_ready"] == [
            {"node": "attic 1"}
        ]

    wait_until(has_changed)
    assert site.controller.metrics()("tpmppo_config_reloads_total") == reloads + 1


def test_a_file_that_is_cut_short_changes_nothing_and_a_revoked_key_stops(site):
    (site.folder / "config.toml").write_text("version = 1\n")
    wait_until(lambda: site.controller.metrics()("tpmppo_config_error", cause="invalid"))
    assert "There is no engine" in site.controller.get("/live/state").json()["config_problem"]
    assert ("There is no engine" in site.controller.log, site.post("night-key").status_code) == (True, 200)
    site.configure(("attic", ""), tenants=TENANTS.replace('key_env = "NIGHT_KEY"', ""))
    wait_until(lambda: site.post("night-key").status_code == 401)
    assert (site.controller.metrics()("tpmppo_config_error"), site.post("support-key").status_code) == (
        0,
        200,
    )


def test_a_controller_takes_tenants_and_logs_a_few_of_its_rejections(tmp_path):
    made = run_tpmppo("key", 'a "team"').stdout
    key, lines = re.search(r"tpm-\S+", made)[0], made[made.index("[[tenants]]") :]
    assert tomllib.loads(lines)["tenants"][0]["name"] == 'a "team"'
    (config := tmp_path / "config.toml").write_text(f"version = 1\n{lines}")
    assert run_tpmppo("controller", "--config", config, "--check").stdout == f"{config} is valid.\n"
    with Site(tmp_path) as site:
        site.start_controller("--config", config).wait_for()
        assert [site.post(each).status_code for each in ("wrong", *[key] * 20)] == [401] + [503] * 20
        assert site.controller.log.count("no_ready_node") == 1


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["http://127.0.0.1:1", "--api-key", "a", "--api-key=b"], "tpmppo key NAME"),
        ([], "There is no engine"),
        (["--config", "absent.toml", "--check"], "Cannot read absent.toml"),
        (["http://127.0.0.1:1", "--port", "0", "--request-log", "/"], "another --request-log"),
    ],
)
def test_bad_arguments_get_a_quick_error(arguments, says):
    done = run_tpmppo("serve", *arguments, environment={"COLUMNS": "200"})
    assert (done.returncode != 0, says in done.stderr, "Traceback" in done.stderr) == (True, True, False)
