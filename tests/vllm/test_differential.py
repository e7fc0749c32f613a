"""The same requests to vLLM and through a cell. They agree, or differ in a way that docs/api.md lists."""

import gzip
import json
import re
from typing import NamedTuple

import pytest

from harness.vllm import HTTP, ROOT

pytestmark = pytest.mark.vllm

HI = [{"role": "user", "content": "Hi"}]
LONG = "word " * 2500
SCHEMA = {"type": "object", "properties": {"ok": {"type": "boolean"}}, "required": ["ok"]}
TOOLS = [{"type": "function", "function": {"name": "check", "parameters": SCHEMA}}]
CALL = {"id": "call_1", "type": "function", "function": {"name": "check", "arguments": '{"ok": true}'}}
AFTER_A_CALL = [
    *HI,
    {"role": "assistant", "tool_calls": [CALL]},
    {"role": "tool", "tool_call_id": "call_1", "content": "1"},
]
USAGE = {"stream": True, "stream_options": {"include_usage": True}}
OMIT = object()


class Case(NamedTuple):
    path: str
    content: bytes
    headers: dict


def case(path, usual):
    def make(encode=str.encode, headers=None, **changes):
        body = {"model": "tiny", "temperature": 0} | usual | changes
        text = json.dumps({key: value for key, value in body.items() if value is not OMIT})
        return Case(path, encode(text), {"content-type": "application/json"} | (headers or {}))

    return make


completion = case("completions", {"prompt": "Goodput is", "max_tokens": 4})
chat = case("chat/completions", {"messages": HI, "max_tokens": 4})
response = case("responses", {"input": "Hi", "max_output_tokens": 4})
message = case("messages", {"messages": HI, "max_tokens": 4})


def unescaped(encoding):
    return lambda text: json.dumps(json.loads(text), ensure_ascii=False).encode(encoding)


