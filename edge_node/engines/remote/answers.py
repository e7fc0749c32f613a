"""Reading what an engine answers: its errors, and the events of its streams."""

import json
import math
import re
import time
from collections.abc import Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import cache, lru_cache

from edge_node.engines.base import EngineBadRequest, EngineBusy, EngineError, LongAnswer
from tpmppo.model.scenario import MAX_TOKENS
from tpmppo.protocol.base import MAX_NESTING, Json, Usage, dump_json, forwardable
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.events import EVENT_END, data_of, has_data

# All that reading JSON of an unexpected form can raise.
UNREADABLE = ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError
SEE_ITS_LOG = "See its log."
_LONGEST_RETRY_AFTER_S = 86_400
# How engines word a prompt that is too long.
_TOO_LONG = re.compile(
    "maximum context length"  # vLLM
    "|exceeds the available context size|larger than the max context size"  # llama.cpp
    "|longer than the model's context length|exceeds the maximum allowed length"  # SGLang
    "|prompt is too long after expanding"  # SGLang, with media
)
_CACHE_OVERFLOW = "Context size has been exceeded"
_NO_ROUTE = b'{"detail":"Not Found"}'  # vLLM has only the routes that suit its model.
LONG_ANSWER_BYTES = 2**21
_USAGE = re.compile(rb'"usage": ?(?=\{)')
_LONGEST_MESSAGE = 20_000
_ADVICE = {
    401: "Give its API key with --engine-api-key.",
    403: "Give its API key with --engine-api-key.",
    404: "It has no such model or route: check --model and the engine's URL.",
}
# What the fields of a model card must be, of those that the cell reads.
_CARD_FIELDS: dict[str, Callable[[object], object]] = {
    "id": lambda name: isinstance(name, str) and name,
    "object": lambda kind: kind == "model",
    "created": lambda time_s: type(time_s) is int,
    "owned_by": lambda name: isinstance(name, str),
    "root": lambda name: isinstance(name, str | None),
    "parent": lambda name: isinstance(name, str | None),
    "max_model_len": lambda tokens: tokens is None or (type(tokens) is int and 1 < tokens <= 10 * MAX_TOKENS),
}


class CacheOverflow(EngineError):
    """llama.cpp's slots share one cache, and their requests have outgrown it together."""


def error_for(
    status: int, text: str | bytes, subject: str, retry_after: str = ""
) -> EngineError | EngineBadRequest:
    """Only a bad request's error repeats the engine's words, since they may quote the prompt."""
    if status in (429, 503):
        message = f"{subject} answers {status}: it is full or still loading. Ask again later."
        return EngineBusy(message, status, _retry_after_s(retry_after))
    if status == 404 and text == _NO_ROUTE:
        return EngineBadRequest(
            404, "invalid_input", f"{subject} has no such route. Check its URL and model."
        )
    try:
        body = json.loads(text)
        error = body.get("error", body)
        error = {"message": error} if isinstance(error, str) else error
        message, param = str(error["message"])[:_LONGEST_MESSAGE], error.get("param")
    except UNREADABLE:
        message, param = f"{subject} answers {status}.", None
    # A 404 is the request's own if it is about something that the request names, such as an earlier response.
    if status not in (400, 413, 422, 501) and (status != 404 or param in (None, "model")):
        if _CACHE_OVERFLOW in message:
            return CacheOverflow(f"{subject} answers {status}: its KV cache has overflowed. Ask again.")
        return EngineError(f"{subject} answers {status}. {_ADVICE.get(status, SEE_ITS_LOG)}")
    code = "context_length_exceeded" if _TOO_LONG.search(message) else "invalid_input"
    param = _encodable(param) if isinstance(param, str) else None
    return EngineBadRequest(status, code, _encodable(message), param=param)


def checked_answer(adapter: type[InferenceRequest], answer: Json) -> Json:
    """A whole answer or an event, unless it shows that the engine has failed."""
    if (error := answer.get("error")) or answer.get("type") == "error":
        code = (error if isinstance(error, dict) else answer).get("code")
        raise error_for(code if isinstance(code, int) else 500, json.dumps(answer), "The engine")
    if adapter.gave_up(answer):
        raise EngineError(f"The engine gave up in mid-request. {SEE_ITS_LOG}")
    return answer


