"""Between a user and a node."""

import re
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from tpmppo.model.outcome import Outcome
from tpmppo.protocol.base import JsonObjects, Message, Prompt, TokenCount, UserMessage, forwardable

_ORDINARY_IDS = 100, 1000  # in any model's vocabulary
# Each is one token in the usual tokenizers, and four characters for a server that only estimates.
_WORDS = np.frombuffer(b" the and for was are but not you all can had her one our out day", "S4")
_COUNT = re.compile(rb'"count"\s*:\s*(\d{1,9})\s*[,}]')
_OUTCOMES = {"oom": Outcome.OOM, "cancelled": Outcome.CANCELLED, "ticket_expired": Outcome.CANCELLED}


def outcome_of_error(code: str) -> Outcome:
    """How a request counts when its node answers with this error."""
    return _OUTCOMES.get(code, Outcome.FAILED)


def random_prompt(rng: np.random.Generator, tokens: int) -> list[int]:
    """Token ids, since they set the length exactly; random, so that no prefix cache helps."""
    prompt: list[int] = rng.integers(*_ORDINARY_IDS, size=tokens).tolist()
    return prompt


def as_text(ids: Sequence[int]) -> str:
    """One word for each id."""
    return bytes(_WORDS[np.asarray(ids, int) % len(_WORDS)]).decode()


def random_text(rng: np.random.Generator, tokens: int) -> str:
    return as_text(random_prompt(rng, tokens))


class GenerateRequest(UserMessage):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"ticket": "from /schedule", "prompt": "What is goodput?"}]}
    )

    ticket: str = Field(min_length=1, max_length=256)
    prompt: Prompt = Field(description="Text or token ids, no longer than the ticket's `input_tokens`.")
    output_tokens: TokenCount | None = Field(
        default=None, description="Fixes the output's length, up to the ticket's cap."
    )


class GenerateAnswer(Message):
    request_id: str
    output: str
    input_tokens: int
    output_tokens: int
    finish_reason: str
    engine: str
    decode_s: float | None = Field(
        default=None, description="From the first token to the last, by the model."
    )
    downlink_share: float
    downlink_s: float = Field(description="How long the output's download takes.")
    fallback: bool = Field(default=False, description="The allocator failed, and the solver decided instead.")


class TokenizeRequest(UserMessage):
    model_config = ConfigDict(json_schema_extra={"examples": [{"prompt": "What is goodput?"}]})

    model: str | None = None
    prompt: Prompt | Literal[""] | None = None
    messages: JsonObjects | None = Field(default=None, min_length=1, description="A chat.")
    tools: JsonObjects | None = Field(default=None, description="The chat's tools.")
    # The rest are as for vLLM.
    add_special_tokens: bool | None = None
    add_generation_prompt: bool | None = None
    continue_final_message: bool | None = None
    return_token_strs: bool | None = None
    chat_template: str | None = None
    chat_template_kwargs: dict[str, Any] | None = None
    media_io_kwargs: dict[str, Any] | None = None
    mm_processor_kwargs: dict[str, Any] | None = None

    _forwardable = model_validator(mode="before")(forwardable)

    @model_validator(mode="after")
    def _one_of_the_two(self) -> Self:
        if (self.prompt is None) == (self.messages is None):
            raise ValueError("give either prompt or messages")
        return self


class TokenCountAnswer(Message):
    """vLLM's answer, and `input_tokens`. Other engines give only the two counts, which are equal."""

    input_tokens: int
    count: int
    max_model_len: int | None = None
    tokens: list[int] | None = None
    token_strs: list[str] | None = None


def count_in(answer: bytes) -> int:
    """The count in an answer to `/tokenize`. Parsing a million ids to find it would stall every stream."""
    if not (found := _COUNT.search(answer)):
        raise ValueError("it has no count")
    return int(found[1])
