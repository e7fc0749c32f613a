"""Reading what an engine answers, in each of its APIs: errors, usage, and the events of its streams."""

import json
import re

from edge_node.engines.base import EngineBadRequest, EngineError
from tpmppo.protocol.inference import Json
from tpmppo.protocol.internal import Usage
from tpmppo.service.streaming import EVENT_END

SEE_ITS_LOG = "See its log."
_OPENING_EVENTS = ("response.created", "response.in_progress")
_CLOSING_EVENTS = ("response.completed", "response.incomplete", "response.failed", "message_stop")
_DONE = b"[DONE]" + EVENT_END
# A token's event holds none of these JSON strings, and passes without being parsed. The one quote in front
# lets the search skip ahead, which makes it ten times as fast as plain alternatives.
_NOT_IN_A_TOKEN = "error", "abort", "output_tokens", *_OPENING_EVENTS, *_CLOSING_EVENTS
_WORTH_READING = re.compile(
    rb'"(?:choices": ?\[\]|finish_reason": ?"|%b)' % "|".join(_NOT_IN_A_TOKEN).encode()
)
_TOO_LONG = re.compile("maximum context length|exceeds the available context size")
_COMMENT = re.compile(b"\n:")
_LONGEST_MESSAGE = 20_000
_ADVICE = {
    401: "Give its API key with --engine-api-key.",
    403: "Give its API key with --engine-api-key.",
    404: "It has no such model or route: check --model and the engine's URL.",
}


def error_for(status: int, text: str | bytes, subject: str) -> EngineError | EngineBadRequest:
    """Only a bad request's error repeats the engine's words, since they may quote the prompt."""
    try:
        body = json.loads(text)
        error = body.get("error", body)
        error = {"message": error} if isinstance(error, str) else error
        message, param = str(error["message"])[:_LONGEST_MESSAGE], error.get("param")
    except (ValueError, LookupError, TypeError, AttributeError):
        message, param = f"{subject} answers {status}.", None
    # A 404 is the request's own if it is about something that the request names, such as an earlier response.
    if status not in (400, 413, 422, 501) and (status != 404 or param in (None, "model")):
        return EngineError(f"{subject} answers {status}. {_ADVICE.get(status, SEE_ITS_LOG)}")
    code = "context_length_exceeded" if _TOO_LONG.search(message) else "invalid_input"
    param = _encodable(param) if isinstance(param, str) else None
    return EngineBadRequest(status, code, _encodable(message), param=param)


def checked_answer(answer: Json) -> Json:
    """A whole answer or an event. An engine that is shutting down answers 200, with what it had so far."""
    if (error := answer.get("error")) or answer.get("type") == "error":
        code = (error or answer).get("code")
        raise error_for(code if isinstance(code, int) else 500, json.dumps(answer), "The engine")
    endings = {choice.get("finish_reason") for choice in answer.get("choices", ())} | {answer.get("status")}
    if endings & {"abort", "error", "failed", "cancelled"}:
        raise EngineError(f"The engine gave up in mid-request. {SEE_ITS_LOG}")
    return answer


def read_usage(usage: Json) -> Usage:
    """Only the Responses API states cached tokens without `--enable-prompt-tokens-details`."""
    if "completion_tokens" in usage:
        input_tokens, output_tokens = usage.get("prompt_tokens", 0), usage["completion_tokens"]
        cached = (usage.get("prompt_tokens_details") or {}).get("cached_tokens")
    elif details := usage.get("input_tokens_details"):
        input_tokens, output_tokens = usage["input_tokens"], usage["output_tokens"]
        cached = details.get("cached_tokens")
    else:
        # Anthropic's `input_tokens` leaves out the tokens of the prefix cache.
        inputs = "input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens"
        input_tokens, output_tokens = sum(usage.get(name) or 0 for name in inputs), usage["output_tokens"]
        cached = usage.get("cache_read_input_tokens")
    return Usage(int(input_tokens), int(output_tokens), None if cached is None else int(cached))


class EventFilter:
    """Passes whole events on unchanged, with these exceptions.

    Events that precede the first token wait for it, and the closing event is kept for `end`.
    Keep-alive comments are dropped, and with `hide_usage` so is the usage event.
    """

    def __init__(self, *, hide_usage: bool) -> None:
        self._hide_usage = hide_usage
        self._usage: Json = {}
        self._opening = self._closing = b""

    def filter(self, events: bytes) -> bytes:
        if _WORTH_READING.search(events) or events.endswith(_DONE) or _COMMENT.search(b"\n" + events):
            events = b"".join(e + EVENT_END for e in events.split(EVENT_END) if self._passes(e))
        if events and self._opening:
            events, self._opening = self._opening + events, b""
        return events

    def end(self) -> tuple[bytes, Usage]:
        """The events that are still to be sent, and the stream's usage."""
        if not (self._closing and self._usage):
            raise EngineError(f"The engine's stream ended early. {SEE_ITS_LOG}")
        return self._opening + self._closing, read_usage(self._usage)

    def _passes(self, event: bytes) -> bool:
        if not (data := (b"\n" + event).partition(b"\ndata:")[2].strip()):
            return False
        chunk = {} if data == b"[DONE]" else checked_answer(json.loads(data))
        answer = checked_answer(chunk.get("response") or chunk.get("message") or {}) or chunk
        self._usage |= answer.get("usage") or {}
        if not chunk or chunk.get("type") in _CLOSING_EVENTS:
            self._closing += event + EVENT_END
        elif chunk.get("type") in _OPENING_EVENTS:
            self._opening += event + EVENT_END
        else:
            return not (self._hide_usage and chunk.get("choices") == [])
        return False


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode()
