"""Episodes on true channels: transfers, outages, uploads of their own size, allocators and records."""

import math

import numpy as np
import pytest

from controller.scheduling.decisions import decisions_for
from tpmppo import (
    REJECT,
    Outcome,
    Tally,
    TpmppoError,
    load_allocator,
    load_scenario,
    load_scheduler,
    run_episode,
)
from tpmppo.model.batch import BandWeights
from tpmppo.simulator.channels import FixedChannel, LoggedChannel
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.users import SimulatedRequest, deadline_spec, place_users

BOTH_MODES = pytest.mark.parametrize("batching", ["static", "continuous"])
MEGABIT = 125_000  # in bytes. It takes a second on 1 MHz at 0 dB.


def one_node(batching):
    changes = {"batching": batching, "cell.nodes": 1, "radio.uplink_band_hz": 1e6, "radio.estimate_age_s": 0}
    return load_scenario("edge-vision", changes)


RADIO = one_node("static").radio
STEADY = FixedChannel(RADIO, [0.0], [0.0])


def logged(*spans):
    """From time 0, each of these SNRs, as power ratios, for so many seconds."""
    log = np.concatenate([np.full(round(100 * span_s), float(snr)) for span_s, snr in spans])
    channel = LoggedChannel(RADIO, 1, [log], np.random.default_rng(0))
    channel._offsets = [0]
    return channel


def user(megabits, channel=STEADY, at_s=1.0, error_db=0.0):
    spec = deadline_spec(100, 10, 60.0)._replace(upload_bytes=megabits * MEGABIT)
    request = SimulatedRequest(at_s, spec, 10, (), channel=channel, noise_db=[[error_db], [0.0]])
    return iter([request, request._replace(think_s=math.inf)])


def uploads_s(batching, *users, allocator=None, weights=None):
    episode = Episode(one_node(batching), users, allocator and load_allocator(allocator))
    while not episode.done:
        episode.step([0] * len(episode.waiting), weights)
    return [record.timing.uplink_s for record in sorted(episode.records, key=lambda record: record.user)]


@BOTH_MODES
def test_a_transfer_takes_what_the_true_channel_gives_while_it_lasts(batching):
    # From 1 s: a megabit in the first second, nothing for three, and then two a second.
    assert uploads_s(batching, user(3, logged((2, 1), (3, 0), (9, 3)))) == pytest.approx([5], abs=0.02)


@BOTH_MODES
def test_a_share_that_an_ended_transfer_frees_goes_to_the_others(batching):
    assert uploads_s(batching, user(1), user(3), allocator="equal") == pytest.approx([2, 4])
    assert uploads_s(batching, user(1), user(3)) == pytest.approx([4, 4])


@BOTH_MODES
def test_the_solvers_share_by_the_estimates(batching):
    hopeful = user(1, error_db=10 * math.log10(7))  # It seems three times as fast as it is.
    assert uploads_s(batching, hopeful, user(1)) == pytest.approx([2, 4 / 3])


@BOTH_MODES
def test_a_schedulers_band_weights_are_used(batching):
    weights = [BandWeights(3, 1), BandWeights(1, 1)]
    assert uploads_s(batching, user(1), user(1), weights=weights) == pytest.approx([4 / 3, 2])


def test_a_later_upload_waits_for_the_true_end_of_an_earlier_one():
    slow = user(1, logged((1.5, 1), (4, 0), (9, 1)))
    assert uploads_s("continuous", slow, user(1, at_s=2.0)) == pytest.approx([5, 5], abs=0.02)


@BOTH_MODES
def test_what_a_scheduler_sees_does_not_depend_on_the_truth_to_come(batching):
    def second_snapshot(later_snr):
        users = [user(8, logged((1.5, 1), (99, later_snr))), user(1, at_s=2.0)]
        episode = Episode(one_node(batching), users)
        episode.step([0])
        return episode.snapshot.requests, episode.snapshot.nodes

    assert second_snapshot(0.01) == second_snapshot(2)


@BOTH_MODES
@pytest.mark.parametrize("name", ["tp-mppo", "deadline", "random"])
def test_a_user_in_an_outage_reaches_no_node(batching, name):
    scenario = one_node(batching)
    [record] = Episode(scenario, [user(1, logged((5, 0), (5, 1)))]).run(load_scheduler(name, scenario))
    assert (record.outcome, record.reason, record.true_snr_db) == (Outcome.REJECTED, "unreachable", -math.inf)