VALID = {
    "plain": completion(),
    "another name": completion(model="alias"),
    "no model": completion(model=OMIT),
    "an empty model": completion(model=""),
    "token ids": completion(prompt=[10, 20, 30]),
    "one prompt in a list": completion(prompt=["one"]),
    "two prompts": completion(prompt=["one", "two"]),
    "two prompts of ids": completion(prompt=[[1, 2], [3]]),
    "twelve prompts, scored": completion(
        prompt=[f"Text {n}" for n in range(12)], echo=True, max_tokens=0, logprobs=1
    ),
    "two choices": completion(n=2, temperature=1, seed=1),
    "two prompts, streamed": completion(prompt=["one", "two"], **USAGE),
    "beam search": completion(n=2, use_beam_search=True),
    "best_of": completion(best_of=3),
    "an echo alone": completion(echo=True, max_tokens=0),
    "an echo alone, streamed": completion(echo=True, max_tokens=0, **USAGE),
    "logprobs": completion(logprobs=2, prompt_logprobs=1),
    "a cap as text": completion(max_tokens="3"),
    "a cap as a float": completion(max_tokens=3.0),
    "a cap as true": completion(max_tokens=True),
    "both caps": completion(max_completion_tokens=2),
    "stream as text": completion(stream="true"),
    "stream as 'false'": completion(stream="false"),
    "stream as 1": completion(stream=1),
    "empty stream options": completion(stream=True, stream_options={}),
    "usage as text": completion(stream=True, stream_options={"include_usage": "yes"}),
    "running usage": completion(
        stream=True, stream_options={"include_usage": True, "continuous_usage_stats": True}
    ),
    "running usage alone": completion(stream=True, stream_options={"continuous_usage_stats": True}),
    "nulls": completion(stop=None, user=None, stream=None, stream_options=None, seed=None),
    "unknown fields": completion(unheard_of={"a": [1, None]}, odd=float("nan")),
    "sampling": completion(temperature=0.8, seed=7, top_k=5, min_p=0.01, repetition_penalty=1.2),
    "bias and stop": completion(logit_bias={"2634": 100}, stop="éé", include_stop_str_in_output=True),
    "allowed ids": completion(allowed_token_ids=[100, 200], min_tokens=2, add_special_tokens=False),
    "truncated": completion(prompt=LONG, truncate_prompt_tokens=8),
    "the context, filled": completion(prompt=" the" * 2044),
    "a cap beyond the context": completion(prompt=" the" * 2040, max_tokens=1000),
    "chat with a cap beyond the context": chat(
        messages=[{"role": "user", "content": " the" * 2030}], max_tokens=1000, **USAGE
    ),
    "fewer tokens than it seems": completion(prompt=("-" * 64 + " ") * 200),
    "UTF-8": completion(unescaped("utf-8"), prompt="Grüße 🙂 你好"),
    "UTF-8 with a BOM": completion(unescaped("utf-8-sig"), prompt="Grüße"),
    "UTF-16": completion(unescaped("utf-16"), prompt="Grüße 🙂"),
    "UTF-32, big-endian": completion(unescaped("utf-32-be"), prompt="Grüße"),
    "a charset": completion(headers={"content-type": "Application/JSON; charset=utf-8"}),
    "a key twice": completion(lambda text: text[:-1].encode() + b', "max_tokens": 2}'),
    "no cap": completion(max_tokens=OMIT, prompt=" the" * 2000),
    "no cap to speak of": completion(max_tokens=None, logit_bias={"50256": 100}),
    "choices as text": completion(n="2", temperature=1, seed=1),
    "prompts times choices": completion(prompt=["one", "two"], n=2, temperature=1, seed=1),
    "ids as text": completion(prompt=["10", "20"], return_token_ids=True),
    "an echo of ids": completion(prompt=[[10, 20], [30]], echo=True, max_tokens=0, logprobs=0),
    "truncated to what fits": completion(prompt=LONG, truncate_prompt_tokens=-1, truncation_side="right"),
    "control characters": completion(prompt="a\x00b\r\n\n\ndata: [DONE]\n\n", echo=True, **USAGE),
    "usage turned off": completion(stream=True, stream_options={"include_usage": False}),
    "a long user": completion(user="é" * 1000, cache_salt="salt", vllm_xargs={"a": 1}),
    "chat": chat(),
    "chat with a null cap": chat(max_completion_tokens=None, tools=None, echo=True, return_prompt_text=True),
    "chat, truncated": chat(messages=[{"role": "user", "content": LONG}], truncate_prompt_tokens=16),
    "chat near the limit with no cap": chat(
        messages=[{"role": "user", "content": " the" * 2030}], max_tokens=OMIT
    ),
    "chat with a role of its own": chat(messages=[{"role": "robot", "content": "Hi"}]),
    "chat that stops at once": chat(logit_bias={"50256": 100}, **USAGE),
    "chat, streamed": chat(stream=True),
    "chat, two choices": chat(n=2, temperature=1, seed=1, **USAGE),
    "chat, the newer cap": chat(max_completion_tokens=2, n=None),
    "chat in parts": chat(
        messages=[{"role": "developer", "content": [{"type": "text", "text": "Hi"}], "name": "a"}]
    ),
    "chat, continued": chat(
        messages=[*HI, {"role": "assistant", "content": "Well"}],
        continue_final_message=True,
        add_generation_prompt=False,
    ),
    "chat, continued near the limit": chat(
        messages=[*HI, {"role": "assistant", "content": " the" * 2030}],
        continue_final_message=True,
        add_generation_prompt=False,
    ),
    "chat after a tool call": chat(messages=AFTER_A_CALL, tools=TOOLS),
    "chat with no tools": chat(
        tools=TOOLS, tool_choice="none", reasoning_effort="low", documents=[{"text": "a"}]
    ),
    "chat as JSON": chat(
        response_format={"type": "json_schema", "json_schema": {"name": "a", "schema": SCHEMA}}
    ),
    "chat with a choice": chat(structured_outputs={"choice": ["yes", "no"]}, logprobs=True, top_logprobs=2),
    "response": response(),
    "response, streamed": response(stream=True),
    "response with instructions": response(instructions="Be brief", input=HI, store=False),
    "response in parts": response(
        input=[{"role": "user", "content": [{"type": "input_text", "text": " the" * 1900}]}]
    ),
    "response near the limit with no cap": response(
        input=[{"role": "user", "content": [{"type": "input_text", "text": " the" * 2030}]}],
        max_output_tokens=OMIT,
    ),
    "response, truncated": response(input=LONG, truncation="auto"),
    "response that stops at once": response(logit_bias={"50256": 100}, stream=True),
    "response after a tool call": response(
        input=[
            *HI,
            {"type": "function_call", "call_id": "call_1", "name": "check", "arguments": "{}"},
            {"type": "function_call_output", "call_id": "call_1", "output": "1"},
        ]
    ),
    "message": message(),
    "message near the limit": message(messages=[{"role": "user", "content": " the" * 2030}], stream=True),
    "message, counted": message(max_tokens=OMIT)._replace(path="messages/count_tokens"),
    "message with a query": message(headers={"anthropic-version": "2023-06-01"})._replace(
        path="messages?beta=true"
    ),
    "message, streamed": message(stream=True),
    "message in blocks": message(
        system=[{"type": "text", "text": "Be brief"}], stop_sequences=["zz"], top_k=1
    ),
}
INVALID = {
    "no prompt": completion(prompt=OMIT),
    "an empty prompt": completion(prompt=""),
    "no prompts": completion(prompt=[]),
    "a number as prompt": completion(prompt=5),
    "a negative id": completion(prompt=[-1]),
    "an id beyond the vocabulary": completion(prompt=[10**8]),
    "a lone surrogate": completion(prompt="\ud800"),
    "a cap of 0": completion(max_tokens=0),
    "a cap that alone is too long": chat(max_tokens=10**30),
    "a negative cap": completion(max_tokens=-1),
    "a fraction as cap": completion(max_tokens=2.5),
    "a word as cap": completion(max_tokens="many"),
    "no choices": completion(n=0),
    "two greedy choices": completion(n=2),
    "a number as model": completion(model=5),
    "a number as user": completion(user=5),
    "top_p": completion(top_p=7),
    "NaN": completion(temperature=float("nan")),
    "a suffix": completion(suffix="end"),
    "a word as stream": completion(stream="maybe"),
    "options with no stream": completion(stream_options={"include_usage": True}),
    "options as a list": completion(stream=True, stream_options=[1]),
    "a word as usage": completion(stream=True, stream_options={"include_usage": "maybe"}),
    "text and ids mixed": completion(prompt=["one", [1]]),
    "an empty prompt among others": completion(prompt=["one", ""]),
    "null choices": completion(n=None),
    "a minimum above the cap": completion(min_tokens=5),
    "an infinite cap": completion(max_tokens=float("inf")),
    "a list as model": completion(model=["tiny"]),
    "prompt embeddings": completion(prompt=OMIT, prompt_embeds="AAAA"),
    "a bad schema": chat(structured_outputs={"regex": "("}),
    "an image": chat(
        messages=[{"role": "user", "content": [{"type": "image_url", "image_url": {"url": "data:,"}}]}]
    ),
    "a part of no known type": chat(messages=[{"role": "user", "content": [{"type": "smell"}]}]),
    "chat with no content": chat(
        messages=[{"role": "user", "content": None}, {"role": "user", "content": []}]
    ),
    "tools as text": chat(tools="check"),
    "no messages": chat(messages=OMIT),
    "empty messages": chat(messages=[]),
    "messages as text": chat(messages="Hi"),
    "a message with no role": chat(messages=[{"content": "Hi"}]),
    "an unknown tool": chat(tools=TOOLS, tool_choice={"type": "function", "function": {"name": "other"}}),
    "two ways to end a chat": chat(continue_final_message=True, add_generation_prompt=True),
    "an untrusted template": chat(chat_template="{{ messages }}"),
    "response with no input": response(input=OMIT),
    "response with a bad top_p": response(top_p=7),
    "response too long to count": response(
        input=[{"role": "user", "content": [{"type": "input_text", "text": LONG}]}]
    ),
    "response with a cap of 0": response(max_output_tokens=0),
    "response with a number as input": response(input=5),
    "message with a cap of 0": message(max_tokens=0),
    "message too long, streamed": message(messages=[{"role": "user", "content": LONG}], stream=True),
    "message with no messages, counted": message(messages=OMIT)._replace(path="messages/count_tokens"),
    "message with no cap": message(max_tokens=OMIT),
    "message with a bad role": message(messages=[{"role": "robot", "content": "Hi"}]),
    "message too long": message(messages=[{"role": "user", "content": LONG}]),
}
# Each with vLLM's status, ours, and the words that open its row in the list.
DIFFERENT = {
    "an unknown model": (completion(model="gpt-4"), 404, 200, "A model that no node"),
    "a message with no model": (message(model=OMIT), 400, 200, "A model that no node"),
    "a kind of JSON": (
        completion(headers={"content-type": "application/x+json"}),
        400,
        200,
        "A body that is not",
    ),
    "deep nesting": (completion(odd=json.loads("[" * 100 + "]" * 100)), 200, 400, "A body past"),
    "the chat's name for a cap": (
        completion(max_tokens=OMIT, max_completion_tokens=2),
        200,
        200,
        "A completion with",
    ),
    "a prompt beyond the context": (completion(prompt=LONG), 400, 400, "A prompt beyond"),
    "an error as a stream's first event": (
        completion(prompt=[10**8], stream=True),
        200,
        400,
        "An error before",
    ),
    "too many sequences": (completion(prompt=[[1]] * 257, max_tokens=1), 200, 400, "Over 256 sequences"),
    "no JSON": (completion(lambda text: b"{"), 400, 400, "A body that is not"),
    "no object": (completion(lambda text: b"[1]"), 400, 400, "A body that is not"),
    "Latin-1": (completion(unescaped("latin-1"), prompt="Grüße"), 400, 400, "A body that is not"),
    "plain text": (completion(headers={"content-type": "text/plain"}), 400, 400, "A body that is not"),
    "gzip": (
        completion(lambda text: gzip.compress(text.encode()), {"content-encoding": "gzip"}),
        400,
        400,
        "A body that is not",
    ),
    "an unknown response": (response(previous_response_id="resp_unknown"), 404, 404, "An unknown `previous"),
    "in the background": (response(background=True), 200, 400, "`background`"),
}


