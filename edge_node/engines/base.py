"""The engine's interface. Requests and answers are the client's own, so nothing is lost in translation."""

from dataclasses import dataclass
from typing import Protocol

from tpmppo.errors import TpmppoError
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import Json, Usage
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.endpoints.completions import CompletionRequest
from tpmppo.protocol.internal import Traits, Write
from tpmppo.service.errors import ApiError

# vLLM takes whatever is left unset from the model's generation_config.json.
_GREEDY = {"temperature": 0, "repetition_penalty": 1, "presence_penalty": 0, "frequency_penalty": 0}


class EngineError(TpmppoError):
    """The engine is down, hung or set up wrongly. The message never holds a prompt."""


class EngineDown(EngineError):
    """Nothing answers at its address."""


class EngineHung(EngineDown):
    """Its address takes a call, or swallows it, and then answers nothing."""


class EngineBusy(EngineError):
    """It is full or loading, and says so with 429 or 503. `retry_after_s` is 0 if it gives none."""

    def __init__(self, message: str, status: int, retry_after_s: int = 0) -> None:
        super().__init__(message)
        self.status, self.retry_after_s = status, retry_after_s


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
    generated_tokens: int | None
    prefix_hit_tokens: int | None = 0  # since its start
    preemptions: int = 0  # likewise
    max_sequences: int | None = None  # the most that it runs at once, if it has shown a limit
    loaded: bool = True  # whether its model is in memory
    memory: KvMemory | None = None  # if that can change while it runs


class LongAnswer(Json):
    """An answer of which only the usage has been parsed. `content` is all of it."""

    content: bytes


class Engine(Protocol):
    """`models` are its model cards, as of the last `vitals`. `model` answers a body that names none.

    Cancelling `answer` or `stream` aborts the request.
    """

    name: str
    model: str
    models: list[Json]
    traits: Traits

    @property
    def url(self) -> str:
        """With no password."""

    async def connect(self) -> KvMemory:
        """Learn which models the engine serves, and return its KV cache."""

    async def vitals(self) -> Vitals:
        """Answers quickly, or raises EngineError."""

    async def probe(self) -> None:
        """Have it make one token, or one embedding."""

    async def count_tokens(self, body: InferenceRequest) -> list[int]:
        """The tokens of each prompt. Raises EngineBadRequest if this body cannot be counted."""

    async def tokenize(self, body: InferenceRequest) -> bytes:
        """The answer to vLLM's `/tokenize`, as JSON. It has at least a `count`."""

    async def answer(self, body: InferenceRequest) -> tuple[Json, Usage]:
        """The whole answer."""

    async def stream(self, body: InferenceRequest, write: Write) -> tuple[bytes, Usage]:
        """Write keep-alives, and whole events from the first token on. The last is returned, unwritten."""

    async def aclose(self) -> None: ...


def greedy_request(prompt: str | list[int], max_tokens: int, *, exact: bool) -> CompletionRequest:
    """A completion with no sampling. An `exact` one runs to `max_tokens`, past any end of text."""
    fields = {"prompt": prompt, "max_tokens": max_tokens, "ignore_eos": exact}
    return CompletionRequest.model_validate(fields | _GREEDY)
