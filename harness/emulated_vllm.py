"""vLLM's protocol on the emulated engine, so that nodes and real routers can stand before a GPU's speed.

    python -m harness.emulated_vllm --port 8100 --scenario chat-h100 --enable-prompt-tokens-details

It listens on loopback. To set an answer's true length, end the prompt with `length_marker(tokens)` from
`edge_node.engines.emulated.lengths`: no scheduler reads that as a cap, and no router drops it.
"""

import argparse
import json
import logging
import subprocess
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import uvloop
from aiohttp import web
from aiohttp.http_exceptions import BadHttpMessage
from pydantic import ValidationError

from edge_node.engines.base import EngineBadRequest, EngineError
from edge_node.engines.emulated.engine import EmulatedEngine
from edge_node.engines.emulated.stepper import ContinuousStepper
from harness.cell import LOOPBACK, Cell, wait_until
from tpmppo import load_scenario
from tpmppo.model.latency import LatencyProfile
from tpmppo.protocol.base import MAX_BODY_BYTES, Json
from tpmppo.protocol.endpoints import ENDPOINTS, InferenceRequest
from tpmppo.service.server import tune_gc

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_NULL_BLOCKS = 1  # vLLM keeps one block as a placeholder.


class EmulatedVllm:
    """The routes of one server. Its engine must have a latency profile."""

    def __init__(self, engine: EmulatedEngine) -> None:
        assert isinstance(engine.stepper, ContinuousStepper)
        self._engine, self._stepper, self._memory = engine, engine.stepper, engine.stepper.memory

    def app(self) -> web.Application:
        app = web.Application(middlewares=[_errors_as_vllm], client_max_size=MAX_BODY_BYTES)
        app.router.add_get("/health", self._health)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/v1/models", self._models)
        app.router.add_post("/tokenize", self._tokenize)
        app.router.add_post("/v1/messages/count_tokens", self._count_message_tokens)
        for endpoint in ENDPOINTS:
            app.router.add_post(f"/v1/{endpoint}", partial(self._generate, endpoint))
        return app

    async def _generate(self, endpoint: str, request: web.Request) -> web.StreamResponse:
        body = _read(endpoint, await _json_object(request))
        if not body.stream:
            answer, _ = await self._engine.answer(body)
            return web.json_response(answer)
        response = web.StreamResponse(headers={"content-type": "text/event-stream; charset=utf-8"})

        async def write(events: bytes) -> None:
            if not response.prepared:
                await response.prepare(request)
            await response.write(events)

        with suppress(ConnectionError):  # The client has left, and the request is aborted.
            last_events, _ = await self._engine.stream(body, write)
            await response.write_eof(last_events)
        return response

    async def _tokenize(self, request: web.Request) -> web.Response:
        body = await _json_object(request)
        endpoint = "chat/completions" if "messages" in body else "completions"
        count = sum(await self._engine.count_tokens(_read(endpoint, body)))
        context_tokens = self._memory.longest_request_tokens
        return web.json_response({"count": count, "max_model_len": context_tokens, "tokens": [0] * count})

    async def _count_message_tokens(self, request: web.Request) -> web.Response:
        [count] = await self._engine.count_tokens(_read("messages", await _json_object(request)))
        return web.json_response({"input_tokens": count})

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response()

    async def _models(self, request: web.Request) -> web.Response:
        card = {"id": self._engine.model, "object": "model", "created": 0, "owned_by": "vllm"}
        # A root that is no hub name, so that no node asks the hub for the model's shape.
        card |= {"root": "emulated", "parent": None, "max_model_len": self._memory.longest_request_tokens}
        return web.json_response({"object": "list", "data": [card]})

    async def _metrics(self, request: web.Request) -> web.Response:
        stepper, memory, vitals = self._stepper, self._memory, self._stepper.vitals()
        values = {
            "num_requests_running": len(stepper.running),
            "num_requests_waiting": len(stepper.waiting),
            "kv_cache_usage_perc": vitals.kv_used_tokens / memory.capacity_tokens,
            "prompt_tokens_total": stepper.prompt_tokens,
            "generation_tokens_total": vitals.generated_tokens,
            "prefix_cache_queries_total": stepper.prompt_tokens if self._engine.prefix_caching else 0,
            "prefix_cache_hits_total": vitals.prefix_hit_tokens,
            "num_preemptions_total": vitals.preemptions,
        }
        cache = {
            "block_size": memory.block_tokens,
            "cache_dtype": "auto",
            "enable_prefix_caching": self._engine.prefix_caching,
            "engine": 0,
            "num_gpu_blocks": memory.blocks(memory.capacity_tokens) + _NULL_BLOCKS,
        }
        labels = {"engine": 0, "model_name": self._engine.model}
        samples = [_sample(name, labels, value) for name, value in values.items()]
        return web.Response(text="".join([*samples, _sample("cache_config_info", cache, 1)]))


