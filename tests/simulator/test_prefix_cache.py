from types import SimpleNamespace

import pytest

from policy import load_scheduler
from tpmppo import Tally, load_scenario
from tpmppo.files.trace import TraceRow
from tpmppo.simulator.engine import PrefixCache
from tpmppo.simulator.episode import run_users
from tpmppo.simulator.replay import as_episode, trace_arrivals

CHAT = load_scenario("chat-h100")


def replay(cell, name, *prompts):
    rows = [TraceRow(10 * n, tokens, 5, hash_ids=tuple(ids)) for n, (tokens, ids) in enumerate(prompts)]
    scenario, users = as_episode(cell, trace_arrivals(rows, cell, caps="open"))
    return run_users(scenario, load_scheduler(name, cell), users)


def prompt(*blocks, block_tokens=512):
    return SimpleNamespace(blocks=blocks, block_tokens=block_tokens)


def test_a_block_in_use_takes_memory_once():
    cache = PrefixCache()
    for one in prompt(1, 2, 3), prompt(1, 2, 4), prompt(1):
        cache.acquire(one)
    assert cache.shared_tokens == 3 * 512
    cache.release(prompt(1, 2, 3))
    assert cache.shared_tokens == 512


def test_the_least_recently_used_goes_first_and_a_prompts_end_before_its_start():
    cache, prompts = PrefixCache(), [prompt(1, 2), prompt(3, 4, block_tokens=64), prompt(5, 6)]
    for one in prompts:
        cache.acquire(one)
    cache.release(prompts[0])
    cache.release(prompts[1])
    cache.evict_to(512 + 128)
    assert [cache.cached_tokens(one) for one in prompts] == [512, 128, 1024]
    cache.evict_to(0)
    assert [cache.cached_tokens(one) for one in prompts] == [0, 0, 1024]


def test_prefill_skips_whole_blocks_of_the_same_prefix_but_never_the_last_token():
    prompts = (1300, "abc"), (1400, "abc"), (1024, "ab"), (1024, "xb")
    records = replay(CHAT.resized(nodes=1), "round-robin", *prompts)
    assert [record.cached_tokens for record in records] == [0, 1024, 1023, 0]
    saved_s = records[0].timing.prefill_s - records[1].timing.prefill_s
    assert saved_s == pytest.approx((1300 - 376) * CHAT.profile.prefill_s_per_token)
    assert Tally(records).totals()["prefix_hit_ratio"] == 2047 / 4748


def test_the_tokens_after_a_cached_prefix_attend_to_it():
    profile = CHAT.profile.model_copy(update={"attention_s_per_pair": 1e-7})
    cell = CHAT.resized(nodes=1).model_copy(update={"profile": profile})
    first, second = replay(cell, "round-robin", (1300, "abc"), (1300, "abc"))
    assert first.timing.prefill_s - second.timing.prefill_s == pytest.approx(cell.latency.prompt_s(1024, 0))


def test_without_prefix_caching_nothing_is_shared():
    cell = load_scenario("trace-a100").resized(nodes=1)
    assert [r.cached_tokens for r in replay(cell, "round-robin", (1024, "ab"), (1024, "ab"))] == [0, 0]


@pytest.mark.parametrize("name", ["cache-aware", "lmetric", "deadline", "tp-mppo"])
def test_the_next_turn_of_a_chat_goes_to_the_node_that_has_its_history(name):
    long, ids = 40 * 512, [str(n) for n in range(41)]
    first, second = replay(CHAT, name, (long, ids[:40]), (long + 600, ids))
    assert (second.node, second.cached_tokens) == (first.node, long)
