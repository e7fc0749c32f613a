"""Controller, node and real vLLM together."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from edge_node.engines.base import greedy_request
from edge_node.latency.calibration.profile_file import read_profile
from harness.cell import Cell, run_tpmppo, wait_until
from harness.vllm import CPU_SETTINGS, HTTP, START_S, TINY_LLAMA, engine_metrics
from tests.edge_node.nodes import is_gone

pytestmark = pytest.mark.vllm

BLOCK_TOKENS, CAPACITY_TOKENS = 128, 23 * 128
PROFILE = "version = 1\nprofile = { prefill_s_per_token = 1e-3, step_s = 0.01 }"
PROMPT = list(range(100, 356))
_first_tokens = itertools.count(1000)


@pytest.fixture
def attach(tmp_path):
    """A cell of one node on a running server. Its slots are long, so requests sent together share one."""

    def start(engine_url, batching="static"):
        scenario = tmp_path / "cell.toml"
        scenario.write_text(f'version = 1\nextends = "cpu-tiny"\nbatching = "{batching}"\nslot_s = 1.0\n')
        cell.scenario, cell.scheduler = str(scenario), "deadline"
        flags = "--engine", "vllm", "--engine-url", engine_url, "--grace-s", 10
        (profile := tmp_path / "profile.toml").write_text(PROFILE)
        return cell.start(node_flags=(*flags, "--profile", profile))

    with Cell(tmp_path) as cell:
        yield start


def ask(cell, prompt, input_tokens, cap, **changes):
    """The node's answer. A rejected user asks again."""

    def ticket():
        asked = {"user_id": "u", "input_tokens": input_tokens, "max_output_tokens": cap, "slo_s": 600}
        answer = cell.client.post(f"{cell.url}/schedule", json=asked).json()
        return answer if answer["status"] == "assigned" else None

    assigned = wait_until(ticket, 300)
    body = {"ticket": assigned["ticket"], "prompt": prompt} | changes
    return cell.client.post(f"{assigned['node_url']}/generate", json=body, timeout=300)


def new_prompt():
    """256 tokens that share no block with an earlier prompt."""
    return [next(_first_tokens), *PROMPT[1:]]


def ask_directly(url, prompt, cap, *, exact):
    body = greedy_request(prompt, cap, exact=exact).sent
    return HTTP.post(f"{url}/v1/completions", json=body).raise_for_status().json()


def at_once(count, call):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda _: call(), range(count)))


def test_gpt2_gives_the_same_greedy_text_as_vllm_itself(attach, gpt2_url):
    cell, prompt = attach(gpt2_url), "The capital of France is"
    tokens = cell.client.post(f"{cell.url}/tokenize", json={"prompt": prompt}).json()["input_tokens"]
    direct = ask_directly(gpt2_url, prompt, 24, exact=False)
    answer = ask(cell, prompt, tokens, 24).json()
    assert answer["output"] == direct["choices"][0]["text"] != ""
    assert answer["input_tokens"] == tokens == direct["usage"]["prompt_tokens"]
    assert ask(cell, prompt, tokens - 1, 24).json()["code"] == "prompt_too_long"
    assert cell.nodes["node-1"].metrics()("tpmppo_ledger_token_size_bytes") == 2 * 12 * 768 * 2
    too_long = {"user_id": "u", "input_tokens": 1000, "max_output_tokens": 25, "slo_s": 600}
    assert cell.client.post(f"{cell.url}/schedule", json=too_long).json()["reason"] == "does_not_fit"


def test_the_ledger_matches_the_engines_peak_and_returns_to_zero(attach, llama_url):
    cell, requests = attach(llama_url, "continuous"), 4
    node = cell.nodes["node-1"]
    assert node.metrics()("tpmppo_ledger_capacity_tokens") == CAPACITY_TOKENS
    assert node.metrics()("tpmppo_ledger_token_size_bytes") == 2048
    peaks = {"ledger": 0, "engine": 0, "seen by the node": 0}
    with ThreadPoolExecutor() as pool:
        answers = pool.submit(at_once, requests, lambda: ask(cell, new_prompt(), 256, 384, output_tokens=384))

        def done():
            own = node.metrics()
            now = (
                own("tpmppo_ledger_reserved_tokens"),
                round(engine_metrics(llama_url)("vllm:kv_cache_usage_perc") * CAPACITY_TOKENS),
                own("tpmppo_engine_kv_used_tokens"),
            )
            peaks.update({name: max(peaks[name], tokens) for name, tokens in zip(peaks, now, strict=True)})
            return answers.done()

        wait_until(done, 300)
    print(f"\nPeak KV tokens: {peaks}")
    assert [answer.json()["output_tokens"] for answer in answers.result()] == [384] * requests
    assert abs(peaks["ledger"] - peaks["engine"]) <= requests * BLOCK_TOKENS
    assert 0 < peaks["seen by the node"] <= requests * (256 + 384)
    assert node.metrics()("tpmppo_ledger_reserved_tokens") == 0
    wait_until(lambda: node.metrics()("tpmppo_engine_kv_used_tokens") == 0)


