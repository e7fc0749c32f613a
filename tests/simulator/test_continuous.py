import math
from collections import Counter, deque

import pytest
from hypothesis import given
from hypothesis import strategies as st

from policy import load_scheduler
from tpmppo import HOLD, Outcome, load_scenario
from tpmppo.files.trace import TraceRow
from tpmppo.model.channel import WIRED, Link
from tpmppo.model.latency import LatencyProfile, inference_s
from tpmppo.model.outcome import Limits
from tpmppo.model.shape import shape_of
from tpmppo.simulator.engine import ContinuousEngine, EngineRequest
from tpmppo.simulator.episode import Episode, run_users
from tpmppo.simulator.replay import Arrival, as_episode, spec_of, trace_arrivals
from tpmppo.simulator.users import SimulatedRequest, deadline_spec, place_users

PROFILE = LatencyProfile(0.0, 1.1e-3, 0.013, 3.7e-5, 1.9e-3, 2.3e-5)
ONE_NODE = load_scenario("trace-a100").resized(nodes=1)


def token_by_token(arrivals, capacity):
    """The engine, a step at a time. A job is [number, tokens held, tokens to come]."""
    due, queue, running, now_s, ends_s = deque(enumerate(arrivals)), deque(), [], 0.0, {}
    while due or queue or running:
        if not queue and not running:
            now_s = max(now_s, due[0][1][0])
        while due and due[0][1][0] <= now_s:
            n, (_, prompt, output) = due.popleft()
            queue.append([n, prompt, output])
        while sum(job[1] + 1 for job in running) > capacity:
            queue.appendleft(running.pop())
        if queue and sum(job[1] + 1 for job in (*running, queue[0])) <= capacity:
            running.append(queue.popleft())
            advancing = running[-1:]
            now_s += PROFILE.prompt_s(running[-1][1], 0)
        else:
            advancing = running
            now_s += PROFILE.steps_s(1, sum(job[1] for job in running), len(running))
        for job in advancing:
            job[1:] = job[1] + 1, job[2] - 1
        ends_s |= {job[0]: now_s for job in running if not job[2]}
        running = [job for job in running if job[2]]
    return ends_s


@given(
    st.lists(st.tuples(st.integers(1, 60), st.integers(1, 40)), min_size=1, max_size=12),
    st.integers(100, 400),
)
def test_jumping_between_events_equals_a_run_token_by_token(sizes, capacity):
    arrivals = [(n * math.pi / 31, *size) for n, size in enumerate(sizes)]
    engine, numbers, ends_s = ContinuousEngine(PROFILE, capacity), {}, {}
    for n, (at_s, prompt, output) in enumerate([*arrivals, (math.inf, 0, 0)]):
        while (now_s := engine.next_event_s) < at_s:
            ends_s |= {numbers[job]: now_s for job in engine.advance()}
        if output:
            numbers[job := EngineRequest(prompt, output)] = n
            engine.submit(job, at_s)
    assert ends_s == pytest.approx(token_by_token(arrivals, capacity))


class Always:
    def __init__(self, choice):
        self.choice, self.snapshots = choice, []

    def decide(self, snapshot):
        self.snapshots.append(snapshot)
        return [self.choice] * len(snapshot.requests)


def ask(at_s, prompt=500, cap=256, output=200, slo_s=10.0, link=WIRED):
    return Arrival(at_s, SimulatedRequest(0.0, deadline_spec(prompt, cap, slo_s), output, (link,)))


def replay(scheduler, *arrivals):
    scenario, users = as_episode(ONE_NODE, arrivals)
    return run_users(scenario, scheduler, users)


def test_a_request_is_decided_as_it_arrives():
    [record] = replay(Always(0), ask(0.1))
    assert record.timing.e2e_s == pytest.approx(inference_s(ONE_NODE.latency, shape_of([(500, 200)])))


def test_a_held_request_is_looked_at_again_as_soon_as_another_ends():
    class OneAtATime:
        def decide(self, snapshot):
            return [HOLD if snapshot.nodes[0].running else 0] * len(snapshot.requests)

    first, second = replay(OneAtATime(), ask(0.0), ask(0.1))
    assert 0.1 + second.timing.wait_s == pytest.approx(first.timing.e2e_s)


@pytest.mark.parametrize(
    ("limits", "output", "missed"),
    [
        (Limits(3, 0.1, 0.02), 200, ()),
        (Limits(2, 0.1, 0.02), 200, ("deadline",)),
        (Limits(ttft_s=0.05), 200, ("ttft",)),
        (Limits(ttft_s=0.05, tpot_s=0.01), 200, ("ttft", "tpot")),
        (Limits(tpot_s=0.001), 1, ()),
    ],
)
def test_a_request_is_good_if_it_meets_every_limit_that_it_has(limits, output, missed):
    request = SimulatedRequest(0.0, spec_of(500, 256, limits, ONE_NODE.latency), output, (WIRED,))
    [record] = replay(Always(0), Arrival(0.1, request))
    assert (record.outcome, record.missed) == (Outcome.LATE if missed else Outcome.GOOD, missed)