def _sample(name: str, labels: Json, value: float) -> str:
    kind = "counter" if name.endswith("_total") else "gauge"
    pairs = ",".join(f'{key}="{label}"' for key, label in labels.items())
    return f"# TYPE vllm:{name} {kind}\nvllm:{name}{{{pairs}}} {float(value)}\n"


async def _json_object(request: web.Request) -> Json:
    with suppress(ValueError):
        if isinstance(body := json.loads(await request.read()), dict):
            return body
    raise EngineBadRequest(400, "invalid_input", "The body must be a JSON object.")


def _read(endpoint: str, body: Json) -> InferenceRequest:
    try:
        return ENDPOINTS[endpoint].model_validate(body)
    except ValidationError as error:
        raise EngineBadRequest(400, "invalid_input", error.errors()[0]["msg"]) from None


@web.middleware
async def _errors_as_vllm(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except EngineBadRequest as error:
        fields = {"message": error.detail, "type": "BadRequestError", "param": None, "code": 400}
    except EngineError as error:  # The emulated engine's only error.
        fields = {"message": str(error), "type": "NotFoundError", "param": "model", "code": 404}
    return web.json_response({"error": fields}, status=fields["code"])


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """sglang-router first tries gRPC on each worker, which aiohttp would log as an error."""
    return not (record.exc_info and isinstance(record.exc_info[1], BadHttpMessage))


@contextmanager
def emulated_vllms(cell: Cell, count: int, scenario: str | Path, *flags: str) -> Iterator[list[str]]:
    """The URLs of `count` fresh servers, each a process that ends with the block."""
    ports = [cell.free_port() for _ in range(count)]
    urls = [f"http://{LOOPBACK}:{port}" for port in ports]
    command = [sys.executable, "-m", "harness.emulated_vllm", f"--scenario={scenario}", *flags]
    with ExitStack() as stack:
        processes = []
        for port in ports:
            process = subprocess.Popen([*command, f"--port={port}"], cwd=Path(__file__).parents[1])
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)

        def all_answer() -> bool:
            assert all(process.poll() is None for process in processes), "An emulated vLLM exited."
            return all(cell.client.get(f"{url}/health").is_success for url in urls)

        wait_until(all_answer, what="the emulated vLLM servers")
        yield urls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--port", type=int, required=True)
    parser.add_argument("--scenario", default="chat-h100", help="The hardware to emulate.")
    parser.add_argument("--served-model-name", help="By default, the scenario's model.")
    parser.add_argument("--enable-prompt-tokens-details", action="store_true", help="Show cached tokens.")
    parser.add_argument(
        "--tick-s",
        type=float,
        help="A stream is written about this often, which saves CPU. With 0, each token is a write.\n"
        "A first and a last token always leave at once.",
    )
    options = parser.parse_args()
    hardware = load_scenario(options.scenario).hardware(0)
    if not isinstance(hardware.latency, LatencyProfile):
        parser.error("The scenario has no [profile]. Choose one that has, such as chat-h100.")
    model, gpu = options.served_model_name or hardware.model.name, hardware.gpu
    engine = EmulatedEngine(
        model,
        hardware.latency,
        hardware.memory,
        prefix_caching=gpu.prefix_caching,
        max_requests=gpu.max_requests,
    )
    engine.usage_details = options.enable_prompt_tokens_details
    if options.tick_s is not None:
        engine.stepper.tick_s = options.tick_s
    logging.getLogger("aiohttp.server").addFilter(_is_worth_logging)
    tune_gc()
    web.run_app(
        EmulatedVllm(engine).app(),
        host=LOOPBACK,
        port=options.port,
        loop=uvloop.new_event_loop(),
        handler_cancellation=True,  # A request whose client leaves is aborted.
        shutdown_timeout=1,
        backlog=4096,
        access_log=None,
        print=None,
    )


if __name__ == "__main__":
    main()
