"""The emulated engine: its timing beside the simulator's, its prefix cache, and where its answers end."""

import asyncio
import json
import math
import random
from contextlib import suppress
from dataclasses import replace

import pytest

from edge_node.engines.base import EngineBadRequest
from edge_node.engines.emulated.engine import EmulatedEngine
from edge_node.engines.emulated.lengths import length_marker
from tests.edge_node.nodes import chunks_of, now_s, read, virtual_time
from tpmppo.model.latency import LatencyProfile, inference_s
from tpmppo.model.memory import KvMemory
from tpmppo.model.shape import shape_of
from tpmppo.protocol.endpoints import ENDPOINTS
from tpmppo.simulator.engine import ContinuousEngine
from tpmppo.simulator.users import ActiveRequest, SimulatedRequest, deadline_spec

PROFILE = LatencyProfile(
    fixed_s=0.002, prefill_s_per_token=1e-4, step_s=0.003, cached_s_per_token=1e-7, attention_s_per_pair=1e-8
)
MEMORY = KvMemory(capacity_tokens=6000, bytes_per_token=8, context_tokens=4000, block_tokens=16)
CHAT = "chat/completions"


def new_engine(memory=MEMORY):
    return EmulatedEngine("model", PROFILE, memory, prefix_caching=True)


def chat(text, **fields):
    return {"messages": [{"role": "user", "content": text}], **fields}


def shared_prefix_traffic(seed):
    """Requests that branch from a few prefixes, and arrive fast enough to fill the cache."""
    rng, requests, at_s = random.Random(seed), [], 0.0
    for _ in range(80):
        at_s += rng.expovariate(4)
        path = [rng.randrange(1, 3) for _ in range(rng.randrange(4))]
        blocks = tuple(int("".join(map(str, path[: n + 1]))) for n in range(len(path)))
        input_tokens = 512 * len(blocks) + rng.randrange(1, 500)
        request = SimulatedRequest(
            0, deadline_spec(input_tokens, 900, math.inf), rng.randrange(1, 900), (), blocks=blocks
        )
        requests.append(ActiveRequest.of(request, 0, at_s))
    return requests


def simulate(requests):
    engine = ContinuousEngine(PROFILE, MEMORY.capacity_tokens)
    for active in [*requests, None]:
        ready_s = active.arrival_s + PROFILE.fixed_s if active else math.inf
        while (event_s := engine.next_event_s) < ready_s:
            for finished in engine.advance():
                finished.ended_s = event_s
        if active:
            engine.submit(active, ready_s)
    return [(active.first_token_s, active.ended_s, active.cached_tokens) for active in requests]


@pytest.mark.parametrize("seed", range(3))
@virtual_time
async def test_every_request_fares_as_in_the_simulator(seed):
    engine, requests = new_engine(), shared_prefix_traffic(seed)

    async def play(active):
        await asyncio.sleep(active.arrival_s)
        request, writes_s = active.request, []
        prompt = [block for block in request.blocks for _ in range(512)] + [0] * (request.input_tokens % 512)

        async def write(events):
            writes_s.append(now_s())

        body = {"prompt": prompt, "max_tokens": request.output_tokens}
        _, usage = await engine.stream(read("completions", body), write)
        return writes_s[0], writes_s[-1], usage.cached_tokens

    emulated, simulated = await asyncio.gather(*map(play, requests)), simulate(requests)
    assert emulated == [pytest.approx(times) for times in simulated]
    vitals = await engine.vitals()
    assert vitals.preemptions >= sum(active.preempted for active in requests) > 0
    assert vitals.prefix_hit_tokens == sum(active.cached_tokens for active in requests) > 0
    assert vitals.generated_tokens == sum(active.request.output_tokens for active in requests)
    assert vitals.kv_used_tokens == 0


@virtual_time
async def test_a_static_batch_takes_the_profiles_time():
    engine, lengths = new_engine(), [(300, 40), (20, 100), (700, 1)]
    bodies = [{"prompt": [prompt] * prompt, "max_tokens": output} for prompt, output in lengths]
    await asyncio.gather(*(engine.answer(read("completions", body)) for body in bodies))
    assert now_s() == pytest.approx(inference_s(PROFILE, shape_of(lengths)))


