"""The parts of an OpenAI request that scheduling needs. The rest passes through to the engine."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator
from pydantic_core import to_json

from tpmppo.protocol.base import JsonObjects, Prompt, TokenCount, forwardable
from tpmppo.protocol.generate import TokenizeRequest
from tpmppo.protocol.internal import Endpoint

_One = Annotated[int, Field(ge=1, le=1)]


class OpenAiRequest(BaseModel):
    model_config = ConfigDict(strict=True, extra="allow")
    endpoint: ClassVar[Endpoint]

    model: str | None = None
    max_tokens: TokenCount | None = None
    max_completion_tokens: TokenCount | None = None
    stream: bool | None = None
    user: str | None = None
    n: _One | None = Field(default=None, description="One choice per request.")
    best_of: _One | None = None

    _forwardable = model_validator(mode="before")(forwardable)

    @abstractmethod
    def to_count(self) -> TokenizeRequest: ...

    @abstractmethod
    def prompt_size(self) -> tuple[str, int]:
        """A unit, and the size in it. No tokenizer is needed."""

    @property
    def own_cap(self) -> int | None:
        return self.max_completion_tokens or self.max_tokens

    def with_cap(self, cap: int) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True, exclude={"max_completion_tokens"}) | {"max_tokens": cap}


class CompletionRequest(OpenAiRequest):
    model_config = ConfigDict(json_schema_extra={"examples": [{"prompt": "Goodput is", "max_tokens": 16}]})
    endpoint = "completions"

    prompt: Prompt

    @field_validator("prompt", mode="before")
    @classmethod
    def _one_prompt(cls, prompt: object) -> object:
        """Some clients wrap a single prompt in a list."""
        if isinstance(prompt, list) and prompt and isinstance(prompt[0], str | list):
            if len(prompt) > 1:
                raise ValueError("send one prompt per request, since each has its own deadline")
            return prompt[0]
        return prompt

    def to_count(self) -> TokenizeRequest:
        return TokenizeRequest.model_construct(prompt=self.prompt)

    def prompt_size(self) -> tuple[str, int]:
        return "characters" if isinstance(self.prompt, str) else "tokens", len(self.prompt)


class ChatRequest(OpenAiRequest):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 16}]}
    )
    endpoint = "chat/completions"

    messages: JsonObjects = Field(min_length=1)
    tools: JsonObjects | None = None
    reasoning_effort: str | None = None
    chat_template_kwargs: dict[str, Any] | None = None

    def to_count(self) -> TokenizeRequest:
        options = self.chat_template_kwargs
        if effort := self.reasoning_effort:  # As vLLM hands it to the template.
            options = {"enable_thinking": effort != "none"} | (options or {}) | {"reasoning_effort": effort}
        return TokenizeRequest.model_construct(
            messages=self.messages, tools=self.tools, chat_template_kwargs=options
        )

    def prompt_size(self) -> tuple[str, int]:
        return "bytes", len(to_json([self.messages, self.tools]))


class ModelCard(BaseModel):
    id: str
    object: Literal["model"] = "model"
    created: int
    owned_by: str = Field(description="The engine that serves it.")


class ModelList(BaseModel):
    object: Literal["list"] = "list"
    data: list[ModelCard]


class OpenAiError(BaseModel):
    message: str
    type: str
    param: None
    code: str


class OpenAiErrorBody(BaseModel):
    error: OpenAiError
