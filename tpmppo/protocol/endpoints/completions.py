"""`/v1/completions`."""

from functools import cached_property
from typing import Any, Self

from pydantic import ConfigDict

from tpmppo.protocol.endpoints.base import ChoicesRequest, Flag, TextOrIds


class CompletionRequest(ChoicesRequest):
    model_config = ConfigDict(json_schema_extra={"examples": [{"prompt": "Goodput is", "max_tokens": 16}]})
    endpoint = "completions"
    implied_cap = 16  # As OpenAI and vLLM have it.

    prompt: Any = None
    echo: Flag = None

    @cached_property
    def prompts(self) -> list[TextOrIds]:
        several = isinstance(self.prompt, list) and self.prompt and isinstance(self.prompt[0], str | list)
        return [p if isinstance(p, str | list) else "" for p in (self.prompt if several else [self.prompt])]

    @property
    def cap(self) -> int | None:
        return self.max_completion_tokens if self.max_tokens is None else self.max_tokens

    def capped(self, default_cap: int | None) -> Self:
        """vLLM reads `max_completion_tokens` only in a chat, so here it is also sent as `max_tokens`."""
        if self.max_tokens is None and self.max_completion_tokens is not None:
            return self.with_fields({"max_tokens": self.sent["max_completion_tokens"]})
        return super().capped(default_cap)
