"""The emulated vLLM server, as a process, before the node's own vLLM client."""

import json
from contextlib import aclosing

import pytest

from edge_node.engines.base import EngineBadRequest, EngineError
from edge_node.engines.emulated.lengths import length_marker
from edge_node.engines.remote.engine import RemoteEngine
from harness.cell import Cell, Metrics, wait_until
from harness.emulated_vllm import emulated_vllms
from tests.edge_node.nodes import read, real_time
from tpmppo import load_scenario


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    with Cell(tmp_path_factory.mktemp("cell")) as cell:
        yield cell


@pytest.fixture(scope="module")
def url(cell):
    with emulated_vllms(cell, 1, "chat-h100") as [url]:
        yield url


def chat(text, **fields):
    return {"messages": [{"role": "user", "content": text}], **fields}


def metric(cell, url, name):
    return Metrics(cell.client.get(f"{url}/metrics").text)(f"vllm:{name}")


@real_time
async def test_a_node_takes_it_for_vllm(url):
    async with aclosing(RemoteEngine(url, None)) as engine:
        memory, true = await engine.connect(), load_scenario("chat-h100").memory
        assert (memory.capacity_tokens, memory.context_tokens) == (true.capacity_tokens, true.context_tokens)
        body, sent = chat("Hi" + length_marker(5), stream=True), []

        async def write(events):
            sent.append(events)

        before = await engine.vitals()
        _, usage = await engine.stream(read("chat/completions", body), write)
        assert b"".join(sent).count(b"data: ") == usage.output_tokens == 5
        assert (await engine.vitals()).generated_tokens == before.generated_tokens + 5
        for endpoint in ("chat/completions", "messages"):
            assert await engine.count_tokens(read(endpoint, body)) == [usage.input_tokens]
        with pytest.raises(EngineBadRequest, match="maximum context length"):
            await engine.stream(read("chat/completions", body | {"max_tokens": 10**6}), write)
        with pytest.raises(EngineError, match="404"):
            await engine.answer(read("completions", {"prompt": "Hi", "model": "other"}))


def test_hits_are_always_in_the_metrics_and_in_the_usage_only_with_the_flag(cell, url):
    with emulated_vllms(cell, 1, "chat-h100", "--enable-prompt-tokens-details") as [detailed_url]:
        for server, details in ((url, None), (detailed_url, {"cached_tokens": 512})):
            for _ in range(2):
                answer = cell.client.post(
                    f"{server}/v1/chat/completions", json=chat("a" * 3000, max_tokens=1)
                )
            assert answer.json()["usage"].get("prompt_tokens_details") == details
            assert metric(cell, server, "prefix_cache_hits_total") == 512


def test_a_request_whose_client_leaves_is_aborted(cell, url):
    body = chat("Hi", max_tokens=100_000, stream=True)
    with cell.client.stream("POST", f"{url}/v1/chat/completions", json=body) as response:
        lines = response.iter_lines()
        assert json.loads(next(lines).removeprefix("data: "))["system_fingerprint"] == "emulated"
        assert metric(cell, url, "num_requests_running") == 1
    wait_until(lambda: metric(cell, url, "num_requests_running") == 0)
    assert metric(cell, url, "kv_cache_usage_perc") == 0
