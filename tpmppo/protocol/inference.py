"""What we read of a request to OpenAI's or Anthropic's API: only what scheduling needs.

The engine judges the request. So fields are read as leniently as vLLM reads them, and one that cannot be
read gets a harmless value here, and reaches the engine as it came.
"""

import json
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError, WrapValidator, model_validator

from tpmppo.protocol.base import MAX_PROMPT_CHARACTERS, MAX_PROMPT_TOKENS

Json = dict[str, Any]
Endpoint = Literal["completions", "chat/completions", "responses", "messages"]
TextOrIds = str | list[Any]

MAX_SEQUENCES = 256
COMPLETION_DEFAULT_CAP = 16  # OpenAI's and vLLM's own, for /v1/completions
# An engine makes an error for each bad item of a list, so it is spared a longer list of them than this.
_MOST_BAD_ITEMS = 100
# The keys under which the three chat formats nest their text.
_TEXT_KEYS = ("content", "text", "output", "thinking", "reasoning", "tool_calls", "function", "arguments")
_MEDIA_WORDS = ("image", "audio", "video", "file", "document")


def dump_json(value: object) -> bytes:
    """JSON that Python reads back as it was, even with NaN or a lone surrogate in it."""
    return json.dumps(value, ensure_ascii=False, separators=(",", ":")).encode(errors="backslashreplace")


def _if_invalid(fallback: object) -> WrapValidator:
    def validate(value: object, handler: Any) -> object:
        try:
            return handler(value)
        except ValidationError:
            return fallback

    return WrapValidator(validate)


_Number = Annotated[int | None, _if_invalid(1)]
_Flag = Annotated[bool | None, _if_invalid(None)]
_Text = Annotated[str | None, _if_invalid(None)]
_CHAT: list[Any] = [{"role": "user", "content": "Hi"}]


class InferenceRequest(BaseModel):
    """A request has one sequence for each prompt and choice. They all run on one node."""

    endpoint: ClassVar[Endpoint]
    # Where a default cap goes. None if the API requires a cap.
    cap_field: ClassVar[str | None] = "max_tokens"

    model: Any = None
    stream: _Flag = None
    user: _Text = None
    request_id: _Text = None
    min_tokens: _Number = None
    tools: Any = None
    documents: Any = None
    chat_template: Any = None
    chat_template_kwargs: Any = None

    @property
    @abstractmethod
    def cap(self) -> int | None:
        """The client's own cap on each sequence's output."""

    @property
    def sequences_per_prompt(self) -> int:
        return 1

    @property
    def truncated_to(self) -> int | None:
        """The tokens to which the engine is asked to cut a prompt; -1 for all that fit."""
        return None

    @property
    def turns(self) -> list[Any]:
        """A chat's messages."""
        return []

    @cached_property
    def prompts(self) -> list[TextOrIds]:
        """Text or token ids. A chat is one prompt: its messages' text, without the template."""
        return ["".join(filter(None, self.chat_parts))]

    @property
    def has_media(self) -> bool:
        return None in self.chat_parts

    @cached_property
    def chat_parts(self) -> list[str | None]:
        return list(_parts(self.turns))

    @cached_property
    def template_inputs(self) -> bytes:
        """What a chat template may add to the messages, such as tools, as JSON."""
        inputs = self.tools, self.documents, self.chat_template, self.chat_template_kwargs
        return b"".join(dump_json(value) for value in inputs if value)

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        for name, items in (("messages", self.turns), ("tools", self.tools)):
            if isinstance(items, list) and sum(not isinstance(i, dict) for i in items) > _MOST_BAD_ITEMS:
                raise ValueError(f"{name} must be a list of objects")
        if len(self.prompts) * self.sequences_per_prompt > MAX_SEQUENCES:
            raise ValueError(f"prompts times n may be at most {MAX_SEQUENCES}; split the request")
        for prompt in self.prompts:
            if len(prompt) > (MAX_PROMPT_CHARACTERS if isinstance(prompt, str) else MAX_PROMPT_TOKENS):
                most = f"{MAX_PROMPT_CHARACTERS} characters or {MAX_PROMPT_TOKENS} token ids"
                raise ValueError(f"a prompt may have at most {most}")
        return self


