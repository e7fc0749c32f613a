"""A stand-in for vLLM's server that can be made to fail. Its answers have the shapes of vLLM 0.32's.

As a program, it takes the arguments that a node gives vLLM's Python.
"""

import argparse
import asyncio
import contextlib
import json
import math
import os
import sys
from pathlib import Path

WORDS = ["é", ' "error"', " 日本", " [DONE]", "🙂"]
POISON = "a prompt that gets a 500"
ADAPTER = {"id": "lora", "root": "/adapter", "parent": "fake", "max_model_len": None}
CONFIG = {"num_hidden_layers": 4, "num_attention_heads": 4, "num_key_value_heads": 2, "hidden_size": 256}


class FakeVllm:
    def __init__(self, folder, *, api_key=None, port=0):
        (Path(folder) / "config.json").write_text(json.dumps(CONFIG))
        self.card = {"id": "fake", "root": str(folder), "max_model_len": 512, "owned_by": "vllm"}
        self.adapters = [ADAPTER]
        self.api_key, self.port = api_key, port
        self.tokenize_status = 200
        self.counted, self.headers = [], []  # The bodies that /tokenize got; the headers of completions.
        self.ranks, self.blocks, self.metrics = 1, 65, {}
        self.usage = {}  # What every usage holds beside the counts.
        self.step_s = 0.002
        self.status = 200  # Of completions.
        self.last_event = None  # In place of a stream's third token.
        self.split_bytes = False
        self.reframe = lambda event: event  # What it makes of each event's bytes.
        self.keep_alive = False  # Whether a stream starts with a comment.
        self.limit, self.refusal = math.inf, (503, "")  # The status and Retry-After for one request more.
        self.whole = None  # In place of an unstreamed answer.
        self.tls = None
        self.stepping, self.answering = asyncio.Event(), asyncio.Event()
        self.stepping.set()
        self.answering.set()
        self.bodies, self.running, self.generated = [], 0, 0
        self._connections = set()

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port, ssl=self.tls)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def kill(self):
        self._server.close()
        while self._connections:
            for connection in self._connections:
                connection.cancel()
            await asyncio.sleep(0.01)

    async def _serve(self, reader, writer):
        self._connections.add(connection := asyncio.current_task())
        try:
            with contextlib.suppress(asyncio.CancelledError, asyncio.IncompleteReadError, ConnectionError):
                first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
                headers = {name.lower(): value for name, value in (line.split(": ", 1) for line in lines)}
                body = json.loads(await reader.readexactly(int(headers.get("content-length", 0))) or "{}")
                answering = asyncio.create_task(self._route(first.split()[1], headers, body, writer))
                leaving = asyncio.create_task(reader.read())
                try:
                    await asyncio.wait([answering, leaving], return_when=asyncio.FIRST_COMPLETED)
                finally:
                    answering.cancel()
                    leaving.cancel()
                    await asyncio.gather(answering, leaving, return_exceptions=True)
        finally:
            writer.close()
            self._connections.remove(connection)

    async def _route(self, path, headers, body, writer):
        await self.answering.wait()
        if (
            self.api_key
            and path.startswith("/v1")
            and headers.get("authorization") != f"Bearer {self.api_key}"
        ):
            respond(writer, 401, {"error": "Unauthorized"})
        elif path == "/v1/models":
            respond(writer, 200, {"data": [self.card, *self.adapters]})
        elif path == "/metrics":
            respond(writer, 200, self._metrics())
        elif path == "/v1/embeddings":
            respond(writer, 404, '{"detail":"Not Found"}')
        elif path == "/tokenize":
            self.counted.append(body)
            respond(writer, self.tokenize_status, {"count": _words(body)})
        elif body.get("prompt") == POISON:
            self.headers.append(headers)
            respond(writer, 500, {"error": {"message": f"Failed on: {POISON}", "code": 500}})
        elif self.running >= self.limit:
            status, retry_after = self.refusal
            respond(writer, status, {"error": {"code": status}}, f"Retry-After: {retry_after}\r\n")
        elif (status := 400 if body.get("temperature", 0) < 0 else self.status) != 200:
            respond(writer, status, {"error": {"message": f"Bad: {body['prompt']}", "code": status}})
        else:
            self.bodies.append(body)
            self.headers.append(headers)
            self.running += 1
            try:
                await (self._stream if body.get("stream") else self._answer)(body, writer)
            finally:
                self.running -= 1

    async def _token(self, number):
        await asyncio.sleep(self.step_s)
        await self.stepping.wait()
        self.generated += 1
        return WORDS[number % len(WORDS)]

    async def _answer(self, body, writer):
        if body.get("prompt") == "stuck":  # As one whose grammar takes long to compile.
            await asyncio.Event().wait()
        text = "".join([await self._token(n) for n in range(body["max_tokens"])])
        usage = {"prompt_tokens": _words(body), "completion_tokens": body["max_tokens"]} | self.usage
        choices = [{"text": text, "finish_reason": "length"}]
        respond(writer, 200, self.whole or {"model": body.get("model"), "choices": choices, "usage": usage})

    async def _stream(self, body, writer):
        async def send(data):
            text = data if isinstance(data, str) else json.dumps(data, ensure_ascii=False)
            event = self.reframe(f"data: {text}\n\n".encode())
            for piece in [bytes([byte]) for byte in event] if self.split_bytes else [event]:
                writer.write(b"%x\r\n%s\r\n" % (len(piece), piece))
            await writer.drain()

        writer.write(b"HTTP/1.1 200 OK\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n")
        if self.keep_alive:
            writer.write(b"e\r\n: keep-alive\n\n\r\n")
        for number in range(body["max_tokens"]):
            if self.last_event and number == 2:
                await send(self.last_event)
                break
            await send(
                {"choices": [{"text": await self._token(number), "finish_reason": None}], "usage": None}
            )
        if body["stream_options"]["include_usage"]:
            await send({"choices": [], "usage": {"completion_tokens": body["max_tokens"]} | self.usage})
        await send("[DONE]")
        writer.write(b"0\r\n\r\n")

    def _metrics(self):
        return metrics_page(
            {"kv_cache_usage_perc": self.running / 64, "generation_tokens_total": self.generated}
            | self.metrics,
            *[{"kv_cache_usage_perc": 0}] * (self.ranks - 1),
            blocks=self.blocks,
        )


