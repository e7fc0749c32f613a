"""One turn of a chat from its user's side, streamed from any server with OpenAI's API."""

import asyncio
import json
import math
import time
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from loadgen.records import UserRecord
from loadgen.requests import Turn
from loadgen.stream import AnswerStream
from tpmppo.errors import InputError
from tpmppo.model.outcome import Limits, Outcome
from tpmppo.service.client import NETWORK_ERRORS, HttpAnswer, HttpClient

_LIST_TIMEOUT_S = 10.0
_FIRST_CHAT_TIMEOUT_S = 60.0
_ANSWER_TIMEOUT_S = 600.0  # as in OpenAI's own client
_REJECTIONS = 408, 429, 503  # The routers answer 408 when a request has queued for too long.
_MOST_BIAS = 100  # OpenAI's largest `logit_bias`, which forces a token
_SESSION_HEADERS = "x-session-id", "x-smg-routing-key"  # vllm-router's and sglang-router's
_STOP_TOKEN = 0
_GREETING = Turn("", ({"role": "user", "content": "Hello"},), 1, 2, 2, Limits())


class ChatClient:
    """A chat client. `url` may end in `/v1`. `exact_lengths` fixes each answer's length, on vLLM only."""

    def __init__(self, client: HttpClient, url: str, model: str | None, *, exact_lengths: bool) -> None:
        self._client, self._exact_lengths = client, exact_lengths
        self.url, self.model = url.removesuffix("/v1") + "/v1", model
        self._engine: str | None = None

    def status(self) -> str:
        return self.served_by()

    def served_by(self) -> str:
        return f"{self.model} at {self.url}" + (f", {self._engine} engines" if self._engine else "")

    async def connect(self) -> None:
        """Choose the model and try one chat, so that a wrong URL, key or model fails before the run."""
        try:
            self.model = self.model or await self._first_model()
            body = self._body(_GREETING)
            answer = await self._client.call(f"{self.url}/chat/completions", body, _FIRST_CHAT_TIMEOUT_S)
        except NETWORK_ERRORS as error:
            raise InputError(f"No server answers at {self.url}. Start one, or check --url.") from error
        _check_key(answer)
        if answer.ok and b"data:" in answer.body:
            self._engine = "emulated" if b'"emulated"' in answer.body else None
        elif answer.status not in _REJECTIONS:
            flags = "--url and --model" + (", or leave out --caps" if self._exact_lengths else "")
            raise InputError(
                f"{self.url} streams no chat from the model {self.model}: HTTP {answer.status}, "
                f"{_error(answer.body).get('message') or 'with no message'!r:.300}. Check {flags}."
            )

    async def ask(self, question: str, cap: int) -> str:
        """The likeliest answer to one question."""
        body = {"model": self.model or await self._first_model(), "max_tokens": cap, "temperature": 0}
        body["messages"] = [{"role": "user", "content": question}]
        answer = await self._client.call(f"{self.url}/chat/completions", json.dumps(body).encode())
        if not answer.ok:
            raise InputError(f"The cell answers no chat: {_error(answer.body).get('message')}")
        return str(json.loads(answer.body)["choices"][0]["message"]["content"])

    async def play(self, turn: Turn, record: UserRecord) -> None:
        """Play one turn, and fill in its record. If the task is cancelled, the outcome stays `cancelled`."""
        started_s = time.monotonic()
        try:
            # A patient turn may wait for any time, so its timeout starts with its first token.
            async with asyncio.timeout(None if turn.patient else _ANSWER_TIMEOUT_S) as timer:
                await self._stream(turn, record, started_s, timer)
        except TimeoutError:
            record.outcome, record.reason = Outcome.FAILED, "server_silent"
        except NETWORK_ERRORS:
            record.outcome, record.reason = Outcome.FAILED, "connection_lost"
        except ValueError:
            record.outcome, record.reason = Outcome.FAILED, "invalid_message"
        finally:
            record.e2e_s = time.monotonic() - started_s

    async def _stream(self, turn: Turn, record: UserRecord, started_s: float, timer: asyncio.Timeout) -> None:
        url, stream = f"{self.url}/chat/completions", AnswerStream(turn.answer)
        async with self._client.open(url, self._body(turn), _headers(turn)) as response:
            record.request_id = response.headers.get("x-request-id")
            record.fallback = "x-tpmppo-fallback" in response.headers
            if response.status != 200:
                reason = _code(_error(await response.read()), f"http_{response.status}")
                record.outcome = Outcome.REJECTED if response.status in _REJECTIONS else Outcome.FAILED
                record.reason = reason
                return
            record.node = unquote(response.headers.get("x-tpmppo-node", "")) or None
            record.engine = self._engine
            async for data in response.content.iter_any():
                stream.feed(data, time.monotonic() - started_s)
                record.ttft_s = stream.first_token_s
                if record.ttft_s is not None and timer.when() is None:
                    timer.reschedule(asyncio.get_running_loop().time() + _ANSWER_TIMEOUT_S)
        if stream.error or not stream.ended or stream.first_token_s is None:
            record.outcome, record.reason = Outcome.FAILED, _code(stream.error, "broken_stream")
            return
        record.input_tokens = stream.input_tokens or turn.input_tokens
        record.cached_tokens = stream.cached_tokens
        decode_s = stream.last_token_s - stream.first_token_s
        record.judge(stream.output_tokens, stream.first_token_s, decode_s)

    def _body(self, turn: Turn) -> bytes:
        body: dict[str, object] = {"model": self.model, "messages": turn.messages}
        body |= {"stream": True, "stream_options": {"include_usage": True}}
        if turn.max_output_tokens:
            body["max_tokens"] = turn.max_output_tokens
        if turn.seed is not None:
            body["seed"] = turn.seed
        if self._exact_lengths:
            # Force a stop token right after `min_tokens`. The length is then exact, and no cap reveals it.
            body |= {
                "temperature": 0,
                "stop_token_ids": [_STOP_TOKEN],
                "logit_bias": {_STOP_TOKEN: _MOST_BIAS},
            }
            if turn.output_tokens > 1:
                body["min_tokens"] = turn.output_tokens - 1
        return json.dumps(body).encode()

    async def _first_model(self) -> str:
        answer = await self._client.call(f"{self.url}/models", timeout_s=_LIST_TIMEOUT_S)
        _check_key(answer)
        try:
            return str(json.loads(answer.body)["data"][0]["id"])
        except (ValueError, LookupError, TypeError):
            raise InputError(
                f"{self.url}/models lists no model (HTTP {answer.status}). Check --url, or give --model."
            ) from None