class _SampledRequest(InferenceRequest):
    """What completions and chats share."""

    max_tokens: _Number = None
    max_completion_tokens: _Number = None
    n: _Number = None
    truncate_prompt_tokens: Annotated[int | None, _if_invalid(None)] = None

    @property
    def sequences_per_prompt(self) -> int:
        return max(self.n or 1, 1)

    @property
    def truncated_to(self) -> int | None:
        return self.truncate_prompt_tokens


class CompletionRequest(_SampledRequest):
    model_config = ConfigDict(json_schema_extra={"examples": [{"prompt": "Goodput is", "max_tokens": 16}]})
    endpoint = "completions"

    prompt: Any = None
    echo: _Flag = None

    @property
    def cap(self) -> int | None:
        return self.max_completion_tokens if self.max_tokens is None else self.max_tokens

    @cached_property
    def prompts(self) -> list[TextOrIds]:
        several = isinstance(self.prompt, list) and self.prompt and isinstance(self.prompt[0], str | list)
        return [p if isinstance(p, str | list) else "" for p in (self.prompt if several else [self.prompt])]


class ChatRequest(_SampledRequest):
    model_config = ConfigDict(json_schema_extra={"examples": [{"messages": _CHAT, "max_tokens": 16}]})
    endpoint = "chat/completions"

    messages: Any = None

    @property
    def cap(self) -> int | None:
        return self.max_tokens if self.max_completion_tokens is None else self.max_completion_tokens

    @property
    def turns(self) -> list[Any]:
        return _as_turns(self.messages)


class ResponsesRequest(InferenceRequest):
    model_config = ConfigDict(json_schema_extra={"examples": [{"input": "Hi", "max_output_tokens": 16}]})
    endpoint = "responses"
    cap_field = "max_output_tokens"

    input: Any = None
    instructions: Any = None
    max_output_tokens: _Number = None
    previous_response_id: _Text = None
    background: _Flag = None
    truncation: _Text = None

    @property
    def cap(self) -> int | None:
        return self.max_output_tokens

    @property
    def truncated_to(self) -> int | None:
        return -1 if self.truncation == "auto" else None

    @property
    def turns(self) -> list[Any]:
        return _as_turns(self.instructions, "system") + _as_turns(self.input)

    @model_validator(mode="after")
    def _in_the_foreground(self) -> Self:
        if self.background:
            raise ValueError("background responses cannot be scheduled; leave background out, or stream")
        return self


class MessagesRequest(InferenceRequest):
    model_config = ConfigDict(json_schema_extra={"examples": [{"messages": _CHAT, "max_tokens": 16}]})
    endpoint = "messages"
    cap_field = None

    messages: Any = None
    system: Any = None
    max_tokens: _Number = None

    @property
    def cap(self) -> int | None:
        return self.max_tokens or 1

    @property
    def turns(self) -> list[Any]:
        return _as_turns(self.system, "system") + _as_turns(self.messages)


_KINDS = {kind.endpoint: kind for kind in (CompletionRequest, ChatRequest, ResponsesRequest, MessagesRequest)}


def read_request(endpoint: Endpoint, body: Json) -> InferenceRequest:
    return _KINDS[endpoint].model_validate(body)


def _as_turns(value: object, role: str = "user") -> list[Any]:
    return value if isinstance(value, list) else [{"role": role, "content": value}] if value else []


def _parts(content: object) -> Iterator[str | None]:
    """Each piece of text in a chat's messages, and None for each image or other medium."""
    if isinstance(content, str):
        yield content
    elif isinstance(content, list):
        for item in content:
            yield from _parts(item)
    elif isinstance(content, dict):
        if isinstance(kind := content.get("type"), str) and any(word in kind for word in _MEDIA_WORDS):
            yield None
        elif kind == "tool_use":
            yield dump_json(content.get("input")).decode()
        yield from _parts([content[key] for key in _TEXT_KEYS if key in content])
