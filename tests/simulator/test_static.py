import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from policy import load_scheduler
from tpmppo import HOLD, REJECT, Outcome, Tally, load_scenario, run_episode
from tpmppo.errors import SchedulerError
from tpmppo.model.channel import WIRED, Link
from tpmppo.model.scenario import Live
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.users import SimulatedRequest, deadline_spec, place_users

PAPER = load_scenario("paper")


def episode_of(*requests):
    return Episode(
        PAPER.resized(nodes=1), [itertools.repeat(request) for request in requests], every_slot=True
    )


def test_a_batch_runs_as_the_model_says_and_keeps_its_node_busy():
    radio = SimulatedRequest(0.25, deadline_spec(512, 256, 9.0), 256, (Link(1e-4, 1e-4),))
    episode = episode_of(
        radio, radio, radio, radio._replace(links=(WIRED,), spec=deadline_spec(512, 256, 2.0))
    )
    *good, late = episode.step([0, 0, 0, 0])
    assert [record.outcome for record in (*good, late)] == ["good", "good", "good", "late"]
    assert good[0].timing.e2e_s == pytest.approx(0.75 + 3 * 0.0512 + 1.31849 + 3 * 0.0256, abs=1e-5)
    assert late.timing.ttft_s == pytest.approx(0.75 + 3 * 0.0512 + 0.87824, abs=1e-5)
    assert late.timing.tpot_s == pytest.approx((1.31849 - 0.87824) / 255, abs=1e-7)
    assert not episode.snapshot.nodes[0].available
    episode.step([])
    assert episode.snapshot.nodes[0].available
    assert len(episode.snapshot.requests) == 4


@pytest.mark.parametrize(("output_tokens", "outcome"), [(512, Outcome.GOOD), (1024, Outcome.OOM)])
def test_memory_runs_out_by_the_true_padded_size(output_tokens, outcome):
    episode = episode_of(
        *[SimulatedRequest(0.5, deadline_spec(512, 1024, 99.0), output_tokens, (WIRED,))] * 14
    )
    assert {record.outcome for record in episode.step([0] * 14)} == {outcome}
    assert episode.snapshot.nodes[0].available == (outcome is Outcome.OOM)


def test_a_rejected_user_thinks_from_the_end_of_the_slot():
    episode = episode_of(SimulatedRequest(0.4, deadline_spec(128, 128, 3.0), 64, (WIRED,)))
    assert episode.step([REJECT])[0].outcome is Outcome.REJECTED
    assert episode.snapshot.requests[0].waited_s == pytest.approx(0.6)


@pytest.mark.parametrize("choices", [[], [1], [-1], [None], [True], [0.0], [HOLD], None])
def test_an_invalid_choice_is_a_clear_error(choices):
    with pytest.raises(SchedulerError, match=r"decide\(\)"):
        episode_of(SimulatedRequest(0.4, deadline_spec(128, 128, 3.0), 64, (WIRED,))).step(choices)


@settings(max_examples=30)
@given(
    st.sampled_from(["random", "heuristic", "deadline"]),
    st.integers(1, 60),
    st.integers(1, 5),
    st.integers(0, 999),
)
def test_each_request_ends_in_exactly_one_outcome(name, users, nodes, seed):
    scenario = PAPER.resized(users=users, nodes=nodes).model_copy(update={"episode_slots": 15})
    scheduler, episode = load_scheduler(name, scenario), Episode(scenario, place_users(scenario, seed))
    asked, records = [], []
    while not episode.done:
        asked += [(request.input_tokens, request.max_output_tokens) for request in episode.snapshot.requests]
        records += episode.step(scheduler.decide(episode.snapshot))
    totals = Tally(records).totals()
    assert [(record.input_tokens, record.max_output_tokens) for record in records] == asked
    assert totals["goodput"] + totals["late"] + totals["oom"] + totals["rejected"] == len(asked)
    assert name == "random" or totals["oom"] == 0
    assert name != "deadline" or totals["late"] == 0


def test_a_seed_fixes_the_episode():
    first, again, other = (run_episode(PAPER, load_scheduler("heuristic", PAPER), seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("name", ["paper", "trace-a100"])
def test_calls_delay_an_answer_and_a_margin_changes_only_the_plan(name):
    def seen_and_timing(**live):
        scenario = load_scenario(name).resized(nodes=1).model_copy(update={"live": Live(**live)})
        request = SimulatedRequest(0.25, deadline_spec(512, 64, 9.0), 64, (WIRED,))
        episode = Episode(scenario, [iter([request, request._replace(think_s=1e9)])])
        seen = episode.snapshot.nodes[0].latency
        [record] = episode.step([0])
        return seen, record.timing

    latency, timing = seen_and_timing()
    assert seen_and_timing(margin=0.2) == (latency.scaled(1.2), timing)
    seen, delayed = seen_and_timing(call_s=0.03)
    assert (seen, delayed.e2e_s) == (latency, pytest.approx(timing.e2e_s + 0.03))
