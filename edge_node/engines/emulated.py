"""An engine with no model. It takes the modelled time, and always runs to `max_tokens`."""

import asyncio
import json
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from edge_node.engines.base import EngineBadRequest, Json, Vitals, Write, wants_usage
from tpmppo.model.latency import LatencyModel, PaperLatency
from tpmppo.model.memory import KvMemory, whole_blocks
from tpmppo.model.shape import shape_of
from tpmppo.protocol.generate import TokenizeRequest
from tpmppo.protocol.internal import Endpoint

# Steps shorter than this are taken several at a time, to keep the emulation cheap.
_TICK_S = 0.02
# An idle engine waits this long, so that requests sent together share a prefill.
_GATHER_S = 0.001
_CHARACTERS_PER_TOKEN = 4
_WORDS = ("Emulated", " output,", " from", " no", " real", " model.")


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
        self.model = model
        self.stepper = Stepper(latency)
        self._memory = memory

    async def connect(self) -> KvMemory:
        return self._memory

    async def vitals(self) -> Vitals:
        lengths = [(r.input_tokens, r.generated_tokens) for r in self.stepper.requests]
        return Vitals(int(self._memory.batch_tokens(lengths)), self.stepper.generated_tokens)

    async def count_tokens(self, request: TokenizeRequest) -> int:
        return _count(dict(request))

    async def answer(self, endpoint: Endpoint, body: Json) -> Json:
        input_tokens, output_tokens = _count(body), body["max_tokens"]
        with self.stepper.running(input_tokens, output_tokens) as request:
            while request.tokens_left > 0:
                await request.advanced.wait()
                request.advanced.clear()
        choice = _choice(endpoint, "message", range(output_tokens), output_tokens)
        return self._head(endpoint, "") | {"choices": [choice], "usage": _usage(input_tokens, output_tokens)}

    async def stream(self, endpoint: Endpoint, body: Json, write: Write) -> int:
        input_tokens, output_tokens = _count(body), int(body["max_tokens"])
        head, sent = self._head(endpoint, ".chunk"), 0
        with self.stepper.running(input_tokens, output_tokens) as request:
            while sent < output_tokens:
                await request.advanced.wait()
                request.advanced.clear()
                tokens = range(sent, sent := min(request.generated_tokens, output_tokens))
                choices = (_choice(endpoint, "delta", range(n, n + 1), output_tokens) for n in tokens)
                await write(b"".join(_event(head | {"choices": [choice]}) for choice in choices))
        if wants_usage(body):
            await write(_event(head | {"choices": [], "usage": _usage(input_tokens, output_tokens)}))
        return output_tokens

    async def aclose(self) -> None:
        pass

    def _head(self, endpoint: Endpoint, chat_suffix: str) -> Json:
        chat = endpoint == "chat/completions"
        return {
            "id": f"{'chatcmpl' if chat else 'cmpl'}-{uuid.uuid4().hex}",
            "object": f"chat.completion{chat_suffix}" if chat else "text_completion",
            "created": int(time.time()),
            "model": self.model,
            "system_fingerprint": self.name,
        }


def _count(body: Json) -> int:
    """A token id is a token, and so is every fourth character of text or of a chat's contents."""
    if isinstance(messages := body.get("messages"), list):
        prompt = "".join(_text(message) for message in messages) or " "
    else:
        prompt = body.get("prompt", "")
    if not prompt or not isinstance(prompt, str | list):
        raise EngineBadRequest("Give a prompt or messages.")
    return int(whole_blocks(len(prompt), _CHARACTERS_PER_TOKEN if isinstance(prompt, str) else 1))


def _text(content: object) -> str:
    if isinstance(content, dict):
        return _text(content.get("content") or content.get("text"))
    if isinstance(content, list):
        return "".join(map(_text, content))
    return content if isinstance(content, str) else ""


def _word(token: int) -> str:
    return (" " if token and not token % len(_WORDS) else "") + _WORDS[token % len(_WORDS)]


def _choice(endpoint: Endpoint, chat_key: str, tokens: range, output_tokens: int) -> Json:
    text = "".join(map(_word, tokens))
    # Clients join a stream's strings, so the role comes once.
    role = {} if tokens.start else {"role": "assistant"}
    content = {"text": text} if endpoint == "completions" else {chat_key: role | {"content": text}}
    finish_reason = "length" if tokens.stop == output_tokens else None
    return {"index": 0, **content, "logprobs": None, "finish_reason": finish_reason}


def _usage(input_tokens: int, output_tokens: int) -> Json:
    total_tokens = input_tokens + output_tokens
    return {"prompt_tokens": input_tokens, "completion_tokens": output_tokens, "total_tokens": total_tokens}


def _event(chunk: Json) -> bytes:
    return f"data: {json.dumps(chunk)}\n\n".encode()