def test_a_load_that_makes_vllm_preempt_does_not_in_static_batches(attach, llama_url):
    def preemptions():
        return engine_metrics(llama_url)("vllm:num_preemptions_total")

    cell, before = attach(llama_url), preemptions()
    answers = at_once(8, lambda: ask(cell, new_prompt(), 256, 160, output_tokens=160))
    assert [answer.status_code for answer in answers] == [200] * 8
    assert preemptions() == before
    at_once(8, lambda: ask_directly(llama_url, new_prompt(), 160, exact=True))
    print(f"\nPreemptions when sent directly: {preemptions() - before:.0f}")
    assert preemptions() > before


def test_serve_leaves_a_cap_open_and_counts_the_engines_prefix_hits(llama_url, tmp_path):
    (profile := tmp_path / "profile.toml").write_text(PROFILE)
    with Cell(tmp_path, scheduler="tp-mppo") as cell:
        url = cell.start_serve([llama_url], "--profile", profile).url + "/v1/chat/completions"
        chat = {"messages": [{"role": "user", "content": "Count on. " * 100}]}
        # The stop token comes as soon as it may.
        ending = {"min_tokens": 520, "stop_token_ids": [0], "logit_bias": {"0": 100}, "temperature": 0}
        first = cell.client.post(url, json=chat | ending, timeout=300).json()
        assert (first["usage"]["completion_tokens"], first["choices"][0]["finish_reason"]) == (521, "stop")
        usage = cell.client.post(url, json=chat | {"max_tokens": 1}).json()["usage"]
        assert (cached := usage["prompt_tokens_details"]["cached_tokens"]) >= 2 * BLOCK_TOKENS
        counted = wait_until(lambda: cell.controller.metrics()("tpmppo_cached_prompt_tokens_total"))
        assert counted == pytest.approx(cached, rel=0.2)


def test_a_prompt_that_vllm_refuses_is_the_users_error(attach, llama_url):
    cell = attach(llama_url)
    answer = ask(cell, [10**8], 1, 4)
    assert (answer.status_code, "vocabulary" in answer.json()["detail"]) == (422, True)
    assert ask(cell, "Hello", 1, 4).status_code == 200


@pytest.mark.alone
def test_calibrate_fits_a_live_engine(llama_url, tmp_path):
    out = tmp_path / "profile.toml"
    done = run_tpmppo("calibrate", "--url", llama_url, "--json", "--out", out, timeout_s=300)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["points"] >= 12
    assert 1e-4 < read_profile(out).steps_s(1, 100, 1) < 1


@pytest.mark.alone
def test_a_node_starts_and_calibrates_vllm_and_starts_it_again_after_a_kill_in_mid_batch(tmp_path):
    with Cell(tmp_path, "cpu-tiny", "tp-mppo") as cell, ThreadPoolExecutor() as pool:
        cell.start_controller()
        flags = "--engine", "vllm", "--model", TINY_LLAMA, "--grace-s", 10
        node = cell.start_node("node-1", *flags, environment=CPU_SETTINGS)
        cell.wait_ready(START_S)
        done = run_tpmppo("load", "--url", cell.url, "--scenario", "cpu-tiny", "--duration", 8, "--json")
        assert json.loads(done.stdout)["throughput"] > 0
        assert json.loads(done.stdout)["failed"] == 0

        (server,) = psutil.Process(node.pid).children()
        processes = server.children(recursive=True)
        wait_until(lambda: not node.metrics()("tpmppo_engine_kv_used_tokens"))  # It lags behind the load.
        answer = pool.submit(ask, cell, PROMPT, 256, 1700, output_tokens=1700)
        wait_until(lambda: node.metrics()("tpmppo_engine_kv_used_tokens") >= 3 * BLOCK_TOKENS)
        server.kill()
        assert answer.result().json()["code"] == "engine_failed"
        wait_until(lambda: cell.states()["node-1"] == "unready")
        assert node.metrics()("tpmppo_ledger_reserved_tokens") == 0

        cell.wait_ready(START_S)
        assert ask(cell, "Hello", 1, 4).status_code == 200
        processes += psutil.Process(node.pid).children(recursive=True)
        node.kill()
        wait_until(lambda: all(is_gone(process.pid) for process in processes))