def metrics_page(*ranks, blocks, block_tokens=16, stated_tokens=None):
    """Each rank is its metrics by name. `blocks` and `stated_tokens` are those of one rank."""
    cache = (
        f'_block_size_resolved="True",block_size="{block_tokens}",cache_dtype="auto",mamba_block_size="None",'
        f'kv_cache_size_tokens="{stated_tokens}",num_gpu_blocks="{blocks * len(ranks)}"'
    )
    lines = []
    for number, values in enumerate(ranks):
        lines.append(f'vllm:cache_config_info{{{cache},engine="{number}"}} 1.0\n')
        lines += [f'vllm:{name}{{engine="{number}",model_name="m"}} {values[name]}\n' for name in values]
    return "".join(lines)


def _words(body):
    prompt = body.get("prompt") or str(body["messages"])
    return len(prompt.split() if isinstance(prompt, str) else prompt)


def respond(writer, status, content, headers=""):
    body = (content if isinstance(content, str) else json.dumps(content)).encode()
    head = f"HTTP/1.1 {status} X\r\nConnection: close\r\n{headers}Content-Length: {len(body)}\r\n\r\n"
    writer.write(head.encode() + body)


async def main():
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--model", type=Path)
    parser.add_argument("--port", type=int)
    parser.add_argument("--alone", action="store_true", help="with no second process and no key")
    given, _ = parser.parse_known_args()
    if not given.model.is_dir():
        raise OSError(f"{given.model} is not a model")
    if given.alone:
        await FakeVllm(given.model, port=given.port).start()
        await asyncio.Event().wait()
    helper = await asyncio.create_subprocess_exec("sleep", "600")  # As vLLM's engine core, it outlives us.
    (given.model / "started.json").write_text(
        json.dumps({"pids": [os.getpid(), helper.pid], "argv": sys.argv})
    )
    await FakeVllm(given.model, api_key=os.environ["VLLM_API_KEY"], port=given.port).start()
    await helper.wait()


if __name__ == "__main__":
    asyncio.run(main())
