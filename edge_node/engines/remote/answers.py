"""Reading what an engine answers: its errors, and the events of its streams."""

import json
import re
from functools import cache

from edge_node.engines.base import EngineBadRequest, EngineError
from tpmppo.protocol.base import Json, Usage
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.service.streaming import EVENT_END

SEE_ITS_LOG = "See its log."
_DONE = b"[DONE]" + EVENT_END
_TOO_LONG = re.compile("maximum context length|exceeds the available context size")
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


def checked_answer(adapter: type[InferenceRequest], answer: Json) -> Json:
    """A whole answer or an event, unless it shows that the engine has failed."""
    if (error := answer.get("error")) or answer.get("type") == "error":
        code = (error or answer).get("code")
        raise error_for(code if isinstance(code, int) else 500, json.dumps(answer), "The engine")
    if adapter.gave_up(answer):
        raise EngineError(f"The engine gave up in mid-request. {SEE_ITS_LOG}")
    return answer


class EventFilter:
    """Passes whole events on unchanged, with these exceptions.

    Events that precede the first token wait for it, and the closing event is kept for `end`.
    Keep-alive comments are dropped, and with `hide_usage` so is the usage event.
    """

    def __init__(self, adapter: type[InferenceRequest], *, hide_usage: bool) -> None:
        self._adapter, self._hide_usage = adapter, hide_usage
        self._find_notable = _notable_pattern(adapter).search
        self._usage: Json = {}
        self._opening = self._closing = b""
        self.passed_bytes = 0

    def filter(self, events: bytes) -> bytes:
        """The events of tokens pass without being parsed."""
        if self._find_notable(events) or events.endswith(_DONE) or events[0:1] == b":" or b"\n:" in events:
            events = b"".join(e + EVENT_END for e in events.split(EVENT_END) if self._passes(e))
        if self._opening and events:
            events, self._opening = self._opening + events, b""
        self.passed_bytes += len(events)
        return events

    def end(self) -> tuple[bytes, Usage]:
        """The events that are still to be sent, and the stream's usage."""
        if not (self._closing and self._usage):
            raise EngineError(f"The engine's stream ended early. {SEE_ITS_LOG}")
        return self._opening + self._closing, self._adapter.read_usage(self._usage)

    def _passes(self, event: bytes) -> bool:
        adapter = self._adapter
        if not (data := (b"\n" + event).partition(b"\ndata:")[2].strip()):
            return False
        chunk = {} if data == b"[DONE]" else checked_answer(adapter, json.loads(data))
        if (answer := adapter.answer_in(chunk)) is not chunk:
            checked_answer(adapter, answer)
        self._usage |= answer.get("usage") or {}
        if not chunk or chunk.get("type") in adapter.closing_events:
            self._closing += event + EVENT_END
        elif chunk.get("type") in adapter.opening_events:
            self._opening += event + EVENT_END
        else:
            return not (self._hide_usage and chunk.get("choices") == [])
        return False


@cache
def _notable_pattern(adapter: type[InferenceRequest]) -> re.Pattern[bytes]:
    """One quote before all alternatives lets the search skip from quote to quote, ten times as fast."""
    strings = "error", *adapter.notable_strings, *adapter.opening_events, *adapter.closing_events
    return re.compile(f'"(?:{"|".join(strings)})'.encode())


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode()
