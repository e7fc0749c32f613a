from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpmppo.model.channel import WIRED, Link
from tpmppo.model.forecast import Forecast
from tpmppo.model.latency import LatencyProfile, inference_s
from tpmppo.model.lengths import OutputLengths
from tpmppo.model.memory import KvMemory
from tpmppo.model.predictor import predictors
from tpmppo.model.shape import shape_of
from tpmppo.model.snapshot import Node, Request, Running, Snapshot

PROFILE = LatencyProfile(0.02, 1e-4, 0.01, 4e-7, 1e-3, 1e-8)
MEMORY = KvMemory(10_000, 1, 4096, block_tokens=16)
AT_THE_CAP = OutputLengths()
for _ in range(30):
    AT_THE_CAP.observe(1, 1, 1)


def snapshot_of(requests=(), running=(), backlog_s=0.0):
    node = Node("node-1", PROFILE, MEMORY, running=tuple(running), uplink_backlog_s=backlog_s)
    return Snapshot(tuple(requests), (node,), batching="continuous", lengths=AT_THE_CAP)


def request(prompt, cap, link=WIRED):
    return Request(prompt, cap, 10.0, 0.0, (link,))


def predicted_finish_s(snapshot, node, joining):
    snapshot.requests = tuple(joining)
    predictor = predictors(snapshot)[node]
    predictor.add(*range(len(joining)))
    return predictor.finish_s()


def test_a_lone_request_takes_what_the_profile_says():
    [finish_s] = predicted_finish_s(snapshot_of(), 0, [request(500, 200)])
    assert finish_s == pytest.approx(inference_s(PROFILE, shape_of([(500, 200)])))


def test_a_prefill_that_is_partly_cached_or_done_still_attends_to_the_whole_prompt():
    waiting = replace(request(3000, 10), cached_tokens=(2048,))
    half_done = Running(2000, 10, 0, 10.0, prefill_tokens=1000)
    preempted = Running(900, 200, 100, 10.0, prefill_tokens=1000)
    assert Forecast(snapshot_of([waiting], [half_done, preempted])).prefill_s[0] == pytest.approx(
        [PROFILE.prompt_s(3000, 2048), PROFILE.prompt_s(2000, 1000), PROFILE.prompt_s(1000, 0), 0]
    )


def test_uploads_wait_for_the_backlog_and_end_together():
    link = Link(1e-3, 2e-3)
    wired = predicted_finish_s(snapshot_of(), 0, [request(100, 10), request(300, 20), request(50, 5)])
    joining = [request(100, 10, link), request(300, 20, link), request(50, 5)]
    radio = predicted_finish_s(snapshot_of(backlog_s=0.5), 0, joining)
    assert np.subtract(radio, wired) == pytest.approx([0.9 + 0.02, 0.9 + 0.04, 0])


sizes = st.tuples(st.integers(1, 900), st.integers(2, 60))


@given(st.lists(sizes, max_size=5), sizes)
def test_the_forecast_equals_a_step_by_step_run(running, joining):
    members = [Running(prompt, cap, cap // 2, 10.0) for prompt, cap in running]
    active = [(prompt + cap // 2, cap - cap // 2) for prompt, cap in running]
    active.append((joining[0] + 1, joining[1] - 1))
    elapsed_s = PROFILE.fixed_s + PROFILE.prompt_s(joining[0], 0)
    for step in range(joining[1] - 1):
        contexts = [context + step for context, steps in active if steps > step]
        elapsed_s += PROFILE.steps_s(1, sum(contexts), len(contexts))
    assert predicted_finish_s(snapshot_of(running=members), 0, [request(*joining)]) == pytest.approx(
        [elapsed_s]
    )


def test_what_joining_would_do_is_what_adding_does():
    running = [Running(800, 300, 100, 5.0), Running(200, 64, 10, 5.0)]
    forecast = Forecast(snapshot_of([request(600, 128)], running))
    before_s, joining = forecast.schedule.finish_s[0, :2], forecast.joining(np.arange(1))
    forecast.add(0, 0)
    assert forecast.schedule.finish_s[0, :2] == pytest.approx(before_s + joining.delay_s[0, 0, :2], rel=1e-3)
    assert forecast.schedule.finish_s[0, 2] == pytest.approx(joining.own.finish_s[0, 0], rel=1e-3)
    assert forecast.peak_memory() == pytest.approx(joining.peak_memory[0])


def fits(snapshot):
    return Forecast(snapshot).joining(np.arange(len(snapshot.requests))).fits[0].tolist()


def test_a_request_must_fit_the_context_at_its_cap():
    assert fits(snapshot_of([request(4000, 96), request(4000, 97)], [])) == [True, False]


@pytest.mark.parametrize(("usual_output", "expected"), [(50, True), (3000, False)])
def test_a_node_goes_by_the_expected_peak(usual_output, expected):
    snapshot = snapshot_of([request(500, 3596)], [Running(500, 3596, 10, 5.0)] * 8)
    snapshot.lengths = OutputLengths()
    for _ in range(30):
        snapshot.lengths.observe(500, 3596, usual_output)
    assert fits(snapshot) == [expected]


def test_shared_prefixes_free_memory():
    snapshot = snapshot_of([request(3000, 10)], [Running(3000, 10, 1, 5.0)] * 3)
    assert fits(snapshot) == [False]
    snapshot.nodes[0].shared_tokens = 4096
    assert fits(snapshot) == [True]


@pytest.mark.parametrize(
    ("limits", "gain"),
    [({}, 1), ({"ttft_s": 0.13}, 1), ({"ttft_s": 0.11}, 0), ({"tpot_s": 0.012}, 1), ({"tpot_s": 0.011}, 0)],
)
def test_a_request_gains_only_if_it_meets_each_of_its_limits(limits, gain):
    """Alone, its first token takes 0.125 s, and each later one 0.0114 s."""
    own = Forecast(snapshot_of([replace(request(1000, 100), **limits)])).joining(np.arange(1)).own
    assert (own.needed_s <= own.allowed_s).mean() == gain


def test_a_long_prefill_harms_a_stream_with_no_pace_to_spare():
    stream = Running(100, 20, 10, 60.0, tpot_s=0.015, has_deadline=False, decoding_s=0.1)
    forecast = Forecast(snapshot_of([request(10, 2), request(3000, 2)], [stream]))
    delays_s, (_, needed_s, allowed_s) = forecast.joining(np.arange(2)).delay_s[0, :, 0], forecast.schedule
    assert (needed_s[0, 0] + delays_s <= allowed_s[0, 0]).mean(axis=1).tolist() == [1, 0]


def test_a_running_request_that_is_past_its_upload_still_has_its_download_to_come():
    running = [Running(100, 50, 10, 5.0), Running(100, 50, 10, 5.0, Link(0.0, 1e-2))]
    [finish_s] = Forecast(snapshot_of(running=running)).schedule.finish_s
    assert finish_s[1] - finish_s[0] == pytest.approx(0.5)
