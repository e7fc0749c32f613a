"""`/v1/chat/completions`."""

from typing import Any

from pydantic import ConfigDict

from tpmppo.protocol.endpoints.base import EXAMPLE_CHAT, ChoicesRequest, as_turns


class ChatRequest(ChoicesRequest):
    model_config = ConfigDict(json_schema_extra={"examples": [{"messages": EXAMPLE_CHAT, "max_tokens": 16}]})
    endpoint = "chat/completions"

    messages: Any = None

    @property
    def turns(self) -> list[Any]:
        return as_turns(self.messages)

    @property
    def cap(self) -> int | None:
        return self.max_tokens if self.max_completion_tokens is None else self.max_completion_tokens
