"""Online correction, alone and in a whole cell: the controller's core, real nodes and closed-loop users."""

import asyncio
import random
from contextlib import AsyncExitStack
from types import SimpleNamespace

import pytest

from controller.api.routes import answer_to
from controller.scheduling.decisions import decisions_for
from controller.state.cell import CellState
from controller.state.description import CellDescription
from controller.state.requests import TrackedRequest
from edge_node.latency.correction import Correction, Sample
from policy import load_scheduler
from testbed.fleet import attach
from tests.edge_node.nodes import (
    PROFILE,
    admission,
    announce,
    beat,
    emulated,
    generate,
    now_s,
    or_error,
    virtual_time,
)
from tpmppo import Outcome, load_scenario
from tpmppo.protocol.generate import GenerateRequest
from tpmppo.protocol.schedule import Assigned
from tpmppo.service.tasks import first_of
from tpmppo.simulator.users import place_users

TURNS_SLOW_AT_S = 30


def corrected(ratios, predicted_s=1.0):
    clock = SimpleNamespace(now_s=0.0)
    correction = Correction(PROFILE, lambda: clock.now_s)
    for ratio in ratios:
        clock.now_s += 1
        correction.observe(Sample(clock.now_s, ratio * predicted_s, 0.0, predicted_s))
    return correction, clock


def test_a_lone_stall_is_ignored_and_a_lasting_change_is_followed_with_no_margin():
    stalled, _ = corrected([1] * 20 + [9])
    assert (stalled.slowdown, stalled.margin) == (1, 1)
    assert stalled.error > 0.05
    slowed, _ = corrected([1] * 20 + [2] * 4)
    assert (slowed.latency, slowed.margin) == (PROFILE.scaled(2), 1)


def test_the_margin_covers_most_of_a_noisy_engines_batches():
    rng, (correction, clock) = random.Random(0), corrected([])
    covered = 0
    for _ in range(1000):
        clock.now_s += 1
        observed_s = 1.5 * rng.lognormvariate(0, 0.1)
        covered += observed_s <= correction.slowdown * correction.margin
        correction.observe(Sample(clock.now_s, observed_s, 0.0, 1.0))
    assert 800 < covered < 950


@pytest.mark.parametrize(("batching", "margin"), [("static", 3), ("continuous", 1.2)])
@virtual_time
async def test_only_a_continuous_nodes_margin_is_bounded(batching, margin):
    async with emulated() as node:
        await generate(node, *announce(node, batching, admission()))
        node.worker.resources.speed.correction.margin = 3
        assert beat(node).margin == margin


def test_runs_too_short_to_time_teach_nothing():
    assert corrected([5] * 20, predicted_s=0.001)[0].slowdown == 1


def test_a_node_that_gets_no_more_work_goes_back_to_its_profile():
    correction, clock = corrected([50] * 20)
    correction.forget_stale(idle=True)
    assert correction.slowdown == pytest.approx(50)
    clock.now_s += 61
    correction.forget_stale(idle=True)
    assert (correction.slowdown, correction.error) == (1, 0)


def streamed(correction, clock, prefill_s, first_token_s, decoding_s):
    """Ten streams, each of which the base model decodes in 1 s."""
    for _ in range(10):
        clock.now_s += 1
        correction.observe(
            Sample(clock.now_s, first_token_s + decoding_s, prefill_s, 1.0, 0.0, first_token_s)
        )
    return correction.prefill_slowdown, correction.decode_slowdown, correction.call_s


def test_first_tokens_correct_prefill_and_decoding_apart():
    assert streamed(*corrected([]), 0.5, 1.5, 0.8) == pytest.approx((3, 0.8, 0))


def test_the_first_tokens_of_cache_hits_time_the_call_and_leave_the_prefill_alone():
    correction, clock = corrected([])
    streamed(correction, clock, 0.5, 0.5, 2)
    assert streamed(correction, clock, 0.001, 0.051, 2) == pytest.approx((1, 2, 0.05))
    assert correction.latency.fixed_s == pytest.approx(0.05)
    correction.forget_stale(idle=True)
    assert correction.latency.fixed_s == 0


