"""The emulated engine's fixed text, in the answer formats of the four APIs."""

import itertools
import time
import uuid
from abc import ABC, abstractmethod

from tpmppo.protocol.base import Json, Usage
from tpmppo.protocol.endpoints.base import InferenceRequest
from tpmppo.protocol.endpoints.completions import CompletionRequest
from tpmppo.protocol.events import server_sent_event as _event

_WORDS = ("Emulated", " output,", " from", " no", " real", " model.")


def _text(tokens: range) -> str:
    return "".join((" " if n and not n % len(_WORDS) else "") + _WORDS[n % len(_WORDS)] for n in tokens)


def _counts(usage: Usage) -> Json:
    return {"input_tokens": usage.input_tokens, "output_tokens": usage.output_tokens}


class EmulatedAnswer(ABC):
    """Each sequence has `output_tokens`. It `stops` by itself there, or else has reached its cap.

    A cap of 0 still costs the prefill's one token, as in vLLM. With `details`, usage has the cached tokens.
    """

    def __init__(
        self,
        request: InferenceRequest,
        model: str,
        prompt_tokens: list[int],
        output_tokens: int,
        *,
        stops: bool,
        details: bool,
    ) -> None:
        self.request, self.prompt_tokens, self.output_tokens = request, prompt_tokens, output_tokens
        self.cached_tokens = 0  # known from the first token on
        self._stops, self._details = stops, details
        self._model, self._id, self._created = model, uuid.uuid4().hex, int(time.time())
        self._event_numbers = itertools.count()
        self._repeated_events: dict[int, bytes] = {}

    @property
    def usage(self) -> Usage:
        sequences = len(self.prompt_tokens) * self.request.sequences_per_prompt
        cached_tokens = self.cached_tokens if self._details else None
        return Usage(sum(self.prompt_tokens), sequences * self.output_tokens, cached_tokens)

    @abstractmethod
    def whole(self) -> Json: ...

    @abstractmethod
    def events_of(self, token: int) -> bytes:
        """The events of a stream that carry each sequence's `token`-th token."""

    @abstractmethod
    def last_events(self, *, with_usage: bool) -> bytes: ...


class _Choices(EmulatedAnswer):
    """A completion or a chat."""

    def whole(self) -> Json:
        choices = self._choices("message", range(self.output_tokens))
        return self._head("") | {"choices": choices, "usage": self._usage()}

    def events_of(self, token: int) -> bytes:
        if token in (0, self.output_tokens - 1):
            return self._events_of(token)
        # Between the first and the last token, events repeat with the words.
        if (word := token % len(_WORDS)) not in self._repeated_events:
            self._repeated_events[word] = self._events_of(token)
        return self._repeated_events[word]

    def last_events(self, *, with_usage: bool) -> bytes:
        usage = _event(self._head(".chunk") | {"choices": [], "usage": self._usage()})
        return (usage if with_usage else b"") + b"data: [DONE]\n\n"

    def _events_of(self, token: int) -> bytes:
        choices = self._choices("delta", range(token, token + 1))
        return b"".join(_event(self._head(".chunk") | {"choices": [choice]}) for choice in choices)

    def _head(self, chat_suffix: str) -> Json:
        chat = self.request.endpoint == "chat/completions"
        return {
            "id": f"{'chatcmpl' if chat else 'cmpl'}-{self._id}",
            "object": f"chat.completion{chat_suffix}" if chat else "text_completion",
            "created": self._created,
            "model": self._model,
            "system_fingerprint": "emulated",
        }

    def _choices(self, chat_key: str, tokens: range) -> list[Json]:
        request, first = self.request, not tokens.start
        text = "" if request.cap == 0 else _text(tokens)
        contents: list[Json]
        if isinstance(request, CompletionRequest):
            echoes = [p if request.echo and first and isinstance(p, str) else "" for p in request.prompts]
            contents = [{"text": echo + text} for echo in echoes for _ in range(request.sequences_per_prompt)]
        else:  # Clients join a stream's strings, so the role comes once.
            role = {"role": "assistant"} if first else {}
            contents = [{chat_key: role | {"content": text}}] * request.sequences_per_prompt
        reason = "stop" if self._stops else "length"
        end = {"logprobs": None, "finish_reason": reason if tokens.stop == self.output_tokens else None}
        return [{"index": index, **content, **end} for index, content in enumerate(contents)]

    def _usage(self) -> Json:
        prompt, completion, cached = self.usage
        usage = {
            "prompt_tokens": prompt,
            "completion_tokens": completion,
            "total_tokens": prompt + completion,
        }
        return usage | ({"prompt_tokens_details": {"cached_tokens": cached}} if self._details else {})