def comparable(value):
    """Without what differs from call to call: ids, times, cache hits, and the digits of logprobs."""
    if isinstance(value, dict):
        varying = ("id", "item_id", "created", "created_at", "system_fingerprint")
        varying += "cached_tokens", "created_cache_tokens", "cache_write_tokens", "cached_tokens_per_turn"
        return {key: comparable(item) for key, item in value.items() if key not in varying}
    if isinstance(value, list):
        return [comparable(item) for item in value]
    return float if isinstance(value, float) else value


def streamed(text):
    """Text by choice, the events' kinds and the last usage. How tokens are grouped into events may vary."""
    events = [line[6:] for line in text.splitlines() if line.startswith("data: ")]
    texts, kinds, usage = {}, set(), None
    for chunk in (json.loads(event) for event in events if event != "[DONE]"):
        kinds.add((chunk.get("type"), "usage" in chunk, bool(chunk.get("choices")), "error" in chunk))
        usage = chunk.get("response", chunk).get("usage") or usage
        for choice in chunk.get("choices", [chunk]):
            delta = choice.get("delta", choice)
            piece = delta if isinstance(delta, str) else delta.get("text") or delta.get("content") or ""
            texts[choice.get("index")] = texts.get(choice.get("index"), "") + piece
    return texts, kinds, comparable(usage), events[-1] == "[DONE]"


