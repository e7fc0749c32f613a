"""`serve` before a real vLLM that refuses a fifth request, and sends keep-alive comments."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.cell import Cell
from harness.vllm import HTTP, TINY_LLAMA, engine_metrics, running

pytestmark = [pytest.mark.vllm, pytest.mark.xdist_group("busy")]

FLAGS = "--max-num-queued-reqs 4 --sse-keep-alive-interval 1 --num-gpu-blocks-override 24"
CHAT = [{"role": "user", "content": "Hi"}]
BODIES = {
    "completions": {"prompt": "Hi", "max_tokens": 200, "ignore_eos": True},
    "chat/completions": {"messages": CHAT, "max_tokens": 100, "ignore_eos": True},
    "messages": {"messages": CHAT, "max_tokens": 100},
    "responses": {"input": "Hi", "max_output_tokens": 100},
}


@pytest.fixture(scope="module")
def busy_url():
    with running(TINY_LLAMA, *FLAGS.split()) as (url,):
        yield url


@pytest.fixture(scope="module")
def cell(busy_url, tmp_path_factory):
    with Cell(tmp_path_factory.mktemp("cell"), scheduler="tp-mppo") as cell:
        yield cell.start_serve([busy_url])


def refusals(url):
    samples = engine_metrics(url).samples
    return sum(s.value for s in samples if "rejections" in s.name and s.name.endswith("_total"))


def test_it_is_measured_although_it_refuses_the_larger_batches(cell, busy_url):
    assert (refusals(busy_url) > 0, "has measured" in cell.controller.log) == (True, True)


@pytest.mark.parametrize("endpoint", BODIES)
def test_of_five_streams_four_run_and_the_fifth_waits(busy_url, tmp_path, endpoint):
    (profile := tmp_path / "profile.toml").write_text(
        "version = 1\nprofile = { prefill_s_per_token = 1e-3, step_s = 0.01 }"
    )
    before, body = refusals(busy_url), BODIES[endpoint] | {"stream": True}
    with Cell(tmp_path, scheduler="tp-mppo") as fresh, ThreadPoolExecutor(5) as pool:
        url = f"{fresh.start_serve([busy_url], '--profile', profile).url}/v1/{endpoint}"
        answers = list(pool.map(lambda _: HTTP.post(url, json=body), range(5)))
        assert [(a.status_code, '"error":{' in a.text) for a in answers] == [(200, False)] * 5
        assert fresh.controller.metrics()("tpmppo_requests_total", outcome="failed") == 0
        assert "WARNING" not in fresh.controller.log
    assert refusals(busy_url) > before


def test_the_comments_for_a_stream_that_the_engine_has_queued_pass(cell, busy_url):
    def completion(first_id, prompt_tokens, tokens):
        return {
            "prompt": [first_id] * prompt_tokens,
            "max_tokens": tokens,
            "ignore_eos": True,
            "stream": True,
        }

    # The first leaves no room in the KV cache for the second, and the node does not know of it.
    with HTTP.stream("POST", f"{busy_url}/v1/completions", json=completion(101, 1000, 1040)) as first:
        next(lines := first.iter_lines())
        with HTTP.stream("POST", f"{cell.url}/v1/completions", json=completion(102, 2000, 2)) as second:
            events = filter(None, second.iter_lines())
            assert next(events) == ": keep-alive"
            lines.close()
            first.close()
            *tokens, last = (event.removeprefix("data: ") for event in events if event != ": keep-alive")
    assert (json.loads(tokens[-1])["choices"][0]["finish_reason"], last) == ("length", "[DONE]")
