"""The adapter of an endpoint: all that differs between chats, completions and the other APIs.

An adapter reads only what scheduling needs, and leaves it to the engine to judge the request. So a field
that cannot be read gets a harmless value here, and still reaches the engine as it came.
"""

import re
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, ValidationError, WrapValidator, model_validator
from pydantic.json_schema import SkipJsonSchema

from tpmppo.model.scenario import MAX_TOKENS
from tpmppo.protocol.base import (
    MAX_PROMPT_CHARACTERS,
    MAX_PROMPT_TOKENS,
    ErrorBody,
    Json,
    Usage,
    dump_json,
    whole_number,
)
from tpmppo.protocol.events import server_sent_event

TextOrIds = str | list[Any]

ENDPOINTS: dict[str, type["InferenceRequest"]] = {}
MAX_SEQUENCES = 256
EXAMPLE_CHAT: list[Any] = [{"role": "user", "content": "Hi"}]
ERROR_TYPES = {401: "authentication_error", 429: "rate_limit_error"}
# An engine builds one error for each bad item of a list, so a list with more than this is refused here.
_MOST_BAD_ITEMS = 100
# The keys under which the chat formats nest their text.
_TEXT_KEYS = ("content", "text", "output", "thinking", "reasoning", "tool_calls", "function", "arguments")
_CAP_FIELDS = "max_tokens", "max_completion_tokens", "max_output_tokens"
_MEDIA_TYPE, _LONGEST_TYPE = re.compile("image|audio|video|file|document"), 64


def if_invalid(fallback: object) -> WrapValidator:
    def validate(value: object, handler: Any) -> object:
        try:
            return handler(value)
        except ValidationError:
            return fallback

    return WrapValidator(validate)


Number = Annotated[int | None, if_invalid(1)]
Flag = Annotated[bool | None, if_invalid(None)]
Text = Annotated[str | None, if_invalid(None)]


class InferenceRequest(BaseModel):
    """A request's body. The defaults are those of OpenAI's APIs, and a subclass overrides what differs.

    A request has one sequence for each prompt and choice. They all run on one node.
    """

    endpoint: ClassVar[str]  # Its path after `/v1/`.
    cap_field: ClassVar[str | None] = "max_tokens"  # Where a default cap goes. None if a cap is required.
    implied_cap: ClassVar[int | None] = None  # The cap that the API gives a request which states none.
    embeds: ClassVar[bool] = False  # Whether it is for an embedding model.
    opening_events: ClassVar[tuple[str, ...]] = ()  # The types of event that precede the first token.
    closing_events: ClassVar[tuple[str, ...]] = ()  # Those that end a stream, as `[DONE]` does.
    # Patterns for the start of a JSON string that marks usage or an ending. No token's event may match one.
    notable_strings: ClassVar[tuple[str, ...]] = ("output_tokens",)

    sent: SkipJsonSchema[Any] = None  # The whole body, which goes to the engine.
    trace: SkipJsonSchema[Any] = None  # The headers that go with it: its id and its trace context.
    model: Any = None
    stream: Flag = None
    user: Text = None
    request_id: Text = None
    service_tier: Text = None
    min_tokens: Number = None
    tools: Any = None
    documents: Any = None
    chat_template: Any = None
    chat_template_kwargs: Any = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "endpoint" in vars(cls):
            ENDPOINTS[cls.endpoint] = cls

    def with_fields(self, fields: Json) -> Self:
        """The same request with these fields added or replaced."""
        changed = self.model_validate(self.sent | fields)
        changed.trace = self.trace
        return changed

    # Its size

    @property
    def turns(self) -> list[Any]:
        """A chat's messages."""
        return []

    @cached_property
    def prompts(self) -> list[TextOrIds]:
        """Text or token ids. A chat is one prompt: its messages' text, without the template."""
        return ["".join(filter(None, self.chat_parts))]

    @cached_property
    def chat_parts(self) -> list[str | None]:
        """Each piece of text in a chat's messages, and None for each image or other medium."""
        return _parts(self.turns, [])

    @property
    def has_media(self) -> bool:
        return None in self.chat_parts

    @cached_property
    def template_inputs(self) -> bytes:
        """What a chat template may add to the messages, such as tools, as JSON."""
        inputs = self.tools, self.documents, self.chat_template, self.chat_template_kwargs
        return b"".join(dump_json(value) for value in inputs if value)

    @property
    def sequences_per_prompt(self) -> int:
        return 1

    @property
    def truncated_to(self) -> int | None:
        """The number of tokens to which the engine is asked to cut a prompt, or -1 for as many as fit."""
        return None

    # Its cap

    @property
    def cap(self) -> int | None:
        """The client's own limit on each sequence's output."""
        return None

    def capped(self, default_cap: int | None) -> Self:
        """The request as an engine should get it, with `default_cap` if it states no cap itself."""
        applies = self.cap is None and default_cap and self.cap_field
        return self.with_fields({str(self.cap_field): default_cap}) if applies else self

    def uncapped(self) -> Self:
        kept = {key: value for key, value in self.sent.items() if key not in _CAP_FIELDS}
        changed = self.model_validate(kept)
        changed.trace = self.trace
        return changed

    # Its answer

    def asking_for_usage(self) -> Self:
        """A streamed request whose stream will state its usage: this one, or else a changed copy."""
        return self

    @staticmethod
    def read_usage(usage: Json) -> Usage:
        cached = (usage.get("prompt_tokens_details") or {}).get("cached_tokens")
        return usage_of(usage.get("prompt_tokens", 0), usage["completion_tokens"], cached)

    @staticmethod
    def answer_in(event: Json) -> Json:
        """The part of a stream's event that is shaped like a whole answer, with its usage."""
        return event

    @staticmethod
    def gave_up(answer: Json) -> bool:
        """Whether the engine stopped in mid-request, as it does with a 200 when it is shutting down."""
        return False

    @property
    def previous_id(self) -> str | None:
        """The id of an earlier answer that this request continues."""
        return None

    def stored_id(self, answer_start: bytes) -> str | None:
        """The id under which the engine keeps this answer for later requests, if it does."""
        return None

    # Its errors

    @classmethod
    def error_body(cls, status: int, error: ErrorBody) -> Json:
        kind = ERROR_TYPES.get(status, "server_error" if status >= 500 else "invalid_request_error")
        return {"error": {"message": error.detail, "type": kind, "param": error.param, "code": error.code}}

    @classmethod
    def error_event(cls, status: int, error: ErrorBody) -> bytes:
        """The error as the last event of a stream."""
        return server_sent_event(cls.error_body(status, error))

    @model_validator(mode="before")
    @classmethod
    def _keep_whole(cls, body: object) -> object:
        return body | {"sent": body, "trace": {}} if isinstance(body, dict) else body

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