class _Response(EmulatedAnswer):
    """Of OpenAI's Responses API."""

    def whole(self) -> Json:
        usage = _counts(self.usage) | {"total_tokens": self.usage.total_tokens}
        usage |= {
            "input_tokens_details": {"cached_tokens": self.cached_tokens},
            "output_tokens_details": {"reasoning_tokens": 0},
        }
        capped = {"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}}
        ending = {"status": "completed"} if self._stops else capped
        return self._response([self._item([self._part(self.output_tokens)])]) | ending | {"usage": usage}

    def events_of(self, token: int) -> bytes:
        opening = b""
        if not token:
            opening = self._event("created", response=self._response([]))
            opening += self._event("output_item.added", output_index=0, item=self._item([]))
            opening += self._part_event("content_part.added", part=self._part(0))
        delta = _text(range(token, token + 1))
        return opening + self._part_event("output_text.delta", delta=delta, logprobs=[])

    def last_events(self, *, with_usage: bool) -> bytes:
        part = self._part(self.output_tokens)
        return (
            self._part_event("output_text.done", text=part["text"], logprobs=[])
            + self._part_event("content_part.done", part=part)
            + self._event("output_item.done", output_index=0, item=self._item([part]))
            + self._event("completed", response=self.whole())
        )

    def _response(self, output: list[Json]) -> Json:
        head = {"id": f"resp_{self._id}", "object": "response", "created_at": self._created}
        no_tools = {"tools": [], "tool_choice": "none", "parallel_tool_calls": False}
        return head | no_tools | {"model": self._model, "status": "in_progress", "output": output}

    def _item(self, content: list[Json]) -> Json:
        head = {"id": f"msg_{self._id}", "type": "message", "role": "assistant"}
        return head | {"status": "completed" if content else "in_progress", "content": content}

    def _part(self, tokens: int) -> Json:
        return {"type": "output_text", "text": _text(range(tokens)), "annotations": []}

    def _part_event(self, kind: str, **fields: object) -> bytes:
        return self._event(kind, item_id=f"msg_{self._id}", output_index=0, content_index=0, **fields)

    def _event(self, kind: str, **fields: object) -> bytes:
        return _event({"type": f"response.{kind}", "sequence_number": next(self._event_numbers), **fields})


class _AnthropicMessage(EmulatedAnswer):
    def whole(self) -> Json:
        content = [{"type": "text", "text": _text(range(self.output_tokens))}]
        return self._message(content) | {"stop_reason": self._stop_reason, "usage": self._usage()}

    def events_of(self, token: int) -> bytes:
        opening, block = b"", {"type": "text", "text": ""}
        if not token:
            message = self._message([]) | {"usage": self._usage() | {"output_tokens": 0}}
            opening = _event({"type": "message_start", "message": message})
            opening += _event({"type": "content_block_start", "index": 0, "content_block": block})
        delta = {"type": "text_delta", "text": _text(range(token, token + 1))}
        return opening + _event({"type": "content_block_delta", "index": 0, "delta": delta})

    def last_events(self, *, with_usage: bool) -> bytes:
        ending = {"stop_reason": self._stop_reason, "stop_sequence": None}
        return (
            _event({"type": "content_block_stop", "index": 0})
            + _event({"type": "message_delta", "delta": ending, "usage": self._usage()})
            + _event({"type": "message_stop"})
        )

    @property
    def _stop_reason(self) -> str:
        return "end_turn" if self._stops else "max_tokens"

    def _message(self, content: list[Json]) -> Json:
        head = {"id": f"msg_{self._id}", "type": "message", "role": "assistant", "model": self._model}
        return head | {"content": content, "stop_reason": None, "stop_sequence": None}

    def _usage(self) -> Json:
        """Anthropic's `input_tokens` leaves out the cached tokens."""
        usage = _counts(self.usage)
        if self._details:
            usage["input_tokens"] -= self.cached_tokens
            usage["cache_read_input_tokens"] = self.cached_tokens
        return usage


ANSWERS: dict[str, type[EmulatedAnswer]] = {
    "completions": _Choices,
    "chat/completions": _Choices,
    "responses": _Response,
    "messages": _AnthropicMessage,
}
