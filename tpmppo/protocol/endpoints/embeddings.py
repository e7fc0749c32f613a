"""`/v1/embeddings`."""

from functools import cached_property
from itertools import chain
from typing import Any

from pydantic import ConfigDict

from tpmppo.protocol.base import Json, Usage
from tpmppo.protocol.endpoints.base import InferenceRequest, TextOrIds, as_turns, usage_of


class EmbeddingRequest(InferenceRequest):
    """All of its inputs are planned as one prompt, with no output."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"input": "What is goodput?"}]})
    endpoint = "embeddings"
    cap_field = None
    embeds = True

    input: Any = None
    messages: Any = None  # vLLM takes a chat too.

    @property
    def turns(self) -> list[Any]:
        return as_turns(self.messages)

    @cached_property
    def prompts(self) -> list[TextOrIds]:
        inputs = self.input if isinstance(self.input, list) else [self.input]
        if ids := [*chain.from_iterable(each for each in inputs if isinstance(each, list))]:
            return [ids]
        if inputs and isinstance(inputs[0], int):
            return [inputs]
        return [" ".join(each for each in (*inputs, *self.chat_parts) if isinstance(each, str))]

    @property
    def truncated_to(self) -> int | None:
        """The context limits each input and not their sum, so only the engine can judge them."""
        return -1

    @property
    def cap(self) -> int | None:
        return 1

    def model_post_init(self, context: Any) -> None:
        self.stream = None  # Engines ignore it here.

    @staticmethod
    def read_usage(usage: Json) -> Usage:
        return usage_of(usage.get("prompt_tokens", 0), 0, None)