@virtual_time
async def test_shared_blocks_take_memory_once_and_an_abort_frees_the_rest():
    engine = new_engine()
    bodies = [chat("s" * 4 * 1024 + own, max_tokens=2000) for own in "ab"]
    tasks = [asyncio.create_task(engine.answer(read(CHAT, body))) for body in bodies]
    await asyncio.sleep(PROFILE.fixed_s + PROFILE.prompt_s(1025, 0) + PROFILE.step_s)
    for used_tokens, task in zip((1024 + 2 * 16, 1024 + 16), tasks, strict=True):
        assert (await engine.vitals()).kv_used_tokens == used_tokens
        task.cancel()
        await asyncio.wait([task])
    await asyncio.sleep(1)
    vitals = await engine.vitals()
    assert (vitals.kv_used_tokens, vitals.generated_tokens) == (0, 2)


@virtual_time
async def test_an_aborted_prefill_does_not_hold_up_the_next():
    engine = new_engine()
    long = asyncio.create_task(engine.answer(read("completions", {"prompt": [1] * 3000, "max_tokens": 1})))
    short = asyncio.create_task(engine.answer(read("completions", {"prompt": [2] * 10, "max_tokens": 1})))
    await asyncio.sleep(0.01)
    long.cancel()
    await short
    assert now_s() == pytest.approx(0.01 + PROFILE.prompt_s(10, 0))


@virtual_time
async def test_a_one_slot_engine_says_so_and_runs_its_requests_in_turn():
    engine = EmulatedEngine("model", PROFILE, MEMORY, max_requests=1)
    body = {"prompt": [1] * 100, "max_tokens": 50}
    await asyncio.gather(*(engine.answer(read("completions", body)) for _ in range(3)))
    assert now_s() == pytest.approx(3 * inference_s(PROFILE, shape_of([(100, 50)])) - 2 * PROFILE.fixed_s)
    assert (await engine.vitals()).max_sequences == 1


@pytest.mark.parametrize("seed", range(5))
@virtual_time
async def test_aborts_at_any_stage_stop_no_other_request_and_leave_nothing_behind(seed):
    engine, rng = new_engine(), random.Random(seed)

    async def play(active, patience_s):
        await asyncio.sleep(active.arrival_s / 4)
        prompt = [block for block in active.blocks for _ in range(512)] + [0] * (active.input_tokens % 512)
        body = {"prompt": prompt, "max_tokens": active.output_tokens}
        with suppress(TimeoutError):
            return await asyncio.wait_for(engine.answer(read("completions", body)), patience_s)

    requests = shared_prefix_traffic(seed)
    patiences_s = [rng.choice([None, 10 ** rng.uniform(-3.5, 1.2)]) for _ in requests]
    answers = await asyncio.gather(*map(play, requests, patiences_s))
    assert all(answer or patience_s for answer, patience_s in zip(answers, patiences_s, strict=True))
    assert None in answers
    stepper = engine.stepper
    assert (stepper.running, stepper.waiting, stepper.backlog_tokens(now_s())) == ([], [], 0)
    assert (stepper.next_event_s, stepper._free_tokens) == (math.inf, MEMORY.capacity_tokens)


@pytest.mark.parametrize("endpoint", ["completions", CHAT, "responses", "messages"])
@virtual_time
async def test_every_api_shows_a_later_turns_cached_tokens(endpoint):
    engine = new_engine()
    for text, cached_tokens in (("a" * 4 * 1100, 0), ("a" * 4 * 1600, 1024), ("b" + "a" * 4 * 1600, 0)):
        answer, usage = await engine.answer(read(endpoint, chat(text, prompt=text, input=text, max_tokens=1)))
        assert usage.cached_tokens == cached_tokens
        shown = answer["usage"]
        details = shown.get("prompt_tokens_details") or shown.get("input_tokens_details") or {}
        assert details.get("cached_tokens", shown.get("cache_read_input_tokens")) == cached_tokens
        assert ENDPOINTS[endpoint].read_usage(shown).input_tokens == usage.input_tokens


