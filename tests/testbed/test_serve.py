"""`tpmppo serve` with its defaults, before two emulated vLLM servers with theirs."""

import json
import re
import shlex
import signal
import subprocess
import time

import openai
import pytest

from controller.state.batching import ContinuousMode, StaticMode
from edge_node.engines.emulated.lengths import length_marker
from harness.cell import Cell, clean_environment, run_tpmppo, wait_until
from harness.emulated_vllm import emulated_vllms
from testbed.commands.controller_options import RequestDefaults
from tpmppo import load_scenario
from tpmppo.files.trace import read_trace
from tpmppo.model.outcome import Limits

SCENARIO = """
version = 1
extends = "chat-h100"
model.context_tokens = 8192
profile = { prefill_s_per_token = 1e-4, step_s = 0.001, cached_s_per_token = 0, generated_s_per_token = 0 }
"""


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    (scenario := tmp_path_factory.mktemp("cell") / "quick.toml").write_text(SCENARIO)
    with Cell(scenario.parent, scenario, "tp-mppo") as cell, emulated_vllms(cell, 2, scenario) as urls:
        yield cell.start_serve([urls[0], urls[1] + "/v1/"], "--profile", scenario)


def chat(cell, text, headers=None, **fields):
    body = {"messages": [{"role": "user", "content": text}]} | fields
    return cell.client.post(f"{cell.url}/v1/chat/completions", json=body, headers=headers)


def test_a_chat_with_no_cap_runs_to_its_natural_end_and_a_completion_gets_16(cell):
    with openai.OpenAI(base_url=f"{cell.url}/v1", api_key="unused") as client:
        messages = [{"role": "user", "content": f"Go on. {length_marker(700)}"}]
        answer = client.chat.completions.create(model="any", messages=messages)
        assert (answer.usage.completion_tokens, answer.choices[0].finish_reason) == (700, "stop")
    completion = cell.client.post(f"{cell.url}/v1/completions", json={"prompt": "Hi"}).json()
    assert completion["usage"]["completion_tokens"] == 16


@pytest.mark.parametrize("fields", [{}, {"max_tokens": 8}])
def test_a_prompt_beyond_the_context_is_a_400(cell, fields):
    answer = chat(cell, "word " * 8000, **fields)
    assert (answer.status_code, answer.json()["error"]["code"]) == (400, "context_length_exceeded")


@pytest.mark.parametrize("header", ["x-slo-s", "x-slo-ttft-ms", "x-llm-d-slo-ttft-ms"])
def test_a_limit_that_no_node_can_meet_is_a_429_at_once(cell, header):
    answer = chat(cell, header * 300, {header: "0.01"})
    assert (answer.status_code, answer.headers["x-tpmppo-reason"]) == (429, "deadline_cannot_be_met")
    assert answer.headers["x-should-retry"] == "false"


@pytest.mark.parametrize("header", ["x-slo-tpot-ms", "x-llm-d-slo-tpot-ms"])
def test_a_missed_limit_is_counted_by_name(cell, header):
    def missed():
        return cell.controller.metrics()("tpmppo_missed_limits_total", limit="tpot")

    before = missed()
    assert chat(cell, "Hi", {header: "0.01"}, max_tokens=50, stream=True).is_success
    wait_until(lambda: missed() == before + 1)


@pytest.mark.parametrize("value", ["0", "-1", "nan", "inf", "soon", ""])
def test_a_bad_limit_is_a_400_that_names_its_header(cell, value):
    answer = chat(cell, "Hi", {"x-slo-ttft-ms": value})
    assert (answer.status_code, answer.json()["error"]["message"][:14]) == (400, "x-slo-ttft-ms:")


def test_a_later_turn_follows_its_prefix_past_an_idle_node(cell):
    body = {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 8000, "stream": True}
    with cell.client.stream("POST", f"{cell.url}/v1/chat/completions", json=body) as busy:
        home = chat(cell, "long " * 2000, max_tokens=1).headers["x-tpmppo-node"]
        assert home != busy.headers["x-tpmppo-node"]
    later = [chat(cell, "long " * 2000 + "more " * 100 * turn, max_tokens=1) for turn in (1, 2, 3)]
    assert [answer.headers["x-tpmppo-node"] for answer in later] == [home] * 3
    wait_until(lambda: cell.controller.metrics()("tpmppo_cached_prompt_tokens_total") > 3 * 1500)


def test_a_schedule_user_needs_no_limit_and_brings_its_ticket_to_the_same_port(cell):
    asked = {"user_id": "u", "input_tokens": 4, "max_output_tokens": 8, "session": "s"}
    answer = cell.client.post(f"{cell.url}/schedule", json=asked).json()
    assert answer["node_url"] == cell.url
    body = {"ticket": answer["ticket"], "prompt": [1, 2, 3, 4]}
    statuses = [cell.client.post(f"{cell.url}/generate", json=body).status_code for _ in range(2)]
    assert statuses == [200, 409]


