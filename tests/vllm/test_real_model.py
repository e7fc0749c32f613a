"""The real model on each engine with its defaults: the same requests direct and through `serve`."""

import pytest

from harness.cell import Cell, wait_until
from harness.engines import KINDS, model_of, real_engine
from harness.vllm import HTTP, ROOT
from tests.vllm.test_differential import CALL, SCHEMA, TOOLS, USAGE, streamed

pytestmark = pytest.mark.vllm

ASKED = [{"role": "user", "content": "What is the capital of France?"}]
TURNS = [*ASKED, {"role": "assistant", "content": "Paris."}, {"role": "user", "content": "And of Italy?"}]
RESULT = [
    {"role": "assistant", "content": "", "tool_calls": [CALL]},
    {"role": "tool", "tool_call_id": "call_1", "content": "1"},
]
CHAT, NAMED = "chat/completions", {"type": "function", "function": {"name": "check"}}
AS_JSON = {"type": "json_schema", "json_schema": {"name": "a", "schema": SCHEMA}}
CASES = {
    "a chat": (CHAT, {"messages": ASKED}),
    "a chat, streamed": (CHAT, {"messages": ASKED, "stream": True}),
    "several turns": (CHAT, {"messages": TURNS} | USAGE),
    "no cap": (CHAT, {"messages": ASKED, "max_tokens": None, "stop": ["."]}),
    "a negative cap": (CHAT, {"messages": ASKED, "max_tokens": -1, "stop": ["."]}),
    "a cap beyond the context": (CHAT, {"messages": ASKED, "max_tokens": 8190, "stop": ["."]}),
    "llama.cpp's own cap": (CHAT, {"messages": ASKED, "max_tokens": None, "n_predict": 3, "stop": ["."]}),
    "tools": (CHAT, {"messages": ASKED, "tools": TOOLS}),
    "tools, streamed": (CHAT, {"messages": ASKED, "tools": TOOLS} | USAGE),
    "a named tool": (CHAT, {"messages": ASKED, "tools": TOOLS, "tool_choice": NAMED}),
    "after a tool call": (CHAT, {"messages": ASKED + RESULT, "tools": TOOLS}),
    "JSON": (CHAT, {"messages": ASKED, "response_format": AS_JSON}),
    "other scripts": (
        CHAT,
        {"messages": [{"role": "user", "content": "Repeat: Grüße 🙂 你好"}], "stream": True},
    ),
    "no messages": (CHAT, {"messages": []}),
    "a bad temperature": (CHAT, {"messages": ASKED, "temperature": "warm"}),
    "a completion": ("completions", {"prompt": "The capital of France is"}),
    "a completion, streamed": ("completions", {"prompt": "The capital of France is"} | USAGE),
    "a completion with no cap": (
        "completions",
        {"prompt": "1, 2, 3, 4,", "max_tokens": None, "stop": ["12", "\n"]},
    ),
    "token ids": ("completions", {"prompt": [504, 3575]}),
    "a response": ("responses", {"input": TURNS, "max_output_tokens": 4, "max_tokens": None}),
    "a response, streamed": (
        "responses",
        {"input": "Hi", "max_output_tokens": 4, "max_tokens": None, "stream": True},
    ),
    "a message": ("messages", {"messages": TURNS}),
    "a message, streamed": ("messages", {"messages": ASKED, "stream": True}),
    "a message, counted": ("messages/count_tokens", {"messages": ASKED}),
    "the newer cap": (
        CHAT,
        {"messages": ASKED, "max_tokens": None, "max_completion_tokens": 2, "stop": ["."]},
    ),
    "an embedding": ("embeddings", {"input": "Hi", "max_tokens": None, "temperature": None}),
}
# With the engine's status, ours, and the words that open its row in docs/api.md.
DIFFERENT = {
    ("vllm", "an embedding"): (404, 404, "A route that the engine"),
    ("ollama", "the newer cap"): (200, 200, "`max_completion_tokens` on Ollama"),
    ("ollama", "a message, counted"): (404, 400, "Counting a message"),
    ("llama-cpp", "a message, counted"): (200, 200, "Counting a message"),
}
VARYING = {"id", "item_id", "call_id", "tool_call_id", "created", "created_at", "completed_at", "timings"}
VARYING |= {"prompt_tokens_details", "input_tokens_details", "cache_read_input_tokens", "input_tokens"}


@pytest.fixture(
    scope="module",
    params=[pytest.param(kind, marks=pytest.mark.xdist_group(f"real {kind}")) for kind in KINDS],
)
def engine(request, tmp_path_factory):
    """Its kind, its URL and its model's name."""
    with real_engine(request.param, tmp_path_factory.mktemp("engine"), tools=True) as url:
        yield request.param, url, model_of(url)


@pytest.fixture(scope="module")
def cell(engine, tmp_path_factory):
    with Cell(tmp_path_factory.mktemp("cell"), scheduler="tp-mppo") as cell:
        yield cell.start_serve([engine[1]], measured=False)


def comparable(value):
    """Without ids, times, cache hits, and the digits of floats."""
    if isinstance(value, dict):
        return {key: comparable(item) for key, item in value.items() if key not in VARYING}
    if isinstance(value, list | tuple):
        return [comparable(item) for item in value]
    return float if isinstance(value, float) else value


def observe(url, path, body):
    """The status, and the substance of an answer or the words of an error."""
    answer = HTTP.post(
        f"{url}/v1/{path}", json={key: value for key, value in body.items() if value is not None}
    )
    if answer.headers["content-type"].startswith("text/event-stream"):
        return answer.status_code, comparable(streamed(answer.text))
    if answer.is_success:
        return answer.status_code, comparable(answer.json())
    return answer.status_code, "json" in answer.headers["content-type"] and answer.json().get(
        "error", {}
    ).get("message")


def test_it_gives_a_sensible_answer_before_it_is_measured(engine, cell):
    body = {"messages": ASKED, "temperature": 0, "max_tokens": 10}
    assert "Paris" in cell.client.post(f"{cell.url}/v1/{CHAT}", json=body).text
    assert cell.node_infos()["node-1"]["engine"] == engine[0]


@pytest.mark.parametrize("name", CASES)
def test_a_request_gets_the_engines_own_answer_or_a_listed_difference(engine, cell, name):
    (kind, url, model), (path, fields) = engine, CASES[name]
    body = {"model": model, "temperature": 0, "max_tokens": 6} | fields
    direct, ours = observe(url, path, body), observe(cell.url, path, body)
    if listed := DIFFERENT.get((kind, name)):
        assert (direct[0], ours[0], direct != ours) == (*listed[:2], True)
        assert f"\n| {listed[2]}" in (ROOT / "docs/api.md").read_text()
    else:
        assert ours == direct


def test_its_speed_is_measured_with_no_failure(cell):
    wait_until(lambda: not cell.node_infos()["node-1"]["measuring"], 600)
    assert "has measured" in cell.controller.log
