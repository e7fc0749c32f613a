"""Outside clients, unchanged but for their base URL, against the OpenAI API on real vLLM."""

import json
import subprocess

import openai
import pytest

from harness.cell import clean_environment, wait_until
from harness.vllm import ROOT, START_S, TINY_LLAMA

# The openai package calls its completions endpoint deprecated; vLLM and its users do not.
pytestmark = [pytest.mark.vllm, pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")]

API_KEY = "a-key"
GUIDELLM = ROOT / ".venv-guidellm/bin/guidellm"
GREEDY = {"model": TINY_LLAMA, "temperature": 0, "max_tokens": 24}
PROMPT = "Naïve schedulers 🙂 waste"
MESSAGES = [{"role": "user", "content": PROMPT}]


@pytest.fixture
def ours(llama_cell):
    with openai.OpenAI(base_url=f"{llama_cell.url}/v1", api_key=API_KEY, max_retries=0) as client:
        yield client


@pytest.fixture
def direct(llama_url):
    with openai.OpenAI(base_url=f"{llama_url}/v1", api_key="none", max_retries=0) as client:
        yield client


def complete(client, **options):
    answer = client.completions.create(prompt=PROMPT, **GREEDY | options)
    return answer.choices[0].text, answer.choices[0].finish_reason, answer.usage.total_tokens


def chat(client, **options):
    answer = client.chat.completions.create(messages=MESSAGES, **GREEDY | options)
    return answer.choices[0].message.content, answer.choices[0].finish_reason, answer.usage.total_tokens


def streamed(create, text_of, **options):
    *chunks, last = create(stream=True, stream_options={"include_usage": True}, **GREEDY | options)
    text = "".join(text_of(chunk.choices[0]) or "" for chunk in chunks)
    return text, chunks[-1].choices[0].finish_reason, last.usage.total_tokens


def complete_streamed(client, **options):
    return streamed(client.completions.create, lambda choice: choice.text, prompt=PROMPT, **options)


def chat_streamed(client, **options):
    create = client.chat.completions.create
    return streamed(create, lambda choice: choice.delta.content, messages=MESSAGES, **options)


@pytest.mark.parametrize("ask", [complete, chat, complete_streamed, chat_streamed])
def test_greedy_text_and_usage_equal_vllms_own(ours, direct, ask):
    text, *_ = answer = ask(ours)
    assert text
    assert answer == ask(direct)


def test_sampling_parameters_pass_through(ours, direct):
    assert chat(ours, temperature=1, seed=1) == chat(direct, temperature=1, seed=1)
    assert chat(ours, temperature=1, seed=1) != chat(ours, temperature=1, seed=2)


def test_a_stream_of_characters_with_several_bytes_arrives_whole(ours):
    e_acute = 2634
    text, *_ = complete_streamed(ours, logit_bias={str(e_acute): 100})
    assert text == "é" * GREEDY["max_tokens"]


def test_the_model_is_listed(ours):
    assert [model.id for model in ours.models.list()] == [TINY_LLAMA]


def test_errors_arrive_as_the_clients_own_kinds(ours):
    with pytest.raises(openai.RateLimitError) as error:
        complete(ours, extra_headers={"x-slo-s": "0.001"})
    assert error.value.code == "deadline_cannot_be_met"
    assert "retry-after" in error.value.response.headers
    with pytest.raises(openai.BadRequestError, match="greater than max_model_len"):
        complete(ours, max_tokens=5000)
    with pytest.raises(openai.BadRequestError, match="top_p"):
        complete(ours, top_p=7)
    with pytest.raises(openai.AuthenticationError):
        complete(ours.with_options(api_key="another"))


def test_a_guidellm_run_succeeds_and_counts_as_goodput(llama_cell, tmp_path):
    def good():
        return llama_cell.controller.metrics()("tpmppo_requests_total", outcome="good")

    wait_until(lambda: llama_cell.states()["node-1"] == "idle")
    requests, before, report = 8, good(), tmp_path / "report.json"
    options = {
        "backend": f"kind=openai_http,target={llama_cell.url},api_key={API_KEY}",
        "profile": "kind=concurrent,streams=2",
        "constraint": f"kind=max_requests,count={requests}",
        "data": "kind=synthetic_text,prompt_tokens=32,output_tokens=16",
        "output": f"kind=json,path={report}",
    }
    command = [
        GUIDELLM,
        "run",
        "--disable-progress",
        *(f"--{name}={value}" for name, value in options.items()),
    ]
    done = subprocess.run(
        command, cwd=tmp_path, env=clean_environment(), capture_output=True, text=True, timeout=START_S
    )
    assert done.returncode == 0, done.stdout + done.stderr
    (benchmark,) = json.loads(report.read_text())["benchmarks"]
    assert not benchmark["requests"]["errored"]
    assert [each["output_tokens"] for each in benchmark["requests"]["successful"]] == [16] * requests
    wait_until(lambda: good() >= before + requests)
