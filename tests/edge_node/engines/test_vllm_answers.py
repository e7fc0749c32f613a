"""Streams of the Responses and Messages APIs, in the shapes that vLLM 0.32 gives them."""

import json

import pytest

from edge_node.engines.base import EngineBadRequest, EngineError
from edge_node.engines.vllm.answers import EventFilter, error_for


def event(kind, **fields):
    return f"event: {kind}\ndata: {json.dumps({'type': kind} | fields)}\n\n".encode()


def test_a_response_starts_with_its_first_token_and_keeps_its_last_event_back():
    events, created = EventFilter(hide_usage=False), event("response.created", response={"usage": None})
    delta = event("response.output_text.delta", delta="message_stop")
    done = event("response.completed", response={"usage": {"input_tokens": 7, "output_tokens": 2}})
    assert [events.filter(each) for each in (created, delta, done)] == [b"", created + delta, b""]
    assert events.end() == (done, (7, 2, None))


def test_a_messages_usage_includes_its_cached_tokens_and_needs_its_last_event():
    events = EventFilter(hide_usage=False)
    passed = event("message_start", message={"usage": {"input_tokens": 7, "output_tokens": 0}})
    passed += event(
        "message_delta", usage={"input_tokens": 3, "cache_read_input_tokens": 4, "output_tokens": 2}
    )
    assert events.filter(passed) == passed
    with pytest.raises(EngineError, match="ended early"):
        events.end()
    assert events.filter(event("message_stop")) == b""
    assert events.end() == (event("message_stop"), (7, 2, None))


@pytest.mark.parametrize(
    "failure",
    [
        event("error", error={"type": "internal_error", "message": "private"}),
        event("error", code=None, message="private"),
        event("response.failed", response={"status": "failed", "error": {"code": "server_error"}}),
        event("response.completed", response={"status": "cancelled"}),
    ],
)
def test_a_failure_in_either_stream_is_the_engines(failure):
    with pytest.raises(EngineError) as error:
        EventFilter(hide_usage=False).filter(failure)
    assert "private" not in str(error.value)


@pytest.mark.parametrize(("param", "kind"), [("response_id", EngineBadRequest), ("model", EngineError)])
def test_a_404_is_the_requests_unless_the_model_is_missing(param, kind):
    assert type(error_for(404, json.dumps({"error": {"message": "", "param": param}}), "")) is kind
