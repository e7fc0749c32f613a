"""Adapters, tool calls through four clients, and the estimate of a prompt's size, on real vLLM."""

import argparse
import json
import random
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean

import anthropic
import openai
import pytest

from controller.api.openai.estimates import PromptEstimate, PromptEstimator
from harness.cell import clean_environment, wait_until
from harness.vllm import HTTP, ROOT, START_S, TINY_LLAMA
from tpmppo.protocol.endpoints.completions import CompletionRequest

pytestmark = pytest.mark.vllm
streamed_or_not = pytest.mark.parametrize("stream", [False, True])

KEY = "a-key"
HI = [{"role": "user", "content": "Hi"}]
SCHEMA = {
    "type": "object",
    "properties": {"ok": {"type": "boolean"}},
    "required": ["ok"],
    "additionalProperties": False,
}
CHINESE = """
边缘节点收到请求以后会先检查显存是否足够。 调度器在每个时隙结束时决定哪些请求可以按时完成。
今天早上下了一场小雨所以街道显得格外安静。 请把这份报告翻译成英文并且保留原来的格式。
如果无线信号太弱上传就需要更长的时间。 她在图书馆里找到了一本关于古代天文学的书。
我们打算下个月去南方看望多年不见的朋友。 这家餐厅的面条虽然便宜味道却一点也不差。
孩子们放学以后喜欢在河边的草地上放风筝。 工程师花了整整一周才找出系统变慢的原因。
火车晚点了两个小时旅客只好在车站等待。 学习一门语言最重要的是每天坚持练习。
"""


def post(url, path, **body):
    headers = {"authorization": f"Bearer {KEY}", "x-request-id": "mine-17"}
    return HTTP.post(url + path, json=body, headers=headers, timeout=120)


def test_an_adapter_answers_from_its_loading_to_its_unloading(full_url, full_cell):
    def text(url, model):
        return post(url, "/v1/completions", model=model, prompt="Hi", max_tokens=8, temperature=0).json()[
            "choices"
        ][0]["text"]

    def limits():
        return {
            card["id"]: card["max_model_len"]
            for card in full_cell.controller.get("/v1/models").json()["data"]
        }

    post(
        full_url, "/v1/load_lora_adapter", lora_name="sql", lora_path=f"{TINY_LLAMA}/adapter"
    ).raise_for_status()
    assert text(full_cell.url, "sql") == text(full_url, "sql") != text(full_url, "tiny")
    wait_until(lambda: limits() == {"tiny": 2048, "alias": 2048, "sql": 2048})
    post(full_url, "/v1/unload_lora_adapter", lora_name="sql").raise_for_status()
    wait_until(lambda: "sql" not in limits())
    assert post(full_cell.url, "/v1/completions", model="sql", prompt="Hi").status_code == 503


def test_vllm_gets_the_clients_id_even_if_several_requests_share_it(full_cell):
    with ThreadPoolExecutor() as pool:
        answers = pool.map(
            lambda _: post(full_cell.url, "/v1/completions", prompt="Hi", max_tokens=32), range(3)
        )
        assert [(a.headers["x-request-id"], a.json()["id"]) for a in answers] == [
            ("mine-17", "cmpl-mine-17")
        ] * 3


def test_an_id_in_the_body_names_the_answer_as_on_vllm_itself(full_url, full_cell):
    body, key = {"prompt": "Hi", "max_tokens": 1, "request_id": "mine-18"}, {"authorization": f"Bearer {KEY}"}
    for url in (full_url, full_cell.url):
        answer = HTTP.post(f"{url}/v1/completions", json=body, headers=key, timeout=120)
        assert answer.json()["id"] == "cmpl-mine-18"
    assert answer.headers["x-request-id"] == "mine-18"


def test_tool_calls_and_a_continued_message_are_served_up_to_the_limit_on_a_mistral_tokenizer(mistral):
    def outcome(url, words, turns, options):
        messages = [{"role": "user", "content": " government" * words}, *turns]
        body = {"model": "tiny", "messages": messages, "max_tokens": 4, "temperature": 0} | options
        answer = post(url, "/v1/chat/completions", **body)
        return answer.status_code, answer.json().get("usage", {}) | {"prompt_tokens_details": None}

    call = {"id": "abcdefghi", "type": "function", "function": {"name": "check", "arguments": "{}"}}
    called = [
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "tool_call_id": call["id"], "content": "1"},
    ]
    tools = [{"type": "function", "function": {"name": "check", "parameters": SCHEMA}}]
    continued = {"continue_final_message": True, "add_generation_prompt": False}
    for chat in (
        (called, {}),
        (called, {"tools": tools, "tool_choice": "none"}),
        ([{"role": "assistant", "content": "Well"}], continued),
    ):
        # Each word is one token, and is estimated as about two.
        most_words = 1 + 2048 - outcome(mistral[0], 1, *chat)[1]["total_tokens"]
        for words, status in ((1, 200), (most_words, 200), (2500, 400)):
            direct, ours = (outcome(url, words, *chat) for url in mistral)
            assert (direct[0], ours) == (status, direct)


