"""The engine's interface. Requests and answers are OpenAI's, so nothing is lost in translation."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Protocol

from tpmppo.errors import TpmppoError
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.generate import TokenizeRequest
from tpmppo.protocol.internal import Endpoint

Json = dict[str, Any]
Write = Callable[[bytes], Awaitable[None]]

# vLLM takes whatever is left unset from the model's generation_config.json.
_GREEDY = {"temperature": 0, "repetition_penalty": 1, "presence_penalty": 0, "frequency_penalty": 0}


class EngineError(TpmppoError):
    """The engine is down, hung or set up wrongly. The message never holds a prompt."""


class EngineDown(EngineError):
    """Nothing answers at its address."""


class EngineBadRequest(TpmppoError):
    """The engine finds one request invalid. The message may quote it, so only its sender may see it."""


@dataclass(frozen=True, slots=True)
class Vitals:
    """The engine's own counters. `generated_tokens` only grows, so a value that stands still is a stall."""

    kv_used_tokens: int
    generated_tokens: int


class Engine(Protocol):
    name: str
    model: str

    async def connect(self) -> KvMemory:
        """Learn which model the engine serves, and return its KV cache."""

    async def vitals(self) -> Vitals:
        """Answers quickly, or raises EngineError."""

    async def count_tokens(self, request: TokenizeRequest) -> int: ...

    async def answer(self, endpoint: Endpoint, body: Json) -> Json:
        """The whole answer, with `choices` and `usage`. Cancelling the call aborts the request."""

    async def stream(self, endpoint: Endpoint, body: Json, write: Write) -> int:
        """Write whole server-sent events, all but the closing `[DONE]`, and return the output's length."""

    async def aclose(self) -> None: ...


def greedy_body(prompt: str | list[int], max_tokens: int, *, exact: bool) -> Json:
    """A completion with no sampling. An `exact` one runs to `max_tokens`, past any end of text."""
    return {"prompt": prompt, "max_tokens": max_tokens, "ignore_eos": exact} | _GREEDY


def wants_usage(body: Json) -> bool:
    options = body.get("stream_options")
    return isinstance(options, dict) and bool(options.get("include_usage"))
