"""A request's ways through a node, in virtual time."""

import asyncio
import json
from dataclasses import astuple, replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_node.serving.downlink import GUARD_S
from edge_node.serving.worker import LATE_S
from tests.edge_node.nodes import (
    GRACE_S,
    MEMORY,
    PROFILE,
    admission,
    announce,
    beat,
    chunks_of,
    complete,
    emulated,
    generate,
    now_s,
    outcomes,
    read,
    records,
    until,
    virtual_time,
)
from tpmppo import load_scenario
from tpmppo.model.batch import batch_timings
from tpmppo.model.channel import Link
from tpmppo.model.snapshot import Node, Request, Snapshot
from tpmppo.service.errors import ApiError

both_modes = pytest.mark.parametrize("mode", ["static", "continuous"])
PAPER = load_scenario("paper")


@pytest.mark.parametrize("scenario", ["paper", "a100-llama2-7b"])
@virtual_time
async def test_a_static_batch_takes_the_time_that_the_simulator_gives_it(scenario):
    hardware, link = load_scenario(scenario), Link(1e-4, 2e-4)
    lengths = [(128, 100), (512, 256), (256, 31)]
    snapshot = Snapshot((), (Node("n", hardware.latency, hardware.memory),))
    requests = [Request(prompt, 256, 100.5, 0.5, (link,)) for prompt, _ in lengths]
    expected = batch_timings(snapshot, 0, requests, [output for _, output in lengths])
    async with emulated(hardware.latency, hardware.memory) as node:
        radio = {"uplink_s": expected[0].uplink_s, "downlink_s_per_token": link.downlink_s_per_token}
        batch = announce(node, "static", *(admission(prompt, 256, **radio) for prompt, _ in lengths))
        answers = await asyncio.gather(
            *(generate(node, one, output_tokens=n) for one, (_, n) in zip(batch, lengths, strict=True))
        )
        assert sum(answer.downlink_share for answer in answers) == pytest.approx(1)
        assert beat(node).downlink_busy_s == pytest.approx(expected[0].downlink_s)
        for one, timing, (_, output) in zip(batch, expected, lengths, strict=True):
            record = records(node)[one.id]
            assert (record.outcome, record.node, record.slot) == ("good", "node-1", 7)
            assert record.output_tokens == output
            assert astuple(record.timing) == pytest.approx(astuple(timing), abs=1e-6)


@virtual_time
async def test_the_downlink_serves_a_tight_deadline_a_guard_time_early():
    async with emulated() as node:
        batch = [admission(remaining_s=left_s, downlink_s_per_token=0.05) for left_s in (1.5, 100, 0.1)]
        await asyncio.gather(*(generate(node, one) for one in announce(node, "static", *batch)))
        tight, loose, hopeless = (records(node)[one.id] for one in batch)
        assert (tight.outcome, loose.outcome, hopeless.outcome) == ("good", "good", "late")
        assert tight.timing.e2e_s == pytest.approx(0.5 + 1.5 - GUARD_S)


@virtual_time
async def test_continuous_downloads_take_the_band_in_turn():
    async with emulated() as node:
        batch = announce(node, "continuous", *(admission(downlink_s_per_token=0.05) for _ in range(2)))
        answers = await asyncio.gather(*(generate(node, one) for one in batch))
        assert [answer.downlink_s for answer in answers] == pytest.approx([1, 2])
        await asyncio.sleep(0.5)
        assert (node.worker.downlink.used_s, beat(node).downlink_busy_s) == pytest.approx((0.5, 1.5))


@both_modes
@virtual_time
async def test_a_no_show_is_cancelled_and_holds_others_for_the_grace_time_at_most(mode):
    async with emulated() as node:
        comer, no_show = announce(node, mode, admission(uplink_s=0.1), admission(uplink_s=0.1))
        announced_s = now_s()
        assert (len(beat(node).active), beat(node).kv_reserved_tokens) == (2, 64 if mode == "static" else 32)
        await generate(node, comer)
        held_s = records(node)[comer.id].timing.batching_s
        assert held_s == pytest.approx(GRACE_S if mode == "static" else 0)
        await node.worker.idle.wait()
        assert now_s() - announced_s == pytest.approx(0.1 + GRACE_S + LATE_S)
        error = await generate(node, no_show)
        assert (error.status, error.code) == (410, "ticket_expired")
        assert "grace time of 0.25 s" in error.detail
        assert outcomes(node) == ["cancelled", "good"]