@BOTH_MODES
@pytest.mark.parametrize("name", ["tp-mppo", "deadline", "random"])
def test_records_tell_who_asked_when_and_on_which_channel(batching, name):
    scenario = load_scenario("edge-vision", {"batching": batching, "episode_slots": 15})
    records = run_episode(scenario, load_scheduler(name, scenario), 3)
    assert records == run_episode(scenario, load_scheduler(name, scenario), 3)
    assert {record.user for record in records} <= {f"user-{n}" for n in range(1, 31)}
    assert {(r.input_tokens, r.upload_bytes, r.slo_s) for r in records} == {
        (256, 0, 5),
        (640, 3e6, 8),
        (640, 3e6, 12),
    }
    for record in records:
        assert bool(record.reason) == (record.outcome is Outcome.REJECTED)
        assert record.estimated_snr_db != record.true_snr_db
        assert not record.timing or record.ended_s - record.arrival_s == pytest.approx(record.timing.e2e_s)


def test_the_radio_is_about_a_third_of_edge_visions_latency():
    scenario = load_scenario("edge-vision")
    records = (
        r for seed in range(4) for r in run_episode(scenario, load_scheduler("deadline", scenario), seed)
    )
    timings = [record.timing for record in records if record.timing]
    assert 0.25 < sum(t.uplink_s + t.downlink_s for t in timings) / sum(t.e2e_s for t in timings) < 0.4


def test_with_no_new_key_the_papers_episode_is_as_it_was_released():
    paper = load_scenario("paper")
    records = run_episode(paper, load_scheduler("deadline", paper), 0)
    latency_s = sum(record.timing.e2e_s for record in records if record.timing)
    assert (len(records), Tally(records).totals()["goodput"], latency_s) == (
        532,
        505,
        pytest.approx(945.104545724, abs=1e-6),
    )
    assert all(record.estimated_snr_db == record.true_snr_db for record in records)
    named = run_episode(paper, load_scheduler("deadline", paper), allocator=load_allocator("solvers"))
    assert Tally(named).totals() == Tally(records).totals()


def test_upload_bytes_set_an_uploads_time_on_the_papers_channel_and_leave_the_other_draws():
    plain, sized = (
        next(place_users(load_scenario("paper", changes), 0)[0])
        for changes in ({}, {"requests.upload_bytes": 1e6})
    )
    assert sized.links[0].uplink_s_per_token * sized.input_tokens == pytest.approx(
        8e6 / 32 * plain.links[0].uplink_s_per_token
    )
    assert (sized.think_s, sized.links[0].downlink_s_per_token) == (plain.think_s, plain.links[0][1])


@pytest.mark.parametrize("name", ["edge-vision", "paper-memory-bound"])
def test_a_rejections_reason_is_the_one_that_a_controller_gives(name):
    scenario = load_scenario(
        name, {"requests.slo_s": [0.9, 3, 9], "gpu.kv_tokens": 1100, "episode_slots": 30}
    )
    scheduler, episode, reasons = (
        load_scheduler("heuristic", scenario),
        Episode(scenario, place_users(scenario, 0)),
        [],
    )
    while not episode.done:
        live = decisions_for(episode.snapshot, choices := scheduler.decide(episode.snapshot))
        records = zip(episode.step(choices), live, choices, strict=True)
        reasons += [
            (record.reason, decision.reason) for record, decision, choice in records if choice is REJECT
        ]
    assert len(set(reasons)) >= 3
    # A controller hides the nodes that cannot hold a request, which this snapshot does not.
    assert all(own == live for own, live in reasons if own != "does_not_fit")


@pytest.mark.parametrize("answer", [None, [], [0, 1], [math.nan, 1], ["1", 1], [1, 1, 1]])
def test_an_allocators_wrong_answer_is_named(answer):
    class Mine:
        def uplink(self, transfers):
            assert [(each.user, each.bits, each.margin_s) for each in transfers] == [
                ("user-1", 1e6, 60),
                ("user-2", 2e6, 60),
            ]
            return answer

    with pytest.raises(TpmppoError, match=r"Mine\.uplink\(\) returned .* for 2 transfers"):
        Episode(one_node("static"), [user(1), user(2)], Mine()).step([0, 0])
