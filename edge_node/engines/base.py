"""The engine's interface. Requests and answers are the client's own, so nothing is lost in translation."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from pydantic import BaseModel, ValidationError

from tpmppo.errors import TpmppoError
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.inference import Endpoint, Json
from tpmppo.protocol.internal import Usage
from tpmppo.service.errors import ApiError

Write = Callable[[bytes], Awaitable[None]]

# vLLM takes whatever is left unset from the model's generation_config.json.
_GREEDY = {"temperature": 0, "repetition_penalty": 1, "presence_penalty": 0, "frequency_penalty": 0}


class EngineError(TpmppoError):
    """The engine is down, hung or set up wrongly. The message never holds a prompt."""


class EngineDown(EngineError):
    """Nothing answers at its address."""


class EngineBadRequest(ApiError):
    """The engine finds one request invalid. The message may quote it, so only its sender may see it."""


class Uncountable(EngineBadRequest):
    """The engine cannot count this request's tokens, though it may serve it."""

    def __init__(self, detail: str) -> None:
        super().__init__(400, "invalid_input", detail)


@dataclass(frozen=True, slots=True)
class Vitals:
    """The engine's own figures, or None for one that it does not publish.

    `generated_tokens` only grows, so a value that stands still is a stall.
    """

    kv_used_tokens: int | None
    generated_tokens: int
    prefix_hit_tokens: int | None = 0  # since its start
    preemptions: int = 0  # likewise
    max_sequences: int | None = None  # the most that it runs at once, if it has shown a limit


class Engine(Protocol):
    """`models` are its model cards, as of the last `vitals`. `model` answers a body that names none.

    Cancelling `answer` or `stream` aborts the request. `headers` trace it.
    """

    name: str
    model: str
    models: list[Json]
    takes_token_ids: bool  # as a prompt; such an engine also runs to a cap on `ignore_eos`

    async def connect(self) -> KvMemory:
        """Learn which models the engine serves, and return its KV cache."""

    async def vitals(self) -> Vitals:
        """Answers quickly, or raises EngineError."""

    async def count_tokens(self, endpoint: Endpoint, body: Json) -> list[int]:
        """The tokens of each prompt. Raises EngineBadRequest if this body cannot be counted."""

    async def answer(
        self, endpoint: Endpoint, body: Json, headers: Mapping[str, str] | None = None
    ) -> tuple[Json, Usage]:
        """The whole answer."""

    async def stream(
        self, endpoint: Endpoint, body: Json, headers: Mapping[str, str], write: Write
    ) -> tuple[bytes, Usage]:
        """Write whole server-sent events, from the first token on. The last event is returned, unwritten."""

    async def aclose(self) -> None: ...


def greedy_body(prompt: str | list[int], max_tokens: int, *, exact: bool) -> Json:
    """A completion with no sampling. An `exact` one runs to `max_tokens`, past any end of text."""
    return {"prompt": prompt, "max_tokens": max_tokens, "ignore_eos": exact} | _GREEDY


def wants_usage(body: Json) -> bool | None:
    """Whether a streamed completion or chat asks for a usage event. None if its options are invalid."""
    try:
        options = _Streamed.model_validate(body).stream_options
    except ValidationError:
        return None
    return bool(options and options.include_usage)


class _StreamOptions(BaseModel):
    include_usage: bool | None = None
    continuous_usage_stats: bool | None = None


class _Streamed(BaseModel):
    stream_options: _StreamOptions | None = None