@both_modes
@pytest.mark.parametrize(("remaining_s", "outcome"), [(100, "good"), (0.9, "cancelled")])
@virtual_time
async def test_a_late_prompt_is_served_if_its_deadline_allows(mode, remaining_s, outcome):
    async with emulated() as node:
        punctual, late = announce(node, mode, admission(), admission(remaining_s=remaining_s))
        await generate(node, punctual)
        await asyncio.sleep(1)
        await generate(node, late)
        assert [records(node)[one.id].outcome for one in (punctual, late)] == ["good", outcome]


@virtual_time
async def test_prompts_that_a_stall_delays_together_stay_one_batch():
    async def generate_after(delay_s, one):
        await asyncio.sleep(delay_s)
        return await generate(node, one)

    async with emulated() as node:
        batch = announce(node, "static", *(admission(downlink_s_per_token=0.01) for _ in range(2)))
        answers = await asyncio.gather(*map(generate_after, (1.0, 1.1), batch))
        assert [answer.downlink_share for answer in answers] == pytest.approx([0.5, 0.5])


@both_modes
@virtual_time
async def test_a_ticket_works_once_and_only_at_its_own_node(mode):
    async with emulated() as node, emulated() as other:
        (one,) = announce(node, mode, admission())
        assert (await generate(node, one, ticket="forged")).status == 403
        assert (await generate(other, one)).code == "unknown_ticket"
        first, second = await asyncio.gather(generate(node, one), generate(node, one))
        assert (first.output_tokens, second.status, second.code) == (20, 409, "ticket_used")
        assert (await generate(node, one)).code == "ticket_used"
        assert outcomes(node) == ["good"]


@both_modes
@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"prompt": [1] * 11}, "prompt_too_long"),
        ({"prompt": "x" * 41}, "prompt_too_long"),
        ({"output_tokens": 21}, "invalid_input"),
    ],
)
@virtual_time
async def test_a_request_beyond_its_ticket_fails_alone(mode, changes, code):
    async with emulated() as node:
        bad, good = announce(node, mode, admission(), admission())
        error, _ = await asyncio.gather(generate(node, bad, **changes), generate(node, good, prompt="x" * 40))
        assert (error.status, error.code) == (422, code)
        assert outcomes(node) == ["failed", "good"]
        assert records(node)[good.id].timing.batching_s == 0


@pytest.mark.parametrize(
    ("caps", "outcome"), [([246] * 4, "good"), ([246] * 3 + [247], "oom"), ([503], "oom")]
)
@virtual_time
async def test_a_static_batch_fits_whole_at_its_caps_or_never_reaches_the_engine(caps, outcome):
    async with emulated() as node:
        before = node.engine.stepper.generated_tokens
        batch = announce(node, "static", *(admission(10, cap) for cap in caps))
        answers = await asyncio.gather(*(generate(node, one, output_tokens=1) for one in batch))
        assert outcomes(node) == [outcome] * len(caps)
        if outcome == "oom":
            assert {answer.status for answer in answers} == {507}
            assert node.engine.stepper.generated_tokens == before


@pytest.mark.parametrize(("output_tokens", "outcome"), [(10, "good"), (11_000, "oom")])
@virtual_time
async def test_the_papers_memory_test_is_on_the_true_padded_size(output_tokens, outcome):
    async with emulated(PAPER.latency, PAPER.memory) as node:
        long, short = announce(node, "static", admission(10, 15_000), admission(10, 15_000))
        await asyncio.gather(
            generate(node, long, output_tokens=output_tokens), generate(node, short, output_tokens=1)
        )
        assert outcomes(node) == [outcome] * 2


@virtual_time
async def test_continuous_requests_whose_caps_exceed_the_cache_run_at_once():
    async with emulated() as node:
        batch = announce(node, "continuous", *(admission(12, 500) for _ in range(8)), admission(13, 500))
        await asyncio.gather(*(generate(node, one, output_tokens=20) for one in batch))
        assert [records(node)[one.id].outcome for one in batch] == ["good"] * 8 + ["oom"]
        assert {records(node)[one.id].timing.batching_s for one in batch[:8]} == {0}