def chat_round_trip(url, stream):
    tools = [{"type": "function", "function": {"name": "check", "parameters": SCHEMA, "strict": True}}]
    with openai.OpenAI(base_url=f"{url}/v1", api_key=KEY, max_retries=0) as client:

        def ask(messages, **options):
            options |= {"model": "tiny", "messages": messages, "temperature": 0, "max_tokens": 64}
            if not stream:
                return client.chat.completions.create(**options).choices[0].message
            with client.chat.completions.stream(**options) as events:
                list(events)
                return events.current_completion_snapshot.choices[0].message

        [call] = ask(
            HI, tools=tools, tool_choice={"type": "function", "function": {"name": "check"}}
        ).tool_calls
        function = {"name": call.function.name, "arguments": call.function.arguments}
        calling = {
            "role": "assistant",
            "tool_calls": [{"id": call.id, "type": "function", "function": function}],
        }
        answer = ask([*HI, calling, {"role": "tool", "tool_call_id": call.id, "content": "1"}])
    return call.function.name, json.loads(call.function.arguments), answer.content


def responses_round_trip(url, stream):
    tools = [{"type": "function", "name": "check", "parameters": SCHEMA, "strict": True}]
    with openai.OpenAI(base_url=f"{url}/v1", api_key=KEY, max_retries=0) as client:

        def ask(**options):
            answer = client.responses.create(
                model="tiny", temperature=0, max_output_tokens=64, stream=stream, **options
            )
            return [*answer][-1].response if stream else answer

        first = ask(input="Hi", tools=tools, tool_choice={"type": "function", "name": "check"})
        [call] = first.output
        result = {"type": "function_call_output", "call_id": call.call_id, "output": "1"}
        answer = ask(input=[result], previous_response_id=first.id)
    return call.name, json.loads(call.arguments), answer.output_text


def anthropic_round_trip(url, stream):
    with anthropic.Anthropic(base_url=url, api_key=KEY, max_retries=0) as client:

        def ask(messages, **options):
            options |= {
                "model": "tiny",
                "messages": messages,
                "max_tokens": 64,
                "extra_body": {"temperature": 0},
            }
            if not stream:
                return client.messages.create(**options).content
            with client.messages.stream(**options) as events:
                return events.get_final_message().content

        [call] = ask(
            HI,
            tools=[{"name": "check", "input_schema": SCHEMA}],
            tool_choice={"type": "tool", "name": "check"},
        )
        calling = {
            "role": "assistant",
            "content": [{"type": "tool_use", "id": call.id, "name": call.name, "input": call.input}],
        }
        result = {
            "role": "user",
            "content": [{"type": "tool_result", "tool_use_id": call.id, "content": "1"}],
        }
        [answer] = ask([*HI, calling, result])
    return call.name, call.input, answer.text


@streamed_or_not
@pytest.mark.parametrize("round_trip", [chat_round_trip, responses_round_trip, anthropic_round_trip])
def test_a_tool_call_and_its_result_go_as_on_vllm_itself(full_url, full_cell, round_trip, stream):
    name, arguments, text = ours = round_trip(full_cell.url, stream)
    assert (name, list(arguments), bool(text)) == ("check", ["ok"], True)
    assert ours == round_trip(full_url, stream)


def test_litellm_sees_what_it_sees_on_vllm_itself(full_url, full_cell):
    def seen(url):
        command = [
            ROOT / ".venv-litellm/bin/python",
            "-I",
            Path(__file__).with_name("litellm_client.py"),
            f"{url}/v1",
            KEY,
        ]
        environment = clean_environment() | {"LITELLM_LOCAL_MODEL_COST_MAP": "True", "HF_HUB_OFFLINE": "1"}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=START_S)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    texts, round_trips, error = ours = seen(full_cell.url)
    assert texts[0] == texts[1] != ""
    assert [(name, list(arguments)) for name, arguments, _ in round_trips] == [("check", ["ok"])] * 2
    assert error == "ContextWindowExceededError"
    assert ours == seen(full_url)


def prompts_by_kind(half):
    """Twenty prompts of each kind. The two halves come from different text."""
    rng = random.Random(half)

    def pieces(text):
        text = text[half * len(text) // 2 :][: len(text) // 2]
        return [
            text[(start := rng.randrange(len(text) - 1000)) : start + rng.randint(200, 1000)]
            for _ in range(20)
        ]

    return {
        "English": pieces(" ".join((ROOT / "LICENSE").read_text().split())),
        "code": pieces(Path(argparse.__file__).read_text()),
        "Chinese": ["".join(rng.sample(CHINESE.split()[half::2], rng.randint(2, 6))) for _ in range(20)],
        "digits": [
            " ".join(str(rng.randrange(10 ** rng.randint(1, 12))) for _ in range(50)) for _ in range(20)
        ],
    }


def test_the_estimate_of_a_prompts_size_comes_close_once_it_has_learned(full_url):
    def count(prompt):
        return post(full_url, "/tokenize", prompt=prompt).json()["count"]

    def estimate(prompt):
        return PromptEstimate(CompletionRequest(prompt=prompt), estimator)

    def ratios():
        return {
            kind: [estimate(p).tokens[0] / count(p) for p in each]
            for kind, each in prompts_by_kind(1).items()
        }

    estimator = PromptEstimator()
    before = ratios()
    for prompts in zip(*prompts_by_kind(0).values(), strict=True):
        for prompt in prompts:
            estimate(prompt).learn(count(prompt))
    print("\nEstimate over true count, as mean (least to most): at first | after 80 answers")
    for kind, after in ratios().items():
        print(
            kind, *(f"{mean(r):.2f} ({min(r):.2f} to {max(r):.2f})" for r in (before[kind], after)), sep=" | "
        )
        assert mean(abs(ratio - 1) for ratio in after) < 0.2