class _StreamOptions(BaseModel):
    include_usage: bool | None = None
    continuous_usage_stats: bool | None = None


class ChoicesRequest(InferenceRequest):
    """What completions and chats share: an answer is a list of choices."""

    notable_strings = (r'choices"(?!: ?\[\{)', 'finish_reason"(?!: ?null)')

    max_tokens: Number = None
    max_completion_tokens: Number = None
    n: Number = None
    truncate_prompt_tokens: Annotated[int | None, if_invalid(None)] = None
    # Invalid options are taken to ask for usage, so that they reach the engine unchanged and it refuses them.
    stream_options: Annotated[_StreamOptions | None, if_invalid(_StreamOptions(include_usage=True))] = None

    @property
    def sequences_per_prompt(self) -> int:
        return max(self.n or 1, 1)

    @property
    def truncated_to(self) -> int | None:
        return self.truncate_prompt_tokens

    def asking_for_usage(self) -> Self:
        if self.stream_options and self.stream_options.include_usage:
            return self
        return self.model_copy(update={"sent": self.sent | {"stream_options": {"include_usage": True}}})

    @staticmethod
    def gave_up(answer: Json) -> bool:
        return any(choice.get("finish_reason") in ("abort", "error") for choice in answer.get("choices", ()))


def usage_of(input_tokens: Any, output_tokens: Any, cached_tokens: Any) -> Usage:
    """Raises ValueError if a count is absurd."""
    most = MAX_TOKENS * MAX_SEQUENCES
    cached_tokens = None if cached_tokens is None else whole_number(cached_tokens, most)
    return Usage(whole_number(input_tokens, most), whole_number(output_tokens, most), cached_tokens)


def as_turns(value: object, role: str = "user") -> list[Any]:
    """A list of messages as it is, or any other content as one message."""
    return value if isinstance(value, list) else [{"role": role, "content": value}] if value else []


def _parts(content: object, found: list[str | None]) -> list[str | None]:
    if isinstance(content, str):
        found.append(content)
    elif isinstance(content, list):
        for item in content:
            _parts(item, found)
    elif content and isinstance(content, dict):
        if isinstance(kind := content.get("type"), str) and _MEDIA_TYPE.search(kind, 0, _LONGEST_TYPE):
            found.append(None)
        elif kind == "tool_use":
            found.append(dump_json(content.get("input")).decode())
        for key in _TEXT_KEYS:
            if key in content:
                _parts(content[key], found)
    return found