def read_answer(adapter: type[InferenceRequest], content: bytes) -> Json:
    """A whole answer. With logprobs it can take seconds to parse, in which no stream would get a token."""
    if len(content) > LONG_ANSWER_BYTES and (found := _USAGE.match(content, content.rfind(b'"usage":'))):
        from_usage = content[found.end() : found.end() + _LONGEST_MESSAGE].decode(errors="ignore")
        answer = LongAnswer(usage=json.JSONDecoder().raw_decode(from_usage)[0])
        answer.content = content
        return answer
    return checked_answer(adapter, json.loads(content))


@lru_cache(maxsize=256)
def model_cards(listing: str) -> dict[str, Json]:
    """The cards of `/v1/models` by name, each without the fields that are absurd. Do not change them."""
    with suppress(*UNREADABLE):
        cards = ({k: v for k, v in card.items() if _is_sound(k, v)} for card in json.loads(listing)["data"])
        return {card["id"]: card for card in cards if "id" in card}
    return {}


class EventFilter:
    """Passes whole events on unchanged, with these exceptions.

    Events that precede the first token wait for it, and the closing event is kept for `end`.
    With `hide_usage`, the usage event is dropped.
    """

    def __init__(self, adapter: type[InferenceRequest], *, hide_usage: bool) -> None:
        self._adapter, self._hide_usage = adapter, hide_usage
        self._find_notable = _notable_pattern(adapter).search
        self._usage: Json = {}
        self._opening = self._closing = b""
        self.has_output = False

    def filter(self, events: bytes) -> bytes:
        """The events of tokens pass without being parsed."""
        if self._find_notable(events) or events.find(b"[DONE]\n") >= 0:  # On bytes, `in` is slower.
            events = b"".join(e + EVENT_END for e in events.split(EVENT_END) if e and self._passes(e))
        if not self.has_output and has_data(events):
            events, self._opening, self.has_output = self._opening + events, b"", True
        return events

    def end(self) -> tuple[bytes, Usage]:
        """The events that are still to be sent, and the stream's usage."""
        if not (self._closing and self._usage):
            raise EngineError(f"The engine's stream ended early. {SEE_ITS_LOG}")
        return self._opening + self._closing, self._adapter.read_usage(self._usage)

    def _passes(self, event: bytes) -> bool:
        adapter = self._adapter
        if not (data := data_of(event)):
            return True
        chunk = {} if data == b"[DONE]" else checked_answer(adapter, json.loads(data))
        if (answer := adapter.answer_in(chunk)) is not chunk:
            checked_answer(adapter, answer)
        self._usage |= answer.get("usage") or {}
        if data == b"[DONE]" or chunk.get("type") in adapter.closing_events:
            self._closing += event + EVENT_END
        elif chunk.get("type") in adapter.opening_events and not self.has_output:
            self._opening += event + EVENT_END
        else:
            return not (self._hide_usage and chunk.get("choices") == [])
        return False


@cache
def _notable_pattern(adapter: type[InferenceRequest]) -> re.Pattern[bytes]:
    """One quote before all alternatives lets the search skip from quote to quote, ten times as fast."""
    strings = "error", *adapter.notable_strings, *adapter.opening_events, *adapter.closing_events
    return re.compile(f'"(?:{"|".join(strings)})'.encode())


def _retry_after_s(header: str) -> int:
    """The header has seconds or a date. Anything else counts as 0."""
    with suppress(*UNREADABLE):
        is_date = header[:1].isalpha()
        wait_s = parsedate_to_datetime(header).timestamp() - time.time() if is_date else float(header)
        return min(max(math.ceil(wait_s), 0), _LONGEST_RETRY_AFTER_S)
    return 0


def _is_sound(field: str, value: object) -> bool:
    """Whether a card's field has the right type, and can be passed on as JSON."""
    with suppress(ValueError):
        text = dump_json(forwardable({field: value}))
        is_shallow = text.count(b"[") + text.count(b"{") < MAX_NESTING
        return is_shallow and (field not in _CARD_FIELDS or bool(_CARD_FIELDS[field](value)))
    return False


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode()
