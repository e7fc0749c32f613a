import anthropic
import openai
import pytest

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


def test_the_default_cap_shrinks_to_the_context_and_the_engine_clips_a_clients_own(client):
    prompt = [1] * 39_997
    assert client.completions.create(model="any", prompt=prompt).usage.completion_tokens == 3
    assert client.completions.create(model="any", prompt=prompt, max_tokens=4).usage.completion_tokens == 3
    with pytest.raises(openai.BadRequestError) as error:
        client.completions.create(model="any", prompt=[*prompt, 1, 1, 1], max_tokens=4)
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


def test_a_card_has_the_limit_that_the_cell_can_serve(client):
    [model] = client.models.list()
    assert (model.max_model_len, model.owned_by) == (40_000, "emulated")


def test_several_prompts_and_choices_are_one_request(cell, client):
    before = sum(cell.counts().values())
    answer = client.completions.create(model="any", prompt=["one", "two"], n=2, max_tokens=2, echo=True)
    assert [choice.text for choice in answer.choices] == [
        f"{p}Emulated output," for p in ("one", "one", "two", "two")
    ]
    assert answer.usage.completion_tokens == 8
    wait_until(lambda: sum(cell.counts().values()) == before + 1)


def test_an_echo_needs_no_output(client):
    assert (
        client.completions.create(model="any", prompt="Hi", echo=True, max_tokens=0).choices[0].text == "Hi"
    )


def test_sequences_that_no_node_can_hold_together_are_a_400(client):
    with pytest.raises(openai.BadRequestError, match="Split the request") as error:
        client.completions.create(model="any", prompt="Hi", n=100, max_tokens=30_000)
    assert error.value.code == "does_not_fit"


def test_a_completion_still_takes_the_chats_name_for_its_cap(cell):
    answer = cell.post("/v1/completions", {"prompt": "Hi", "max_completion_tokens": "3"})
    assert answer.json()["usage"]["completion_tokens"] == 3


def test_a_response_comes_whole_or_streamed(cell, client):
    asked = {"model": "any", "input": "Hi", "max_output_tokens": 2}
    assert client.responses.create(**asked).output_text == "Emulated output,"
    with client.responses.stream(**asked) as stream:
        assert [event.delta for event in stream if hasattr(event, "delta")] == ["Emulated", " output,"]
        assert stream.get_final_response().usage.output_tokens == 2


@pytest.mark.parametrize("stream", [False, True])
def test_a_response_that_continues_another_goes_to_its_node(cell, client, stream):
    asked = {"model": "any", "input": "Hi", "max_output_tokens": 2}
    busy = cell.later(cell.ask, 100, node="node-1")
    cell.wait_for_state("node-1", "busy")
    first = client.responses.with_raw_response.create(**asked, stream=stream)
    response = [*first.parse()][-1].response if stream else first.parse()
    assert busy.result().is_success
    for name in cell.nodes:
        cell.wait_for_state(name, "idle")
    second = client.responses.with_raw_response.create(**asked, previous_response_id=response.id)
    assert first.headers["x-tpmppo-node"] == second.headers["x-tpmppo-node"] == "node-2"


def test_what_a_response_cannot_do_is_refused_clearly(client):
    with pytest.raises(openai.NotFoundError, match="Send the whole conversation"):
        client.responses.create(model="any", input="Hi", previous_response_id="resp_unknown")
    with pytest.raises(openai.BadRequestError, match="background"):
        client.responses.create(model="any", input="Hi", background=True)


def test_anthropics_client_works_and_gets_errors_in_its_own_shape(cell):
    asked = {"model": "any", "messages": CHAT, "max_tokens": 2}
    with anthropic.Anthropic(base_url=cell.url, api_key="the-api-key", max_retries=0) as client:
        assert client.messages.count_tokens(model="any", messages=CHAT).input_tokens == 5
        assert client.messages.create(**asked).content[0].text == "Emulated output,"
        with client.messages.stream(**asked) as stream:
            assert (stream.get_final_text(), stream.get_final_message().usage.output_tokens) == (
                "Emulated output,",
                2,
            )
        for caller, changes, kind in (
            (client, {"extra_headers": {"x-slo-s": "0.00001"}}, "rate_limit_error"),
            (client.with_options(api_key="another"), {}, "authentication_error"),
            (client, {"messages": []}, "invalid_request_error"),
        ):
            with pytest.raises(anthropic.APIStatusError) as error:
                caller.messages.create(**asked | changes)
            assert (error.value.body["type"], error.value.body["error"]["type"]) == ("error", kind)


def test_a_route_that_is_not_served_names_those_that_are(client):
    with pytest.raises(openai.NotFoundError, match=r"POST /v1/chat/completions.*POST /v1/messages"):
        client.moderations.create(input="Hi")


def test_no_page_of_another_origin_is_let_in_by_default(cell):
    preflight = {"origin": "https://chat.example", "access-control-request-method": "POST"}
    answer = cell.client.options(f"{cell.url}/v1/completions", headers=preflight)
    assert "access-control-allow-origin" not in answer.headers


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"n": 0}, "n:"),
        ({"n": 129, "prompt": ["one", "two"]}, "at most 256"),
        ({"max_tokens": 0}, "max_tokens"),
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
