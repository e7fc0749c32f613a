"""`/v1/responses`: OpenAI's Responses API."""

import re
from typing import Any, Self

from pydantic import ConfigDict, model_validator

from tpmppo.protocol.base import ErrorBody, Json, Usage
from tpmppo.protocol.endpoints.base import (
    Flag,
    InferenceRequest,
    Number,
    Text,
    as_turns,
    usage_of,
)
from tpmppo.protocol.events import server_sent_event

_FIRST_ID = re.compile(rb'"id": ?"([^"]{1,256})"')


class ResponsesRequest(InferenceRequest):
    model_config = ConfigDict(json_schema_extra={"examples": [{"input": "Hi", "max_output_tokens": 16}]})
    endpoint = "responses"
    cap_field = "max_output_tokens"
    opening_events = ("response.created", "response.in_progress")
    closing_events = ("response.completed", "response.incomplete", "response.failed")

    input: Any = None
    instructions: Any = None
    max_output_tokens: Number = None
    previous_response_id: Text = None
    background: Flag = None
    store: Flag = None
    truncation: Text = None

    @property
    def turns(self) -> list[Any]:
        return as_turns(self.instructions, "system") + as_turns(self.input)

    @property
    def truncated_to(self) -> int | None:
        return -1 if self.truncation == "auto" else None

    @property
    def cap(self) -> int | None:
        return self.max_output_tokens

    @staticmethod
    def read_usage(usage: Json) -> Usage:
        cached = (usage.get("input_tokens_details") or {}).get("cached_tokens")
        return usage_of(usage.get("input_tokens") or 0, usage["output_tokens"], cached)

    @staticmethod
    def answer_in(event: Json) -> Json:
        return event.get("response") or event

    @staticmethod
    def gave_up(answer: Json) -> bool:
        return answer.get("status") in ("failed", "cancelled")

    @property
    def previous_id(self) -> str | None:
        return self.previous_response_id

    def stored_id(self, answer_start: bytes) -> str | None:
        """Both a whole response and a stream give the response's own id before any other."""
        found = self.store is not False and _FIRST_ID.search(answer_start)
        return found[1].decode(errors="replace") if found else None

    @classmethod
    def error_event(cls, status: int, error: ErrorBody) -> bytes:
        """This API has the error's fields at the top, but OpenAI's clients raise only on a nested `error`."""
        body = cls.error_body(status, error)
        return server_sent_event(body | body["error"] | {"type": "error"})

    @model_validator(mode="after")
    def _in_the_foreground(self) -> Self:
        if self.background:
            raise ValueError("background responses cannot be scheduled; leave background out, or stream")
        return self