def test_the_wait_for_a_busy_engines_steps_is_not_taken_for_a_slow_prefill():
    correction, clock = corrected([])
    for prefill_s in [0.06, 0.03, 0.09, 0.2] * 10:
        clock.now_s += 1
        first_token_s = 0.12 + prefill_s
        correction.observe(
            Sample(clock.now_s, first_token_s + 1, prefill_s, 1.0, 0.0, first_token_s, step_s=0.05)
        )
    assert (correction.prefill_slowdown, correction.call_s) == pytest.approx((1, 0.12), rel=0.05)


@virtual_time
async def run_cell(scenario, seed, duration_s, *, known):
    """Every record with its time. `node-1` turns twice as slow, or is so from the start and says so."""
    ended = []
    cell, scheduler = (
        CellState(CellDescription.of_scenario(scenario), now_s),
        load_scheduler("tp-mppo", scenario),
    )
    cell.on_end.append(lambda request, record, reason: ended.append((now_s(), record)))
    slow = scenario.latency.scaled(2)

    async def use(user_id, requests):
        for request in requests:
            await asyncio.sleep(request.think_s)
            links = dict(zip(nodes, request.links, strict=True))
            cell.submit(
                tracked := TrackedRequest(request.spec._replace(user_id=user_id), now_s(), links=links)
            )
            await tracked.settled.wait()
            if isinstance(answer := answer_to(tracked, ""), Assigned):
                await asyncio.sleep(answer.uplink_s)
                prompt = {"prompt": [1] * request.input_tokens, "output_tokens": request.output_tokens}
                output = await or_error(
                    nodes[answer.node].generate(GenerateRequest(ticket=answer.ticket, **prompt))
                )
                await asyncio.sleep(getattr(output, "downlink_s", 0))

    async def control():
        while now_s() < duration_s:
            await asyncio.sleep(scenario.slot_s)
            if now_s() >= TURNS_SLOW_AT_S:
                nodes["node-1"].engine.stepper.latency = slow
            slot = cell.close_slot()
            for dispatch in cell.commit(slot, decisions_for(slot.snapshot, scheduler.decide(slot.snapshot))):
                await dispatch.node.api.announce(dispatch.announcement)
                cell.announcement_accepted(dispatch)

    async with AsyncExitStack() as stack:
        nodes = {}
        for name in scenario.node_names:
            latency = slow if known and name == "node-1" else scenario.latency
            nodes[name] = await stack.enter_async_context(emulated(latency, scenario.memory, name))
            attach(cell, nodes[name], "http://node")
        await first_of(control(), *(use(str(n), user) for n, user in enumerate(place_users(scenario, seed))))
    return ended


def after_20_slow_batches(run):
    """When the slow node's 20th batch ended, and the share of its later requests that were late."""
    slowed = [(at_s, record) for at_s, record in run if record.node == "node-1" and at_s > TURNS_SLOW_AT_S]
    twentieth = sorted({record.slot for _, record in slowed})[19]
    late = [record.outcome is Outcome.LATE for _, record in slowed if record.slot > twentieth]
    return max(at_s for at_s, record in slowed if record.slot == twentieth), sum(late) / len(late)


@pytest.mark.slow
@pytest.mark.parametrize("batching", ["static", "continuous"])
def test_a_cell_recovers_when_a_node_turns_twice_as_slow(batching, monkeypatch):
    monkeypatch.setattr("edge_node.engines.emulated.engine._TICK_S", 0.1)  # Coarser steps, for speed.
    scenario = load_scenario("paper" if batching == "static" else "a100-llama2-7b")
    scenario = scenario.model_copy(update={"batching": batching})
    runs = [run_cell(scenario, 0, 600, known=known) for known in (False, True)]
    monkeypatch.setattr(Correction, "observe", lambda *_: None)
    runs.append(run_cell(scenario, 0, 200, known=False))

    (since_s, late), (_, late_knowing), (_, late_uncorrected) = map(after_20_slow_batches, runs)
    good, good_knowing = (
        sum(record.outcome is Outcome.GOOD for at_s, record in run if at_s > since_s) for run in runs[:2]
    )
    print(f"\n{batching}: late {late:.1%}, knowing {late_knowing:.1%}, uncorrected {late_uncorrected:.1%}")
    print(f"Goodput is {good / good_knowing:.3f} of that of the run that knew.")
    # Under continuous batching the policy bets on short outputs, and loses some bets at any known speed.
    most_late = 0.02 + (late_knowing if batching == "continuous" else 0)
    assert late < most_late < late_uncorrected
    assert good >= 0.95 * good_knowing
