"""The probe, on emulated engines in virtual time."""

import asyncio
import math
from dataclasses import replace

import numpy as np
import pytest

from edge_node.engines.emulated.engine import EmulatedEngine
from edge_node.latency.calibration import probe
from edge_node.latency.calibration.fit import Measurement, fit_profile
from tests.edge_node.nodes import virtual_time
from tpmppo import load_scenario
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import Usage
from tpmppo.protocol.internal import Traits

CHAT = load_scenario("chat-h100")
ATTENTIVE = replace(CHAT.latency, attention_s_per_pair=1.5e-9)
SLOW_CPU = LatencyProfile(0.03, 8e-4, 6e-3, 3e-6, 4e-3)


class Watched(EmulatedEngine):
    def __init__(self, profile, memory):
        super().__init__("model", profile, memory)
        self.prompts = []

    async def answer(self, body):
        self.prompts.append(body.prompt)
        return await super().answer(body)

    async def stream(self, body, write):
        self.prompts.append(body.prompt)
        return await super().stream(body, write)


@pytest.fixture
def probed(monkeypatch):
    """Calibrates an engine, and returns the rows that were fitted."""

    @virtual_time
    async def probed(engine):
        rows = []
        monkeypatch.setattr(probe, "fit_profile", lambda given, **_: rows.extend(given) or fit_profile(given))
        await probe.Probe(engine, await engine.connect()).profile()
        return rows

    return probed


def noisy_fits(rows, count=20):
    rng = np.random.default_rng(0)
    return [
        fit_profile(
            [replace(one, latency_s=one.latency_s * math.exp(rng.normal(0, 0.03))) for one in rows]
        ).profile
        for _ in range(count)
    ]


@pytest.mark.parametrize("name", ["a100-llama3-8b", "h100-llama3-8b", "chat-h100"])
def test_the_cost_of_cached_tokens_stands_out_from_three_percent_of_noise(probed, name):
    gpu = load_scenario(name)
    rows = probed(Watched(gpu.latency, gpu.memory))
    ratios = np.array([fit.cached_s_per_token for fit in noisy_fits(rows)]) / gpu.latency.cached_s_per_token
    assert ratios.min() > 0.4
    assert abs(ratios - 1).mean() < 0.15
    assert sum(one.latency_s for one in rows) < 25


@pytest.mark.parametrize("profile", [ATTENTIVE, CHAT.latency], ids=["attention", "none"])
def test_a_prompt_that_fills_the_context_is_predicted(probed, profile):
    rows = probed(Watched(profile, CHAT.memory))
    assert fit_profile(rows).profile.attention_s_per_pair == pytest.approx(
        profile.attention_s_per_pair, abs=1e-11
    )
    ratios = np.array([fit.prompt_s(131_000, 0) for fit in noisy_fits(rows)]) / profile.prompt_s(131_000, 0)
    assert abs(ratios - 1).mean() < 0.1


def test_a_slow_engine_gets_one_long_batch_however_large_its_cache(probed):
    rows = probed(Watched(SLOW_CPU, CHAT.memory))
    assert [one.shape for one in rows if one.decode_only] == [pytest.approx((1, 2048, 64), abs=5)]


@pytest.mark.parametrize(("capacity", "context"), [(256, 128), (1024, 4096), (2944, 2048), (20_000, 300)])
def test_every_batch_fits_the_cache_and_the_context(probed, capacity, context):
    memory = KvMemory(capacity, 1, context, block_tokens=128)
    for one in probed(Watched(CHAT.latency, memory)):
        assert memory.holds(one.input_tokens + one.output_tokens)
        assert memory.batch_tokens([one.shape[1:]] * one.batch_size) <= capacity


def test_no_long_prompt_can_hit_the_prefix_cache_even_in_a_second_probe(probed):
    engine = Watched(CHAT.latency, load_scenario("cpu-tiny").memory)
    probed(engine)
    probed(engine)
    starts = [prompt[:200] for prompt in engine.prompts if len(prompt) > 240]
    assert len(set(starts)) == len(starts) > 50


@virtual_time
async def test_a_sequence_that_ends_early_counts_for_the_steps_that_it_was_there():
    times_s = [(1, 2), (2, 2)]  # until the first token, and from then to the end

    class Staggered:
        traits = Traits()

        async def stream(self, body, write):
            first_token_s, rest_s = times_s.pop()
            await write(b": keep-alive\n\n")
            await asyncio.sleep(first_token_s)
            await write(b"data: {}\n\n")
            await asyncio.sleep(rest_s)
            return b"", Usage(len(body.prompt) // 4, body.max_tokens, 0)

    small = [Measurement(1, 512, 1, 0.1)]
    fast = probe.Probe(Staggered(), KvMemory(10_000, 1, 2048))
    fast._token_s = 1e-4
    prefill, decode = await fast.long_batches(small, budget_s=0)
    assert (prefill.shape, prefill.latency_s) == (pytest.approx((2, 1024, 1), abs=1), 2)
    assert (decode.shape, decode.latency_s) == (pytest.approx((2, 768, 64), abs=1), 2)


@virtual_time
async def test_an_engine_with_one_slot_is_measured_one_request_at_a_time():
    true, memory = LatencyProfile(0, 1e-3, 0.02, 1e-6), KvMemory(4096, 1, 4096)
    found = await probe.Probe(EmulatedEngine("m", true, memory), memory, 1).profile()
    assert (found.prefill_s_per_token, found.step_s) == pytest.approx((1e-3, 0.02), rel=0.05)