@virtual_time
async def test_without_prefix_caching_a_repeated_prompt_is_computed_again():
    engine = EmulatedEngine("model", PROFILE, MEMORY)
    for _ in range(2):
        answer, _ = await engine.answer(read("completions", {"prompt": [1] * 1100, "max_tokens": 1}))
    assert now_s() == pytest.approx(2 * (PROFILE.fixed_s + PROFILE.prompt_s(1100, 0)))
    assert "prompt_tokens_details" not in answer["usage"]


@virtual_time
async def test_a_chat_with_no_cap_stops_at_a_length_that_its_prompt_seeds():
    async def ending(engine, text):
        answer, usage = await engine.answer(read(CHAT, chat(text)))
        return usage.output_tokens, answer["choices"][0]["finish_reason"]

    first, again = [
        [await ending(engine, str(n)) for n in range(30)] for engine in (new_engine(), new_engine())
    ]
    lengths, reasons = zip(*first, strict=True)
    assert (first, set(reasons)) == (again, {"stop"})
    assert min(lengths) < 100 < 512 < max(lengths)
    assert await ending(new_engine(replace(MEMORY, context_tokens=5)), "0") == (4, "length")
    response, usage = await new_engine().answer(read("responses", {"input": "0"}))
    assert (usage.output_tokens, response["status"]) == (lengths[0], "completed")


@pytest.mark.parametrize(
    ("endpoint", "body", "output_tokens", "reason"),
    [
        ("completions", {"prompt": "Hi"}, 16, "length"),
        (CHAT, chat("Hi", max_tokens=900), 900, "length"),
        (CHAT, chat("Hi" + length_marker(20)), 20, "stop"),
        (CHAT, chat("Hi" + length_marker(20), min_tokens=30), 30, "stop"),
        (CHAT, chat("Hi" + length_marker(20), max_tokens=9), 9, "length"),
        (CHAT, chat("Hi" + length_marker(20), max_tokens=40, ignore_eos=True), 40, "length"),
        (CHAT, chat(length_marker(20) + "Hi", max_tokens=40), 40, "length"),
        ("completions", {"prompt": "Hi" + length_marker(20), "max_tokens": 900}, 20, "stop"),
    ],
)
@virtual_time
async def test_an_answer_ends_at_its_cap_or_its_marker_streamed_or_not(endpoint, body, output_tokens, reason):
    engine, sent = new_engine(), []

    async def write(events):
        sent.append(events)

    answer, usage = await engine.answer(read(endpoint, body))
    await engine.stream(read(endpoint, body), write)
    [whole], pieces = answer["choices"], [chunk["choices"][0] for chunk in chunks_of(sent)]
    assert (usage.output_tokens, whole["finish_reason"]) == (output_tokens, reason)
    assert [piece["finish_reason"] for piece in pieces] == [None] * (output_tokens - 1) + [reason]
    text = "".join(piece["delta"]["content"] if endpoint == CHAT else piece["text"] for piece in pieces)
    assert json.dumps(text) in json.dumps(whole)


@virtual_time
async def test_a_cap_is_clipped_to_the_context_and_a_prompt_beyond_it_is_refused_unless_it_may_be_cut():
    engine, body = new_engine(), {"prompt": [1] * 3995, "max_tokens": 10}
    assert (await engine.answer(read("completions", body)))[1].output_tokens == 5
    for change in ({"prompt": [1] * 4000}, {"max_tokens": 4001}):
        with pytest.raises(EngineBadRequest, match="maximum context length is 4000"):
            await engine.answer(read("completions", body | change))
    for cut, input_tokens in ((-1, 3990), (100, 100)):
        _, usage = await engine.answer(read("completions", body | {"truncate_prompt_tokens": cut}))
        assert usage.input_tokens == input_tokens
