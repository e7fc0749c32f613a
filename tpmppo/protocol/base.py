"""What all messages share: strictness, limits and the shape of an error."""

import json
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic_core import from_json, to_json

from tpmppo.model.scenario import MAX_TOKENS

MAX_BODY_BYTES = 16 * 2**20
MAX_NESTING = 64
MAX_JSON_PARTS = 200_000  # Keys and values, besides token ids. No stream gets a token while they are read.
MAX_PROMPT_CHARACTERS = 4_000_000
MAX_PROMPT_TOKENS = 500_000
MAX_NAME_CHARACTERS = 128
MAX_PLAN_REQUESTS = 2_000
MAX_SLO_S = 7 * 86_400

Json = dict[str, Any]
EngineKind = Literal["auto", "vllm", "llama-cpp", "ollama", "openai"]
NodeName = Annotated[str, Field(min_length=1, max_length=MAX_NAME_CHARACTERS)]
TokenCount = Annotated[int, Field(gt=0, le=MAX_TOKENS)]
# Every list stops at its first bad item: an error for each of a million would take gigabytes.
JsonObjects = Annotated[list[Json], Field(fail_fast=True)]
Prompt = (
    Annotated[str, Field(min_length=1, max_length=MAX_PROMPT_CHARACTERS)]
    | Annotated[
        list[Annotated[int, Field(ge=0, lt=2**31)]],
        Field(min_length=1, max_length=MAX_PROMPT_TOKENS, fail_fast=True),
    ]
)


class Usage(NamedTuple):
    """The engine's own token counts for a request, summed over its sequences."""

    input_tokens: int
    output_tokens: int
    cached_tokens: int | None = None  # The input tokens found in the prefix cache, if the engine says.

    @property
    def total_tokens(self) -> int:
        return self.input_tokens + self.output_tokens


def dump_json(value: object) -> bytes:
    """JSON that Python reads back as it was, even with NaN or a lone surrogate in it."""
    try:
        return to_json(value)  # Several times as fast.
    except ValueError:
        return json.dumps(value, separators=(",", ":")).encode()


def whole_number(value: Any, most: int, least: int = 0) -> int:
    """A count that another program has stated. Raises ValueError if it is none, or is out of range."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most:
        raise ValueError(f"expected a number from {least} to {most}")
    return int(value)


def forwardable(fields: object) -> object:
    """A validator for free-form JSON that is passed on. Python reads values that JSON does not allow."""
    try:
        from_json(to_json(fields, fallback=repr), allow_inf_nan=False)
    except ValueError:
        raise ValueError("JSON may hold no NaN, no Infinity and no unpaired surrogate") from None
    return fields


class UserMessage(BaseModel):
    """From a user: a mistyped or misspelt field is an error, never a guess."""

    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _few_fields(cls, fields: object) -> object:
        """One error for a flood of unknown fields, not one for each."""
        if isinstance(fields, dict) and len(fields) > len(cls.model_fields) + 8:
            raise ValueError(f"too many fields; the known ones are {', '.join(cls.model_fields)}")
        return fields


class Message(BaseModel):
    """From a service: unknown fields are ignored, so that versions can mix."""

    model_config = ConfigDict(allow_inf_nan=False)


class ErrorBody(Message):
    """The body of every error, except under `/v1/`."""

    code: str = Field(description="A short name for the kind of error.")
    detail: str = Field(description="The cause and the fix.")
    param: str | None = Field(default=None, description="The field at fault, if an engine has named one.")
