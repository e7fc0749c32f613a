"""An engine with no model. It takes the modelled time, and answers with fixed text."""

from contextlib import ExitStack
from typing import Annotated, Any

from pydantic import BaseModel, Field, NonNegativeInt, PositiveInt, ValidationError, model_validator

from edge_node.engines.base import EngineBadRequest, EngineError, Vitals, greedy_request
from edge_node.engines.emulated.answers import ANSWERS, EmulatedAnswer
from edge_node.engines.emulated.lengths import block_ids, count_tokens, marked_length, seeded_length
from edge_node.engines.emulated.stepper import ContinuousStepper, EmulatedRequest, PaddedStepper
from tpmppo.files.trace import BLOCK_TOKENS
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import Json, JsonObjects, Prompt, Usage, dump_json, forwardable
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.endpoints.completions import CompletionRequest
from tpmppo.protocol.internal import Traits, Write

_TICK_S = 0.02


class EmulatedEngine:
    """With a profile it runs as the simulator's engine does, and else as the paper's padded batches.

    Only a profile has a prefix cache. With `usage_details`, an answer's usage shows its cached tokens.
    """

    name = "emulated"
    url = ""
    traits = Traits()

    def __init__(
        self,
        model: str,
        latency: PaperLatency | LatencyProfile,
        memory: KvMemory,
        *,
        prefix_caching: bool = False,
        max_requests: int | None = None,
    ) -> None:
        self.model, self.models = model, list[Json]()
        self.stepper = (
            ContinuousStepper(latency, memory, _TICK_S, max_requests)
            if isinstance(latency, LatencyProfile)
            else PaddedStepper(latency, memory, _TICK_S)
        )
        self.prefix_caching = self.usage_details = prefix_caching

    async def connect(self) -> KvMemory:
        return self.stepper.memory

    async def vitals(self) -> Vitals:
        return self.stepper.vitals()

    async def probe(self) -> None:
        await self.answer(greedy_request("Hi", 1, exact=True))

    async def count_tokens(self, body: InferenceRequest) -> list[int]:
        return [count_tokens(prompt) for prompt in body.prompts]

    async def tokenize(self, body: InferenceRequest) -> bytes:
        return dump_json({"count": sum(await self.count_tokens(body))})

    async def answer(self, body: InferenceRequest) -> tuple[Json, Usage]:
        await self._run(answer := self._answer_to(body), None)
        return answer.whole(), answer.usage

    async def stream(self, body: InferenceRequest, write: Write) -> tuple[bytes, Usage]:
        await self._run(answer := self._answer_to(body), write)
        return answer.last_events(with_usage=body.asking_for_usage() is body), answer.usage

    async def aclose(self) -> None:
        pass

    def _check(self, request: InferenceRequest) -> None:
        """It refuses what a real engine would, as far as it reads a request."""
        if isinstance(request.model, str) and request.sent.get("model", self.model) != self.model:
            raise EngineError(f"The engine has only the model {self.model!r} (404).")
        if request.endpoint not in ANSWERS:
            raise EngineBadRequest(404, "invalid_input", f"/v1/{request.endpoint} needs a real engine.")
        try:
            _Readable.model_validate(request.sent)
        except ValidationError as error:
            first = error.errors()[0]
            raise _invalid(f"{first['loc'][0] if first['loc'] else 'body'}: {first['msg']}") from None
        if not (all(request.prompts) if isinstance(request, CompletionRequest) else request.turns):
            raise _invalid("Give a prompt or messages.")
        cap = request.cap if request.cap_field else request.sent.get("max_tokens") or 0
        if cap == 0 and not (isinstance(request, CompletionRequest) and request.echo):
            raise _invalid("max_tokens must be at least 1.")

    def _answer_to(self, request: InferenceRequest) -> EmulatedAnswer:
        """The answer to come. It runs to the cap, unless there is none or the prompt ends in a marker."""
        self._check(request)
        cap = request.implied_cap if request.cap is None else request.cap
        prompt_tokens = self._fitted_prompts(request, cap or 1)
        room_tokens = self.stepper.memory.longest_request_tokens - max(prompt_tokens)
        output_tokens = room_tokens if cap is None else min(cap, room_tokens)
        last_prompt, stops = request.prompts[-1], False
        natural_tokens = marked_length(last_prompt) or (seeded_length(last_prompt) if cap is None else None)
        if natural_tokens and not request.sent.get("ignore_eos"):
            natural_tokens = max(natural_tokens, request.min_tokens or 0)
            output_tokens, stops = min(natural_tokens, output_tokens), natural_tokens <= output_tokens
        return ANSWERS[request.endpoint](
            request, self.model, prompt_tokens, output_tokens or 1, stops=stops, details=self.usage_details
        )

    def _fitted_prompts(self, request: InferenceRequest, output_tokens: int) -> list[int]:
        """The tokens of each prompt, cut if the request says so. As in vLLM, a cap is clipped to the rest."""
        most_tokens = self.stepper.memory.longest_request_tokens
        prompt_tokens = [count_tokens(prompt) for prompt in request.prompts]
        if cut := request.truncated_to:
            cut = cut if cut > 0 else max(most_tokens - output_tokens, 1)
            prompt_tokens = [min(tokens, cut) for tokens in prompt_tokens]
        if max(prompt_tokens) >= most_tokens or output_tokens > most_tokens:
            detail = (
                f"This model's maximum context length is {most_tokens} tokens, and the request has "
                f"{max(prompt_tokens)} of input and {output_tokens} of output. Shorten one of them."
            )
            raise EngineBadRequest(400, "context_length_exceeded", detail)
        return prompt_tokens

    async def _run(self, answer: EmulatedAnswer, write: Write | None) -> None:
        """An answer's sequences are equally long and served in order, so the last stands for all."""
        per_prompt, sequences = answer.request.sequences_per_prompt, list[EmulatedRequest]()
        for prompt, tokens in zip(answer.request.prompts, answer.prompt_tokens, strict=True):
            blocks = block_ids(prompt)[: tokens // BLOCK_TOKENS] if self.prefix_caching else ()
            sequences += [EmulatedRequest(tokens, answer.output_tokens, blocks) for _ in range(per_prompt)]
        with ExitStack() as stack:
            for sequence in sequences:
                stack.enter_context(self.stepper.holding(sequence))
            last, made = sequences[-1], 0
            while made < answer.output_tokens:
                await last.advanced.wait()
                last.advanced.clear()
                if not made:
                    answer.cached_tokens = sum(first.cached_tokens for first in sequences[::per_prompt])
                new_tokens = range(made, made := min(last.generated_tokens, answer.output_tokens))
                if write:
                    await write(b"".join(map(answer.events_of, new_tokens)))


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
    ignore_eos: bool | None = None
    stream: bool | None = None
    stream_options: dict[str, Any] | None = None

    _forwardable = model_validator(mode="before")(forwardable)


def _invalid(detail: str) -> EngineBadRequest:
    return EngineBadRequest(400, "invalid_input", detail)
