import openai
import pytest

from controller.api.openai.schemas import ChatRequest
from harness.cell import wait_until

# The client marks /v1/completions as deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:deprecated:DeprecationWarning")

CHAT = [{"role": "user", "content": "Grüße aus dem Rand"}]


@pytest.fixture
def client(cell):
    with openai.OpenAI(base_url=f"{cell.url}/v1", api_key="the-api-key", max_retries=0) as client:
        yield client


def test_a_completion_counts_in_the_goodput_and_names_its_node(cell, client):
    good = cell.counts().get("good", 0)
    [model] = client.models.list()
    answer = client.completions.with_raw_response.create(model=model.id, prompt=["Hi there"], max_tokens=5)
    assert answer.parse().usage.completion_tokens == 5
    assert answer.headers["x-tpmppo-node"] in cell.nodes
    assert float(answer.headers["x-tpmppo-wait-s"]) > 0
    wait_until(lambda: cell.counts().get("good") == good + 1)


def test_a_streamed_chat_has_text_and_usage(client):
    *chunks, last = client.chat.completions.create(
        model="any",
        messages=CHAT,
        max_completion_tokens=6,
        stream=True,
        stream_options={"include_usage": True},
    )
    assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks)
    assert [chunk.choices[0].delta.role for chunk in chunks] == ["assistant", *[None] * 5]
    assert (last.choices, last.usage.completion_tokens) == ([], 6)


def test_the_default_cap_shrinks_to_the_context_but_a_clients_own_is_never_clipped(client):
    prompt = [1] * 39_997
    assert client.completions.create(model="any", prompt=prompt).usage.completion_tokens == 3
    with pytest.raises(openai.BadRequestError) as error:
        client.completions.create(model="any", prompt=prompt, max_tokens=4)
    assert error.value.code == "context_length_exceeded"


def test_a_rejection_is_a_429_with_its_reason(client):
    with pytest.raises(openai.RateLimitError) as error:
        client.chat.completions.create(model="any", messages=CHAT, extra_headers={"x-slo-s": "0.00001"})
    assert (error.value.code, error.value.response.headers["retry-after"]) == ("deadline_cannot_be_met", "1")
    assert error.value.request_id


def test_the_client_does_not_retry_a_deadline_that_is_too_short(cell, client):
    rejected = cell.counts().get("rejected", 0)
    with pytest.raises(openai.RateLimitError):
        client.with_options(max_retries=2).completions.create(
            model="any", prompt=[1], extra_headers={"x-slo-s": "0.00001"}
        )
    assert cell.counts()["rejected"] == rejected + 1


def test_a_model_can_be_looked_up(client):
    [model] = client.models.list()
    assert client.models.retrieve(model.id) == model
    with pytest.raises(openai.NotFoundError):
        client.models.retrieve("some/other")


def test_a_chat_is_counted_with_what_vllm_gives_its_template():
    asked = ChatRequest(messages=CHAT, reasoning_effort="low", chat_template_kwargs={"date": "today"})
    expected = {"enable_thinking": True, "reasoning_effort": "low", "date": "today"}
    assert asked.to_count().chat_template_kwargs == expected


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"n": 2}, "n:"),
        ({"best_of": 2}, "best_of:"),
        ({"prompt": ["one", "two"]}, "one prompt per request"),
        ({"prompt": ""}, "prompt"),
        ({"extra_headers": {"x-slo-s": "nan"}}, "x-slo-s"),
        ({"extra_headers": {"x-slo-s": "soon"}}, "x-slo-s"),
    ],
)
def test_bad_input_is_a_400_in_openais_shape(client, options, named):
    with pytest.raises(openai.BadRequestError) as error:
        client.completions.create(**{"model": "any", "prompt": "Hi"} | options)
    assert error.value.type == "invalid_request_error"
    assert named in error.value.body["message"]


@pytest.mark.parametrize("odd", ['"temperature": NaN', '"stop": "\\ud800"'])
def test_a_value_that_json_cannot_carry_is_a_400(cell, odd):
    answer = cell.client.post(
        f"{cell.url}/v1/completions",
        content=f'{{"prompt": [1], {odd}}}',
        headers={"content-type": "application/json"},
    )
    assert answer.status_code == 400
