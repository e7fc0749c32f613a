"""Usage and streams, in the shapes that vLLM 0.32 gives them."""

import json

import pytest

from edge_node.engines.base import EngineBadRequest, EngineError
from edge_node.engines.remote.answers import EventFilter, error_for
from tpmppo.protocol.endpoints.chat import ChatRequest
from tpmppo.protocol.endpoints.messages import MessagesRequest
from tpmppo.protocol.endpoints.responses import ResponsesRequest


def event(kind, **fields):
    return f"event: {kind}\ndata: {json.dumps({'type': kind} | fields)}\n\n".encode()


def test_a_response_starts_with_its_first_token_and_keeps_its_last_event_back():
    events, created = (
        EventFilter(ResponsesRequest, hide_usage=False),
        event("response.created", response={"usage": None}),
    )
    delta = event("response.output_text.delta", delta="message_stop")
    done = event("response.completed", response={"usage": {"input_tokens": 7, "output_tokens": 2}})
    assert [events.filter(each) for each in (created, delta, done)] == [b"", created + delta, b""]
    assert events.end() == (done, (7, 2, None))


def test_a_messages_usage_includes_its_cached_tokens_and_needs_its_last_event():
    events = EventFilter(MessagesRequest, hide_usage=False)
    passed = event("message_start", message={"usage": {"input_tokens": 7, "output_tokens": 0}})
    passed += event(
        "message_delta", usage={"input_tokens": 3, "cache_read_input_tokens": 4, "output_tokens": 2}
    )
    assert events.filter(passed) == passed
    with pytest.raises(EngineError, match="ended early"):
        events.end()
    assert events.filter(event("message_stop")) == b""
    assert events.end() == (event("message_stop"), (7, 2, 4))


@pytest.mark.parametrize(
    ("adapter", "usage", "cached_tokens"),
    [
        (ChatRequest, {"prompt_tokens": 7, "completion_tokens": 2}, None),
        (ChatRequest, {"prompt_tokens": 7, "completion_tokens": 2, "prompt_tokens_details": None}, None),
        (
            ChatRequest,
            {"prompt_tokens": 7, "completion_tokens": 2, "prompt_tokens_details": {"cached_tokens": 0}},
            0,
        ),
        (
            ChatRequest,
            {"prompt_tokens": 7, "completion_tokens": 2, "prompt_tokens_details": {"cached_tokens": 4}},
            4,
        ),
        (
            ResponsesRequest,
            {"input_tokens": 7, "output_tokens": 2, "input_tokens_details": {"cached_tokens": 4}},
            4,
        ),
        (ResponsesRequest, {"input_tokens": 7, "output_tokens": 2}, None),
        (MessagesRequest, {"input_tokens": 7, "output_tokens": 2}, None),
        (
            MessagesRequest,
            {
                "input_tokens": 1,
                "output_tokens": 2,
                "cache_read_input_tokens": 0,
                "cache_creation_input_tokens": 6,
            },
            0,
        ),
    ],
)
def test_cached_tokens_are_known_only_if_the_engine_states_them(adapter, usage, cached_tokens):
    assert adapter.read_usage(usage) == (7, 2, cached_tokens)


def test_a_token_is_not_parsed_whatever_its_text_and_even_with_a_running_usage(monkeypatch):
    choice = {"delta": {"content": '"choices":[] [DONE]\n\n: an error'}, "finish_reason": None}
    token = f"data: {json.dumps({'choices': [choice], 'usage': {'completion_tokens': 1}})}\n\n".encode()
    monkeypatch.delattr(json, "loads")
    assert EventFilter(ChatRequest, hide_usage=False).filter(token * 2) == token * 2


def test_a_comment_passes_at_once_and_does_not_stand_for_the_first_token():
    events, comment = EventFilter(ResponsesRequest, hide_usage=False), b": keep-alive\n\n"
    created, token = event("response.created"), event("response.output_text.delta")
    passed = [events.filter(each) for each in (created + comment, comment, token + comment)]
    assert passed == [comment, comment, created + token + comment]


@pytest.mark.parametrize(
    ("adapter", "failure"),
    [
        (MessagesRequest, event("error", error={"type": "internal_error", "message": "private"})),
        (ResponsesRequest, event("error", code=None, message="private")),
        (
            ResponsesRequest,
            event("response.failed", response={"status": "failed", "error": {"code": "server_error"}}),
        ),
        (ResponsesRequest, event("response.completed", response={"status": "cancelled"})),
    ],
)
def test_a_failure_in_either_stream_is_the_engines(adapter, failure):
    with pytest.raises(EngineError) as error:
        EventFilter(adapter, hide_usage=False).filter(failure)
    assert "private" not in str(error.value)


@pytest.mark.parametrize(("param", "kind"), [("response_id", EngineBadRequest), ("model", EngineError)])
def test_a_404_is_the_requests_unless_the_model_is_missing(param, kind):
    assert type(error_for(404, json.dumps({"error": {"message": "", "param": param}}), "")) is kind
