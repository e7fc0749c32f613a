"""Serving before an engine's speed is known, and models that must first be loaded. Time is virtual."""

import asyncio
from dataclasses import replace

import pytest

from edge_node.engines.base import EngineError, Vitals
from tests.controller.api.openai.test_engine_states import (
    MEMORY,
    SPEED,
    Engine,
    served,
    streamed_or_not,
    virtual_clock,  # noqa: F401
)
from tests.edge_node.nodes import now_s, until, virtual_time
from tpmppo.model.latency import inference_s
from tpmppo.model.shape import shape_of
from tpmppo.protocol.internal import Traits

HOPELESS = {"x-slo-ttft-ms": "5"}
CPU = replace(SPEED, prefill_s_per_token=0.013, generated_s_per_token=0.01)


def error_of(cell, true, lengths):
    known = cell.cell.node_infos()[0].latency
    return abs(inference_s(known, shape_of(lengths)) / inference_s(true, shape_of(lengths)) - 1)


async def measured(cell):
    await until(lambda: not cell.cell.node_infos()[0].measuring, 600)


@virtual_time
async def test_it_serves_at_once_as_a_router_would_and_rejects_once_it_has_measured():
    async with served(Engine(), latency=None, measured=False) as cell:
        assert (now_s() < 0.5, cell.cell.node_infos()[0].latency) == (True, None)
        assert (await cell.ask(headers=HOPELESS)).whole
        await measured(cell)
        assert error_of(cell, SPEED, [(300, 200), (20, 100)]) < 0.01
        assert (await cell.ask(headers=HOPELESS)).status == 429


class Unstoppable(Engine):
    """Like llama.cpp and Ollama, it does not abort a prefill."""

    traits = Traits(slow_to_abort=True)
    longest_prefill_s = 0

    async def answer(self, body):
        answering = super().answer(body)
        asyncio.get_running_loop().call_later(0.001, self._note)
        return await answering

    def _note(self):
        tokens = sum(each.input_tokens for each in self.stepper.requests)
        self.longest_prefill_s = max(self.longest_prefill_s, tokens * CPU.prefill_s_per_token)


@virtual_time
async def test_a_slow_engine_is_measured_in_short_batches_and_within_a_minute():
    async with served(engine := Unstoppable(CPU), latency=None) as cell:
        assert (engine.longest_prefill_s < 1.5, now_s() < 60) == (True, True)
        assert error_of(cell, CPU, [(200, 100)] * 4) < 0.1


@virtual_time
async def test_a_measurement_gives_way_to_each_request():
    async with served(engine := Engine(), latency=None, measured=False) as cell:
        for _ in range(3):
            await until(lambda: engine.open > 1)
            answer = cell.ask(stream=True)
            await asyncio.sleep(0.01)
            assert (engine.open, (await answer).whole) == (1, True)
        await measured(cell)
        assert error_of(cell, SPEED, [(300, 200)]) < 0.01


@streamed_or_not
@virtual_time
async def test_an_engine_that_is_never_idle_is_learned_from_its_answers(stream):
    async def user(number):
        while now_s() < 200:
            await cell.ask(
                20 + 15 * number, prompt=[round(now_s())] * (50 + 40 * (7 - number)), stream=stream
            )

    async with served(Engine(CPU), latency=None, measured=False) as cell:
        users = asyncio.gather(*map(user, range(8)))
        await asyncio.sleep(190)
        assert cell.cell.node_infos()[0].measuring
        error = error_of(cell, CPU, [(200, 70)] * 8)
        await users
    assert error < (
        0.25 if stream else 0.4
    )  # With no first token seen, prefill is hard to tell from decoding.


@virtual_time
async def test_a_failed_measurement_never_blocks_service():
    class Choosy(Engine):
        async def answer(self, body):
            if "story" in body.prompts[0]:
                raise EngineError("It answers 500.")
            return await super().answer(body)

    async with served(Choosy(), latency=None) as cell:
        assert cell.states() == ["idle"]
        assert all([(await cell.ask()).whole for _ in range(3)])
        assert error_of(cell, SPEED, [(1, 20)]) < 0.1