def test_a_slow_upload_counts_against_the_deadline(cell):
    def slowly():
        yield b'{"prompt": "Hi", '
        time.sleep(0.6)
        yield b'"max_tokens": 1}'

    headers = {"content-type": "application/json", "x-slo-s": "0.5"}
    answer = cell.client.post(f"{cell.url}/v1/completions", content=slowly(), headers=headers)
    assert (answer.status_code, float(answer.headers["x-tpmppo-wait-s"]) > 0.5) == (429, True)


def test_embeddings_with_no_embedding_model_are_a_404(cell):
    answer = cell.client.post(f"{cell.url}/v1/embeddings", json={"model": "text-embedding-3", "input": "Hi"})
    assert (answer.status_code, answer.json()["error"]["code"]) == (404, "model_not_found")


def test_each_nodes_metrics_are_on_the_one_page(cell):
    ready = [s for s in cell.controller.metrics().samples if s.name == "tpmppo_engine_ready"]
    assert [(s.labels, s.value) for s in ready] == [({"node": "node-1"}, 1), ({"node": "node-2"}, 1)]


def test_an_emulated_server_is_shown_as_such(cell):
    assert [node["engine"] for node in cell.client.get(f"{cell.url}/nodes").json()] == ["emulated"] * 2


def test_a_first_start_measures_records_and_describes_the_cell_and_the_next_one_remembers(cell, tmp_path):
    trace, state = tmp_path / "trace.csv", tmp_path / "it's kept"
    flags = "--trace-out", trace, "--state-dir", state, "--strict-models"
    with (
        Cell(tmp_path, scheduler="tp-mppo", api_key="key") as own,
        emulated_vllms(own, 1, cell.scenario) as urls,
    ):
        serve = own.start_serve(urls, *flags).controller
        assert "node-1 has measured" in serve.log
        [scenario] = shlex.split(
            wait_until(lambda: re.search(r"this cell is: --scenario (.*)", serve.log))[1]
        )
        curl = re.search(r"curl .*", serve.log)[0]
        pasted = subprocess.check_output(
            ["sh", "-c", curl], env=clean_environment() | {"TPMPPO_API_KEY": "key"}
        )
        assert json.loads(pasted)["choices"][0]["message"]["content"]
        assert chat(own, "private " * 600, {"x-slo-s": "0.001"}).status_code == 429
        assert chat(own, f"private {length_marker(9)}").is_success
        wait_until(lambda: trace.read_text().count("\n") == 4)
        serve.signal(signal.SIGKILL)

        assert "measuring" not in own.start_serve(urls, *flags).controller.log
    assert "private" not in trace.read_text()
    assert [row.max_output_tokens for row in read_trace(trace)] == [32, None, None]
    node = load_scenario(scenario).hardware(0)
    assert (node.memory.context_tokens, node.latency.prefill_s_per_token) == (
        8192,
        pytest.approx(1e-4, rel=0.9),
    )
    replayed = json.loads(run_tpmppo("evaluate", "--scenario", scenario, "--trace", trace, "--json").stdout)
    assert (replayed["goodput"], replayed["rejected"]) == (2, 1)


def test_a_state_folder_that_cannot_be_written_is_only_a_warning(cell, tmp_path):
    (tmp_path / "file").touch()
    with Cell(tmp_path, scheduler="tp-mppo") as own, emulated_vllms(own, 1, cell.scenario) as urls:
        own.start_serve(urls, "--profile", cell.scenario, "--state-dir", tmp_path / "file")
        wait_until(lambda: "not written as a scenario" in own.controller.log)
        assert chat(own, "Hi", max_tokens=1).is_success


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["localhost:8100"], "an address such as"),
        (["http://127.0.0.1:1", "http://127.0.0.1:1/v1"], "named twice"),
        (["http://localhost:8000"], "another --port"),
        (["http://127.0.0.1:1", "--engine", "openai"], "--max-requests or --kv-tokens"),
    ],
)
def test_bad_arguments_get_a_quick_error(arguments, named):
    done = run_tpmppo("serve", *arguments, environment={"COLUMNS": "200"})
    assert (done.returncode != 0, named in done.stderr, "Traceback" in done.stderr) == (True, True, False)


def test_the_default_limits():
    assert RequestDefaults(None, None, None).limits() is None
    assert StaticMode.default_limits == Limits(30)
    assert ContinuousMode.default_limits == Limits(ttft_s=30)
    assert RequestDefaults(120, None, None).limits() == Limits(120)
    assert RequestDefaults(None, None, 0.05).limits() == Limits(ttft_s=30, tpot_s=0.05)