@virtual_time
async def test_a_full_engine_preempts_and_no_request_fails():
    async with emulated() as node:
        batch = announce(node, "continuous", *(admission(12, 500) for _ in range(3)))
        await asyncio.gather(*(generate(node, one) for one in batch))
        assert outcomes(node) == ["good"] * 3
        await until(lambda: beat(node).preemptions == 1)


@virtual_time
async def test_a_preemption_adds_headroom_which_later_answers_give_back():
    async with emulated() as node:
        await asyncio.gather(
            *(
                generate(node, one)
                for one in announce(node, "continuous", *(admission(12, 500) for _ in range(3)))
            )
        )
        assert beat(node).headroom_tokens > 0.2 * MEMORY.capacity_tokens
        for _ in range(150):
            await generate(node, *announce(node, "continuous", admission(300, 20)))
        assert beat(node).headroom_tokens == 0


@pytest.mark.parametrize(
    ("limits", "missed"),
    [
        ({"ttft_s": 0.7, "tpot_s": 0.011}, ()),
        ({"ttft_s": 0.55}, ("ttft",)),
        ({"tpot_s": 0.009}, ("tpot",)),
        ({"tpot_s": 0.009, "has_deadline": True}, ("deadline", "tpot")),
    ],
)
@virtual_time
async def test_a_request_is_good_only_within_every_limit_that_it_states(limits, missed):
    async with emulated() as node:
        asked = admission(100, 50, remaining_s=0.2, **{"has_deadline": False} | limits)
        await complete(
            node, *announce(node, "continuous", asked), "completions", {"prompt": [1] * 100, "stream": True}
        )
        [record] = records(node).values()
        assert (record.outcome, record.missed) == ("late" if missed else "good", missed)


@virtual_time
async def test_announcements_that_the_node_cannot_take_are_refused_whole():
    def code(batching, *requests, instance=None):
        with pytest.raises(ApiError) as caught:
            announce(node, batching, *requests, instance=instance)
        return caught.value.status, caught.value.code

    async with emulated() as node:
        assert code("static", admission(), instance="before a restart") == (409, "other_instance")
        (one,) = announce(node, "static", admission())
        assert code("static", admission()) == (409, "busy")
        assert code("continuous", admission(), one) == (409, "announced_twice")
        assert code("static", admission()) == (409, "busy")
        assert (await complete(node, admission(), "completions", {"prompt": "x"}))[1].code == "not_announced"
        node.drain()
        assert code("continuous", admission()) == (409, "unready")
        assert beat(node).state == "draining"
        await generate(node, one)
        assert (beat(node).state, outcomes(node)) == ("stopped", ["good"])


@both_modes
@pytest.mark.parametrize("after_s", [0.05, 0.15, 1.0])
@virtual_time
async def test_a_cancel_frees_blocks_at_any_stage_and_spares_the_others(mode, after_s):
    async with emulated() as node:
        doomed, other = announce(node, mode, admission(10, 400, uplink_s=0.1), admission(uplink_s=0.2))
        users = asyncio.gather(generate(node, doomed), generate(node, other))
        await asyncio.sleep(after_s)
        node.release(doomed.id)
        node.release(doomed.id)
        await asyncio.sleep(0.001)
        assert beat(node).kv_reserved_tokens <= 32
        error, _ = await users
        assert (error.status, error.code, outcomes(node)) == (409, "cancelled", ["cancelled", "good"])
        assert now_s() < 1.1


@virtual_time
async def test_progress_is_estimated_within_a_few_tokens():
    async with emulated() as node:
        batch = announce(node, "continuous", *(admission(100, 200, uplink_s=0.4 * n) for n in range(3)))
        users = asyncio.gather(*(generate(node, one) for one in batch))
        assert [progress.generated_tokens for progress in beat(node).active] == [0, 0, 0]
        await asyncio.sleep(1.5)
        truth = [sequence.generated_tokens for sequence in node.engine.stepper.requests]
        assert [progress.generated_tokens for progress in beat(node).active] == pytest.approx(truth, abs=3)
        await users
        assert beat(node).latency.step_s == pytest.approx(PROFILE.step_s, rel=0.02)