@virtual_time
async def test_a_node_of_unknown_speed_gets_no_more_than_its_share():
    async with served(Engine(), Engine(), latency=None, measured=False) as cell:
        cell.cell.nodes["node-1"].api.worker.resources.speed.measured(SPEED)
        cell.cell.nodes["node-1"].api.worker.on_change()
        answers = []
        for _ in range(10):
            answers.append(cell.ask(200, stream=True))
            await asyncio.sleep(0.1)
        nodes = [answer.headers["x-tpmppo-node"] for answer in await asyncio.gather(*answers)]
        assert 4 <= nodes.count("node-2") <= 6


class OnDemand(Engine):
    """Its model takes 8 s to load. It does not state its slots."""

    traits = Traits(on_demand=True, hidden_slots=True)

    def __init__(self, slots=1, *, loaded=False):
        super().__init__(max_requests=slots)
        self.loaded, self.loads = loaded, 0

    async def vitals(self):
        return Vitals(None, None, None, loaded=self.loaded, memory=MEMORY)

    async def _silence(self, body, write):
        if not self.loaded:
            await asyncio.sleep(8)
            self.loaded, self.loads = True, self.loads + 1


@virtual_time
async def test_a_model_is_never_loaded_to_probe_or_measure_it():
    async with served(engine := OnDemand(), latency=None) as cell:
        await asyncio.sleep(100)
        assert (cell.states(), engine.loads, engine.stepper.prompt_tokens) == (["idle"], 0, 0)
        assert (await cell.ask()).whole
        await until(lambda: engine.open)
        engine.loaded = False  # In the middle of its measurement.
        await asyncio.sleep(100)
        assert engine.loads <= 2  # The batch that was under way may have found it gone.
        engine.loaded, loads = False, engine.loads
        await asyncio.sleep(100)
        assert engine.loads == loads


@virtual_time
async def test_a_node_that_has_the_model_loaded_is_preferred_until_waiting_costs_more():
    async with served(cold := OnDemand(), OnDemand(loaded=True)) as cell:
        short = await asyncio.gather(cell.ask(10), cell.ask(10))
        assert ({each.headers["x-tpmppo-node"] for each in short}, cold.loads) == ({"node-2"}, 0)
        long = await asyncio.gather(cell.ask(1000), cell.ask(1000))
        assert {each.headers["x-tpmppo-node"] for each in long} == {"node-1", "node-2"}


@streamed_or_not
@virtual_time
async def test_a_load_is_timed_and_forecast_and_is_not_taken_for_slowness(stream):
    async with served(engine := OnDemand()) as cell:
        await cell.ask(stream=stream)
        await measured(cell)
        await asyncio.sleep(5)
        assert error_of(cell, SPEED, [(100, 100)]) < 0.01
        engine.loaded = False
        await asyncio.sleep(2)
        assert cell.cell.nodes["node-1"].status.load_s == pytest.approx(8, rel=0.05)
        firm = {"x-slo-ttft-ms": "5000"}
        assert (await cell.ask(headers=firm)).status == 429
        await asyncio.sleep(9)  # The model is loaded for whoever asks next.
        assert (await cell.ask(headers=firm)).whole


@pytest.mark.parametrize("slots", [1, 3, 4])
@pytest.mark.parametrize("flood", [0, 20])
@virtual_time
async def test_slots_that_are_not_stated_are_found_even_in_a_flood(slots, flood):
    async with served(engine := OnDemand(slots), measured=False) as cell:
        answers = asyncio.gather(*(cell.ask(100) for _ in range(1 + flood)))
        await asyncio.sleep(25)
        assert (cell.cell.nodes["node-1"].status.max_sequences, engine.open) == (slots, slots if flood else 0)
        await answers


@virtual_time
async def test_sequences_that_each_hold_a_fixed_state_are_limited_by_the_engines_gauge():
    class Hybrid(Engine):
        async def vitals(self):
            return replace(await super().vitals(), kv_used_tokens=self.open * MEMORY.capacity_tokens // 10)

    async with served(engine := Hybrid()) as cell:
        await cell.ask(100)
        answers = asyncio.gather(*(cell.ask(100) for _ in range(30)))
        await asyncio.sleep(0.5)
        assert engine.open == 10
        await answers