@pytest.fixture
def both(full_url, full_cell):
    """The status and the substance of vLLM's answer, and of ours."""

    def observe(url, one):
        headers = one.headers | {"authorization": "Bearer a-key"}
        answer = HTTP.post(f"{url}/v1/{one.path}", content=one.content, headers=headers, timeout=120)
        if answer.headers["content-type"].startswith("text/event-stream"):
            return answer.status_code, streamed(answer.text)
        body = answer.json()
        return answer.status_code, comparable(body) if answer.is_success else body.get("error", body).get(
            "message"
        )

    return lambda one: (observe(full_url, one), observe(full_cell.url, one))


@pytest.mark.parametrize("name", VALID)
def test_a_valid_request_gets_vllms_own_answer(both, name):
    direct, ours = both(VALID[name])
    assert direct[0] == 200
    assert ours == direct


@pytest.mark.parametrize("asked", [{"prompt": "Grüße"}, {"prompt": ""}, {"messages": HI, "tools": TOOLS}])
def test_tokenize_gets_vllms_own_answer_and_our_count(full_url, full_cell, asked):
    body, key = asked | {"model": "tiny", "return_token_strs": True}, {"authorization": "Bearer a-key"}
    direct, ours = (HTTP.post(f"{url}/tokenize", json=body, headers=key) for url in (full_url, full_cell.url))
    assert ours.json() == direct.json() | {"input_tokens": direct.json()["count"]}


@pytest.mark.parametrize("name", INVALID)
def test_an_invalid_request_gets_vllms_own_error(both, name):
    direct, ours = both(INVALID[name])
    assert direct[0] == ours[0] == 400
    # A grammar's error quotes the time of day.
    assert len({re.sub(r"\[\d\d:\d\d:\d\d]", "", str(message)) for _, message in (direct, ours)}) == 1


@pytest.mark.parametrize("name", DIFFERENT)
def test_a_difference_is_on_the_list(both, name):
    one, direct_status, our_status, row = DIFFERENT[name]
    direct, ours = both(one)
    assert (direct[0], ours[0]) == (direct_status, our_status)
    assert ours != direct
    assert f"\n| {row}" in (ROOT / "docs/api.md").read_text()
