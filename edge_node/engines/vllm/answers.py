"""Reading what vLLM answers: its errors, and the events of its streams."""

import json
import re

from edge_node.engines.base import EngineBadRequest, EngineError, Json
from tpmppo.service.streaming import EVENT_END

# Most events hold none of these, and pass without being parsed.
_WORTH_READING = re.compile(rb'completion_tokens|"error"|"abort"|\[DONE\]|^:', re.MULTILINE)
_LONGEST_MESSAGE = 2_000
_ADVICE = {
    401: "Give its API key with --engine-api-key.",
    403: "Give its API key with --engine-api-key.",
    404: "It has no such model or route: check --model and the engine's URL.",
}


def error_for(status: int, text: str | bytes, subject: str) -> EngineError | EngineBadRequest:
    """Only a bad request's error repeats the engine's words, since they may quote the prompt."""
    if status not in (400, 413, 422):
        return EngineError(f"{subject} answers {status}. {_ADVICE.get(status, 'See its log.')}")
    try:
        body = json.loads(text)
        message = str(body.get("error", body)["message"])
    except (ValueError, LookupError, TypeError, AttributeError):
        message = f"{subject} answers {status}."
    return EngineBadRequest(message[:_LONGEST_MESSAGE].encode(errors="replace").decode())


def checked_answer(answer: Json) -> Json:
    """An engine that is shutting down answers 200, with what it had so far."""
    if "error" in answer:
        raise error_for(answer["error"]["code"], json.dumps(answer), "The engine")
    if any(choice.get("finish_reason") in ("abort", "error") for choice in answer["choices"]):
        raise EngineError("The engine gave up in mid-request. See its log.")
    return answer


class EventFilter:
    """Passes on whole events unchanged, but for `[DONE]` and a usage event that nobody asked for."""

    def __init__(self, *, keep_usage: bool) -> None:
        self._keep_usage = keep_usage
        self._output_tokens: int | None = None
        self._done = False

    def filter(self, events: bytes) -> bytes:
        if not _WORTH_READING.search(events):
            return events
        return b"".join(event + EVENT_END for event in events.split(EVENT_END) if self._passes(event))

    def output_tokens(self) -> int:
        """Call it at the stream's end."""
        if not self._done or self._output_tokens is None:
            raise EngineError("The engine's stream ended early. See its log.")
        return self._output_tokens

    def _passes(self, event: bytes) -> bool:
        if not event.startswith(b"data:"):  # A keep-alive comment, which must not pass for a first token.
            return False
        if (data := event.removeprefix(b"data:").strip()) == b"[DONE]":
            self._done = True
            return False
        chunk = checked_answer(json.loads(data))
        if chunk.get("usage"):
            self._output_tokens = int(chunk["usage"]["completion_tokens"])
        return bool(chunk["choices"]) or self._keep_usage
