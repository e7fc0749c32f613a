"""A node on a server that has only OpenAI's routes, as LM Studio has."""

import asyncio
import math
from contextlib import asynccontextmanager

import pytest

from edge_node.engines import health
from edge_node.engines.remote.dialect import StatedCapacity
from edge_node.engines.remote.engine import RemoteEngine
from tests.edge_node.fake_vllm import FakeVllm, respond
from tests.edge_node.nodes import (
    PROFILE,
    admission,
    announce,
    beat,
    chunks_of,
    complete,
    generate,
    real_time,
    until,
    watched,
)
from tpmppo.model.memory import KvMemory

STATED = StatedCapacity(context_tokens=1000, max_requests=1)


class PlainServer(FakeVllm):
    """It runs one request at a time."""

    def __init__(self, folder):
        super().__init__(folder)
        self.card, self.adapters = {"id": "first", "owned_by": "library"}, [{"id": "second"}]
        self._turn = asyncio.Lock()

    async def _route(self, path, headers, body, writer):
        if not path.startswith("/v1/"):
            return respond(writer, 404, "404 page not found")
        if path == "/v1/models":
            return await super()._route(path, headers, body, writer)
        async with self._turn:
            return await super()._route(path, headers, body, writer)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(health, "WATCH_S", 0.02)
    monkeypatch.setattr(health, "SILENT_AFTER_S", 0.05)


@asynccontextmanager
async def attached(folder, stated=STATED, model=None, **options):
    server = await PlainServer(folder).start()
    try:
        async with watched(
            RemoteEngine(server.url, None, model, stated=stated), PROFILE, grace_s=60, **options
        ) as node:
            await until(lambda: beat(node).state == "ready" or "capacity" in beat(node).detail)
            yield server, node
    finally:
        await server.kill()


@pytest.mark.parametrize(("model", "measured"), [(None, "first"), ("second", "second"), ("absent", "first")])
@real_time
async def test_it_is_recognised_and_takes_its_capacity_from_the_flags(tmp_path, model, measured):
    async with attached(tmp_path, StatedCapacity(None, 1000, 3), model) as (_, node):
        heartbeat = beat(node)
        assert (heartbeat.engine, heartbeat.model) == ("openai", measured)
        assert (heartbeat.memory, heartbeat.max_sequences) == (KvMemory(3000, 0, 1000), 3)


@real_time
async def test_with_no_capacity_it_names_the_flags(tmp_path):
    async with attached(tmp_path, StatedCapacity()) as (_, node):
        assert "--context-tokens, and --max-requests or --kv-tokens" in beat(node).detail


@real_time
async def test_a_long_answer_that_is_not_streamed_is_no_hang_and_needs_no_count(tmp_path):
    async with attached(tmp_path) as (_, node):
        [one] = announce(node, "continuous", admission(10, 300))
        assert (await generate(node, one, prompt="some text")).output_tokens == 300
        assert (beat(node).state, beat(node).engine_starts) == ("ready", 1)


@real_time
async def test_a_stream_outlasts_a_silence_of_the_only_slot(tmp_path):
    async with attached(tmp_path) as (server, node):
        [one] = announce(node, "continuous", admission(10, 200))
        asking = asyncio.create_task(complete(node, one, "completions", {"stream": True, "prompt": "x"}))
        await until(lambda: one.first_token_s < math.inf)
        server.stepping.clear()
        await until(lambda: beat(node).state == "silent")
        server.stepping.set()
        written, error = await asking
        assert (len(chunks_of(written)), error) == (200, None)
        await until(lambda: beat(node).state == "ready")


@pytest.mark.parametrize(("cached", "share"), [(0, 0.25), (100, 1.0)])
@real_time
async def test_expected_hits_are_held_to_what_the_answers_state(tmp_path, cached, share):
    async with attached(tmp_path) as (server, node):
        server.usage = {"prompt_tokens_details": {"cached_tokens": cached}}
        [one] = announce(node, "continuous", admission(800, 1, cached_share=0.125 if cached else 0.864))
        await complete(node, one, "completions", {"prompt": "word " * 800})
        await until(lambda: not node.worker.resources.speed._samples)
        assert beat(node).hit_share == pytest.approx(share, abs=0.01)


@real_time
async def test_new_requests_do_not_put_off_the_timeout_of_an_unstreamed_one(tmp_path):
    async with attached(tmp_path, StatedCapacity(100_000, 1000), silence_timeout_s=1) as (server, node):
        server.stepping.clear()
        asked = []
        async with asyncio.timeout(60):
            while not (asked and asked[0].done()):
                asked += [asyncio.create_task(generate(node, *announce(node, "continuous", admission())))]
                await asyncio.wait(asked[:1], timeout=0.1)
        assert (asked[0].result().status, asked[0].result().code) == (504, "engine_silent")
        server.stepping.set()
        await asyncio.wait(asked)


@pytest.mark.parametrize("fields", [{"max_tokens": -1}, {"n_predict": 500}, {"max_tokens": None}])
@real_time
async def test_no_completion_gets_past_the_cap_that_it_was_planned_with(tmp_path, fields):
    async with attached(tmp_path) as (server, node):
        [one] = announce(node, "continuous", admission(10, 16))
        _, error = await complete(node, one, "completions", {"prompt": "x"} | fields)
        if any(fields.values()):
            assert (error.status, error.param) == (400, "max_tokens")
        else:
            assert [body["max_tokens"] for body in server.bodies if body["prompt"] == "x"] == [16]