def _headers(turn: Turn) -> dict[str, str]:
    deadline_s, ttft_s, tpot_s = turn.limits
    limits = {"x-slo-s": deadline_s, "x-slo-ttft-ms": 1000 * ttft_s, "x-slo-tpot-ms": 1000 * tpot_s}
    stated = {name: f"{limit:.10g}" for name, limit in limits.items() if limit < math.inf}
    others = {"x-slo-on-miss": turn.on_miss, "x-tenant": turn.tenant, "x-priority": turn.priority}
    stated |= {name: str(value) for name, value in others.items() if value}
    return stated | dict.fromkeys(_SESSION_HEADERS, turn.session)


def _check_key(answer: HttpAnswer) -> None:
    if answer.status in (401, 403):
        raise InputError("The server needs its API key. Give it with --api-key or TPMPPO_API_KEY.")


def _error(body: bytes) -> dict[str, Any]:
    """The error in a body of OpenAI's shape. Any other body has an empty one."""
    with suppress(ValueError, LookupError, TypeError):
        return dict(json.loads(body)["error"])
    return {}


def _code(error: object, default: str) -> str:
    """An error's code, if it is a word. vLLM's only repeats the HTTP status."""
    code = error.get("code") if isinstance(error, dict) else None
    return code if isinstance(code, str) and code.isidentifier() else default
