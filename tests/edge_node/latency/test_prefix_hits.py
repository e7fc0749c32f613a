"""A node on an engine with a prefix cache, whose answers state their cached tokens or, as vLLM's, do not."""

import asyncio
import itertools

import pytest

from edge_node.engines.emulated.engine import EmulatedEngine
from tests.edge_node.nodes import admission, announce, beat, complete, outcomes, until, virtual_time, watched
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory

PROFILE = LatencyProfile(prefill_s_per_token=5e-4, step_s=0.01)
MEMORY = KvMemory(capacity_tokens=200_000, bytes_per_token=8, context_tokens=100_000, block_tokens=16)
LONG = 8 * 512 + 10
_new_ids = itertools.count(2)

every_kind = pytest.mark.parametrize(
    ("batching", "stream", "details"), list(itertools.product(("static", "continuous"), *[(True, False)] * 2))
)


def caching_node(*, details=False, caching=True):
    engine = EmulatedEngine("m", PROFILE, MEMORY, prefix_caching=caching)
    engine.usage_details = details
    return watched(engine, PROFILE)


async def ask(node, token, *, batching="continuous", stream=True, tokens=LONG, cap=30, expected=0.0):
    """A prompt that repeats one token id."""
    await until(lambda: node.health.state == "ready")
    [one] = announce(node, batching, admission(tokens, cap, cached_share=expected))
    await complete(node, one, "completions", {"prompt": [token] * tokens, "stream": stream})


@every_kind
@pytest.mark.parametrize("foreseen", [True, False])
@virtual_time
async def test_cache_hits_do_not_mislead_the_correction(batching, stream, details, foreseen):
    async with caching_node(details=details) as node:
        for n in range(40):
            hit = n % 4 > 0
            expected = 4096 / LONG if hit and foreseen else 0.0
            await ask(node, n // 4, batching=batching, stream=stream, expected=expected)
            await asyncio.sleep(1.3)
        correction = node.worker.resources.speed.correction
        assert (correction.prefill_slowdown, correction.decode_slowdown) == pytest.approx((1, 1), abs=0.05)
        assert correction.error < 0.1
        assert beat(node).hit_share > 0.95


@virtual_time
async def test_hits_that_the_engine_does_not_confirm_are_no_longer_expected():
    async with caching_node(caching=False) as node:
        for _ in range(10):
            await ask(node, 1, expected=0.9)
        assert beat(node).hit_share < 0.05
        assert node.worker.resources.speed.correction.prefill_slowdown == pytest.approx(1, abs=0.05)


@virtual_time
async def test_a_long_uncached_prompt_is_no_hang_however_fast_the_engine_has_seemed():
    async with caching_node() as node:
        node.engine.stepper.latency = PROFILE.scaled(0.05)
        for _ in range(30):
            await ask(node, next(_new_ids), cap=500)
        assert node.worker.resources.speed.correction.prefill_slowdown < 0.1
        node.engine.stepper.latency = PROFILE
        await ask(node, 1, tokens=60_000, expected=0.99)
        assert (set(outcomes(node)), node.health.starts) == ({"good"}, 1)


@virtual_time
async def test_the_ledger_counts_a_shared_prefix_once_as_the_engine_does():
    async with caching_node() as node:
        await ask(node, 1)
        asking = asyncio.gather(*(ask(node, 1, cap=1000, expected=4096 / LONG) for _ in range(4)))
        await asyncio.sleep(5)
        used_tokens = (await node.engine.vitals()).kv_used_tokens
        assert used_tokens < 2 * LONG
        assert beat(node).kv_reserved_tokens == pytest.approx(used_tokens, rel=0.02)
        assert beat(node).shared_tokens == pytest.approx(3 * 4096, rel=0.02)
        await asking


@virtual_time
async def test_choices_that_share_a_prefill_and_a_refused_prompt_teach_nothing():
    async with caching_node() as node:
        await until(lambda: node.health.state == "ready")
        for _ in range(5):
            [one] = announce(node, "continuous", admission(LONG, 30, sequences=8))
            await complete(node, one, "completions", {"prompt": [next(_new_ids)] * LONG, "n": 8})
        [one] = announce(node, "continuous", admission(LONG, 30, cached_share=0.99))
        _, error = await complete(node, one, "completions", {"prompt": [1] * LONG, "max_tokens": 0})
        await asyncio.sleep(5)
        assert (error.status, beat(node).hit_share, beat(node).latency) == (400, 1, PROFILE)


@virtual_time
async def test_a_wait_in_the_engines_queue_is_not_taken_for_a_slow_prefill():
    two_at_once = KvMemory(capacity_tokens=3000, bytes_per_token=8, context_tokens=2000, block_tokens=16)
    async with watched(EmulatedEngine("m", PROFILE, two_at_once), PROFILE) as node:
        await asyncio.gather(*(ask(node, 1, tokens=1000, cap=400) for _ in range(16)))
        await asyncio.sleep(5)
        assert beat(node).latency.prompt_s(1000, 0) == pytest.approx(PROFILE.prompt_s(1000, 0), rel=0.2)
        assert beat(node).latency.fixed_s == 0