@both_modes
@pytest.mark.parametrize("usage", [False, True])
@virtual_time
async def test_the_emulated_engine_streams_what_it_answers_whole(mode, usage):
    chat = {"messages": [{"role": "user", "content": [{"type": "text", "text": "x" * 40}]}]}
    body = chat | {"stream_options": {"include_usage": usage}}
    async with emulated() as node:
        assert await node.count_tokens(read("chat/completions", chat)) == [10]
        whole, streamed = announce(node, mode, admission(), admission())
        ([answer], _), (events, _) = await asyncio.gather(
            complete(node, whole, "chat/completions", body),
            complete(node, streamed, "chat/completions", body | {"stream": True}),
        )
        assert [record.output_tokens for record in records(node).values()] == [20, 20]
    answer, chunks = json.loads(answer), chunks_of(events)
    text = "".join(choice["delta"]["content"] for chunk in chunks for choice in chunk["choices"])
    assert text == answer["choices"][0]["message"]["content"]
    assert text.startswith("Emulated output")
    assert chunks[-1].get("usage") == (answer["usage"] if usage else None)


@both_modes
@virtual_time
async def test_all_the_sequences_of_a_job_count_in_its_memory_and_its_time(mode):
    async with emulated(replace(PROFILE, generated_s_per_token=0.01)) as node:
        (one,) = announce(node, mode, admission(10, 20, sequences=4))
        assert beat(node).kv_reserved_tokens == 4 * (32 if mode == "static" else 16)
        [answer], _ = await complete(node, one, "completions", {"prompt": [[1] * 10] * 2, "n": 2})
        assert [choice["index"] for choice in json.loads(answer)["choices"]] == [0, 1, 2, 3]
        [report] = node.reports
        assert (report.sequences, report.usage, report.record.output_tokens) == (4, (20, 80, None), 80)
        assert report.record.timing.decode_s == pytest.approx(19 * (0.01 + 4 * 0.01), rel=0.02)
        assert node.worker.resources.speed.correction.error < 0.01


@both_modes
@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([1, 40, 400]),
            st.sampled_from([0, 0.1, GRACE_S, 1, 2]),
            st.sampled_from(["generate", "complete", "stream", "too long"]),
            st.sampled_from(["stay", "stay", "leave", "cancel", "engine fails"]),
            st.sampled_from([0, 0.1, GRACE_S, 0.3, 2]),
        ),
        min_size=1,
        max_size=5,
    )
)
def test_whatever_its_users_do_each_request_is_reported_once(mode, users):
    def comes_unannounced(route):
        return mode == "continuous" and route in ("complete", "stream")

    async def live(node, one, comes_s, route, then, after_s):
        async def ask():
            if not comes_unannounced(route):
                await asyncio.sleep(comes_s)
            body = {"prompt": "x", "stream": route == "stream"}
            if route in ("complete", "stream"):
                return (await complete(node, one, "completions", body))[1]
            return await generate(node, one, prompt=[1] * (99 if route == "too long" else 1))

        asking = asyncio.create_task(ask())
        await asyncio.sleep(after_s)
        assert beat(node).kv_reserved_tokens <= MEMORY.capacity_tokens
        assert [*node.work().active, *records(node)].count(one.id) == 1
        if then == "leave":
            asking.cancel()
        elif then == "cancel":
            node.release(one.id)
        elif then == "engine fails":
            node.worker.abort_all(502, "engine_failed", "")
        await asyncio.wait([asking])
        if not asking.cancelled():
            served = records(node)[one.id].outcome == "good"
            assert served != isinstance(asking.result(), ApiError)

    @virtual_time
    async def run_users():
        async with emulated() as node:
            batch = [admission(10, cap) for cap, *_ in users]
            if announced := [a for a, u in zip(batch, users, strict=True) if not comes_unannounced(u[2])]:
                announce(node, mode, *announced)
            await asyncio.gather(
                *(live(node, one, *user[1:]) for one, user in zip(batch, users, strict=True))
            )
        assert len(records(node)) == len(users)
        assert node.engine.stepper.requests == []

    run_users()
