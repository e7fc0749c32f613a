"""`/v1/messages`: Anthropic's Messages API."""

from typing import Any

from pydantic import ConfigDict

from tpmppo.protocol.base import ErrorBody, Json, Usage
from tpmppo.protocol.endpoints.base import (
    ERROR_TYPES,
    EXAMPLE_CHAT,
    InferenceRequest,
    Number,
    as_turns,
    usage_of,
)

_ERROR_TYPES = ERROR_TYPES | {404: "not_found_error", 413: "request_too_large"}
_INPUT_PARTS = "input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens"


class MessagesRequest(InferenceRequest):
    """Anthropic's Messages API."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"messages": EXAMPLE_CHAT, "max_tokens": 16}]})
    endpoint = "messages"
    cap_field = None
    closing_events = ("message_stop",)

    messages: Any = None
    system: Any = None
    max_tokens: Number = None

    @property
    def turns(self) -> list[Any]:
        return as_turns(self.system, "system") + as_turns(self.messages)

    @property
    def cap(self) -> int | None:
        return self.max_tokens or 1

    @staticmethod
    def read_usage(usage: Json) -> Usage:
        """This API's `input_tokens` leaves out the tokens that the prefix cache held or took in."""
        input_tokens = sum(usage.get(name) or 0 for name in _INPUT_PARTS)
        return usage_of(input_tokens, usage["output_tokens"], usage.get("cache_read_input_tokens"))

    @staticmethod
    def answer_in(event: Json) -> Json:
        return event.get("message") or event

    @classmethod
    def error_body(cls, status: int, error: ErrorBody) -> Json:
        kind = _ERROR_TYPES.get(status, "api_error" if status >= 500 else "invalid_request_error")
        return {"type": "error", "error": {"type": kind, "message": error.detail, "code": error.code}}
