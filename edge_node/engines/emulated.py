"""An engine with no model. It takes the modelled time, and always runs to `max_tokens`."""

import json
import time
import uuid

from edge_node.engines.base import EngineRefusal, Json, Vitals, Write, wants_usage
from edge_node.engines.stepper import Stepper
from tpmppo.model.latency import LatencyModel
from tpmppo.model.memory import KvMemory, whole_blocks
from tpmppo.protocol.generate import TokenizeRequest
from tpmppo.protocol.internal import Endpoint

_CHARACTERS_PER_TOKEN = 4
_WORDS = ("Emulated", " output,", " from", " no", " real", " model.")


class EmulatedEngine:
    name = "emulated"

    def __init__(self, model: str, latency: LatencyModel, memory: KvMemory) -> None:
        self.model = model
        self.stepper = Stepper(latency)
        self._memory = memory

    async def connect(self) -> KvMemory:
        return self._memory

    async def vitals(self) -> Vitals:
        lengths = [(s.input_tokens, s.generated_tokens) for s in self.stepper.sequences]
        return Vitals(int(self._memory.batch_tokens(lengths)), self.stepper.generated_tokens)

    async def count_tokens(self, request: TokenizeRequest) -> int:
        return _count(dict(request))

    async def answer(self, endpoint: Endpoint, body: Json) -> Json:
        input_tokens, output_tokens = _count(body), body["max_tokens"]
        with self.stepper.running(input_tokens, output_tokens) as sequence:
            while sequence.tokens_left > 0:
                await sequence.advanced.wait()
                sequence.advanced.clear()
        choice = _choice(endpoint, "message", range(output_tokens), output_tokens)
        return self._head(endpoint, "") | {"choices": [choice], "usage": _usage(input_tokens, output_tokens)}

    async def stream(self, endpoint: Endpoint, body: Json, write: Write) -> int:
        input_tokens, output_tokens = _count(body), int(body["max_tokens"])
        head, sent = self._head(endpoint, ".chunk"), 0
        with self.stepper.running(input_tokens, output_tokens) as sequence:
            while sent < output_tokens:
                await sequence.advanced.wait()
                sequence.advanced.clear()
                tokens = range(sent, sent := min(sequence.generated_tokens, output_tokens))
                choices = (_choice(endpoint, "delta", range(n, n + 1), output_tokens) for n in tokens)
                await write(b"".join(_event(head | {"choices": [choice]}) for choice in choices))
        if wants_usage(body):
            await write(_event(head | {"choices": [], "usage": _usage(input_tokens, output_tokens)}))
        return output_tokens

    async def close(self) -> None:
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
        raise EngineRefusal("Give a prompt or messages.")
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
