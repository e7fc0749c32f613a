"""An engine with no model. It takes the modelled time, and always runs to `max_tokens`."""

import asyncio
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import BaseModel, Field, NonNegativeInt, PositiveInt, ValidationError, model_validator

from edge_node.engines.base import EngineBadRequest, EngineError, Vitals, Write, wants_usage
from edge_node.engines.emulated.answers import ANSWERS, EmulatedAnswer
from tpmppo.model.latency import LatencyModel, PaperLatency
from tpmppo.model.memory import KvMemory, whole_blocks
from tpmppo.model.shape import shape_of
from tpmppo.protocol.base import JsonObjects, Prompt, forwardable
from tpmppo.protocol.inference import CompletionRequest, Endpoint, InferenceRequest, Json, read_request
from tpmppo.protocol.internal import Usage

# Steps shorter than this are taken several at a time, to keep the emulation cheap.
_TICK_S = 0.02
# An idle engine waits this long, so that requests sent together share a prefill.
_GATHER_S = 0.001
_CHARACTERS_PER_TOKEN = 4


@dataclass(slots=True, eq=False)
class EmulatedRequest:
    input_tokens: int
    output_tokens: int
    generated_tokens: int = 0
    advanced: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def tokens_left(self) -> int:
        return self.output_tokens - self.generated_tokens


class Stepper:
    """The emulated GPU: it advances all running requests together, and sleeps for the modelled time."""

    def __init__(self, latency: LatencyModel) -> None:
        self.latency = latency
        self.requests: list[EmulatedRequest] = []
        self.generated_tokens = 0
        self._task: asyncio.Task[None] | None = None

    @contextmanager
    def running(self, input_tokens: int, output_tokens: int) -> Iterator[EmulatedRequest]:
        request = EmulatedRequest(input_tokens, output_tokens)
        self.requests.append(request)
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._run(asyncio.get_running_loop().time()))
        try:
            yield request
        finally:
            self.requests.remove(request)
            if not self.requests:
                self._task.cancel()
                self._task = None

    async def _run(self, time_s: float) -> None:
        """`time_s` is modelled time, so a late wake-up is made up for and never adds up."""
        await asyncio.sleep(_GATHER_S)
        batch: list[EmulatedRequest] = []
        while unfinished := [request for request in self.requests if request.tokens_left > 0]:
            if joining := [request for request in unfinished if not request.generated_tokens]:
                batch, steps = joining, 1
                time_s += self.latency.prefill_s(shape_of((r.input_tokens, 1) for r in joining))
            else:
                # In the paper's model, finished requests stay in the batch as padding.
                batch = batch if isinstance(self.latency, PaperLatency) else unfinished
                steps = max(int(_TICK_S / self._decode_s(batch, 1)), 1)
                steps = min(steps, *(request.tokens_left for request in unfinished))
                time_s += self._decode_s(batch, steps)
            await asyncio.sleep(time_s - asyncio.get_running_loop().time())
            for request in batch:
                request.generated_tokens += steps
                request.advanced.set()
            self.generated_tokens += steps * len(batch)
            if joining:
                batch = unfinished

    def _decode_s(self, batch: list[EmulatedRequest], steps: int) -> float:
        return self.latency.decode_s(
            shape_of((r.input_tokens + r.generated_tokens - 1, steps + 1) for r in batch)
        )


class EmulatedEngine:
    name = "emulated"

    def __init__(self, model: str, latency: LatencyModel, memory: KvMemory) -> None:
        self.model, self.models = model, list[Json]()
        self.stepper = Stepper(latency)
        self._memory = memory

    async def connect(self) -> KvMemory:
        return self._memory

    async def vitals(self) -> Vitals:
        lengths = [(r.input_tokens, r.generated_tokens) for r in self.stepper.requests]
        return Vitals(int(self._memory.batch_tokens(lengths)), self.stepper.generated_tokens)

    async def count_tokens(self, endpoint: Endpoint, body: Json) -> list[int]:
        return _count(read_request(endpoint, body))

    async def answer(
        self, endpoint: Endpoint, body: Json, headers: Mapping[str, str] | None = None
    ) -> tuple[Json, Usage]:
        answer = self._checked(endpoint, body)
        await self._run(answer, None)
        return answer.whole(), answer.usage

    async def stream(
        self, endpoint: Endpoint, body: Json, headers: Mapping[str, str], write: Write
    ) -> tuple[bytes, Usage]:
        answer = self._checked(endpoint, body)
        await self._run(answer, write)
        return answer.last_events(with_usage=bool(wants_usage(body))), answer.usage

    async def aclose(self) -> None:
        pass

    def _checked(self, endpoint: Endpoint, body: Json) -> EmulatedAnswer:
        """The answer to come. It refuses what a real engine would, as far as it reads a request."""
        if body.get("model", self.model) != self.model and isinstance(body["model"], str):
            raise EngineError(f"The engine has only the model {self.model!r} (404).")
        try:
            _Readable.model_validate(body)
        except ValidationError as error:
            first = error.errors()[0]
            raise _invalid(f"{first['loc'][0] if first['loc'] else 'body'}: {first['msg']}") from None
        request = read_request(endpoint, body)
        if not (all(request.prompts) if endpoint == "completions" else request.turns):
            raise _invalid("Give a prompt or messages.")
        cap = body.get("max_tokens") if endpoint == "messages" else request.cap
        if not cap and not (cap == 0 and isinstance(request, CompletionRequest) and request.echo):
            raise _invalid("max_tokens must be at least 1.")
        return ANSWERS[endpoint](request, self.model, _count(request))

    async def _run(self, answer: EmulatedAnswer, write: Write | None) -> None:
        """An answer's sequences join together and are equally long, so the last stands for all."""
        with ExitStack() as stack:
            for input_tokens in answer.prompt_tokens * answer.request.sequences_per_prompt:
                request = stack.enter_context(self.stepper.running(input_tokens, answer.output_tokens))
            made = 0
            while made < answer.output_tokens:
                await request.advanced.wait()
                request.advanced.clear()
                tokens = range(made, made := min(request.generated_tokens, answer.output_tokens))
                if write:
                    await write(b"".join(map(answer.events_of, tokens)))


class _Readable(BaseModel):
    """The types of the fields that the emulation reads."""

    model: str | None = None
    prompt: Prompt | Annotated[list[Prompt], Field(fail_fast=True)] | None = None
    messages: JsonObjects | None = None
    input: str | JsonObjects | None = None
    max_tokens: NonNegativeInt | None = None
    max_completion_tokens: NonNegativeInt | None = None
    max_output_tokens: NonNegativeInt | None = None
    n: PositiveInt | None = None
    stream: bool | None = None
    stream_options: dict[str, Any] | None = None

    _forwardable = model_validator(mode="before")(forwardable)


def _invalid(detail: str) -> EngineBadRequest:
    return EngineBadRequest(400, "invalid_input", detail)


def _count(request: InferenceRequest) -> list[int]:
    """A token id is a token, and so is every fourth character of text or of a chat's contents."""
    return [
        int(whole_blocks(len(prompt) or 1, _CHARACTERS_PER_TOKEN if isinstance(prompt, str) else 1))
        for prompt in request.prompts
    ]