def test_a_helper_method_is_not_mistaken_for_a_capability():
    class Helpful(Always):
        route = decide_knowing = decide_with_bands = None

    [record] = replay(scheduler := Helpful(0), ask(0.1))
    assert (len(scheduler.snapshots), record.outcome) == (1, "good")


def test_a_scheduler_sees_how_far_running_requests_have_come():
    replay(scheduler := Always(0), ask(0.1), ask(1.2))
    [running] = scheduler.snapshots[1].nodes[0].running
    tokens = running.generated_tokens
    so_far_s, next_s = (inference_s(ONE_NODE.latency, shape_of([(500, n)])) for n in (tokens, tokens + 1))
    assert so_far_s <= 1.1 < next_s
    assert running.remaining_s == pytest.approx(10 - 1.1)


def test_a_request_held_past_its_deadline_is_rejected():
    [record] = replay(scheduler := Always(HOLD), ask(0.1, slo_s=0.9))
    assert (record.outcome, record.rejected_after_s) == (Outcome.REJECTED, pytest.approx(1))
    assert [s.requests[0].waited_s for s in scheduler.snapshots] == pytest.approx([0, 0.25, 0.5, 0.75, 1])


def test_caps_reserve_nothing_and_a_full_cache_preempts_under_any_scheduler():
    short, long = ([ask(0.1, prompt=2000, cap=2000, output=n, slo_s=999)] * 12 for n in (10, 2000))
    assert {(r.outcome, r.preempted) for r in replay(Always(0), *short)} == {(Outcome.GOOD, False)}
    outcomes = Counter((r.outcome, r.preempted) for r in replay(Always(0), *long))
    assert outcomes == {(Outcome.GOOD, False): 10, (Outcome.GOOD, True): 2}


def test_uploads_share_the_band_and_later_ones_wait_for_it():
    link = Link(1e-3, 1e-4)
    records = replay(Always(0), ask(0.1, link=link), ask(0.1, link=link), ask(0.3, 100, link=link))
    assert sorted(r.timing.uplink_s for r in records) == pytest.approx([0.9, 1.0, 1.0])
    assert min(r.timing.downlink_s for r in records) >= 200 * 1e-4


def test_a_router_chooses_from_backlogs_as_it_would_from_the_running_requests():
    class Unmarked:
        decide = load_scheduler("lmetric", ONE_NODE).decide

    rows = [TraceRow(n / 20, 300 + n * 7919 % 2500, 50 + n * 104_729 % 900) for n in range(200)]
    cell = ONE_NODE.resized(nodes=3)
    brief, full = (
        Episode(*as_episode(cell, trace_arrivals(rows, cell, caps="open"))).run(scheduler)
        for scheduler in (load_scheduler("lmetric", cell), Unmarked())
    )
    assert brief == full
    assert any(record.preempted for record in brief)


def test_a_long_silence_is_skipped():
    assert [r.outcome for r in replay(Always(0), ask(0.0), ask(3e8))] == [Outcome.GOOD] * 2


@pytest.mark.parametrize("name", ["round-robin", "lmetric", "random", "deadline", "tp-mppo"])
def test_each_request_of_wireless_closed_loop_users_ends_exactly_once(name):
    changes = {"batching": "continuous", "slot_s": 0.1, "episode_slots": 50}
    scenario = load_scenario("cpu-tiny").resized(users=70).model_copy(update=changes)
    asked = []

    def watched(user):
        asked.append(requests := [])
        for request in user:
            requests.append((request.input_tokens, request.max_output_tokens))
            yield request

    users = [watched(user) for user in place_users(scenario, 1)]
    records = run_users(scenario, load_scheduler(name, scenario), users)
    # Each user's last request would have arrived after the episode.
    arrived = Counter(size for requests in asked for size in requests[:-1])
    assert Counter((r.input_tokens, r.max_output_tokens) for r in records) == arrived
    assert len(records) > 100
    assert records == run_users(scenario, load_scheduler(name, scenario), place_users(scenario, 1))


@pytest.mark.parametrize("name", ["least-loaded", "tp-mppo"])
def test_an_engine_runs_no_more_requests_at_once_than_its_limit(name):
    cell = ONE_NODE.model_copy(update={"gpu": ONE_NODE.gpu.model_copy(update={"max_requests": 2})})
    replay, users = as_episode(cell, trace_arrivals([TraceRow(0, 10, 100)] * 3, cell, caps="open"))
    timings = [record.timing for record in run_users(replay, load_scheduler(name, cell), users)]
    first, second, third = sorted(timings, key=lambda timing: timing.ttft_s)
    assert second.ttft_s < first.e2e_s <= third.ttft_s
