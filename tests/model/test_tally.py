import pytest

from tpmppo import Outcome, Record, Tally


def test_pooled_totals_are_means_and_the_ratio_is_summed_before_dividing():
    first = Tally([Record(Outcome.GOOD, 0, 128, 256, 200)])
    second = Tally(
        [
            Record(Outcome.OOM, 0, 100, 256),
            Record(Outcome.LATE, 0, 512, 128, 64),
            Record(Outcome.REJECTED, 7, 512, 128),
        ]
    )
    totals = Tally.pooled([first, second]).totals()
    assert (totals["requests"], totals["goodput"], totals["throughput"], totals["good_tokens"]) == (
        2,
        0.5,
        1,
        100,
    )
    assert totals["goodput_ratio"] == 0.25
    assert totals["reward"] == pytest.approx((1 - 0.25 + 0) / 3)
    assert {name: part["goodput_ratio"] for name, part in totals["by_class"].items()} == {
        "128x256": 0.5,
        "512x128": 0,
    }


def test_no_requests_give_zeros():
    totals = Tally().totals()
    assert not any([*totals.pop("missed").values(), *totals.values()])


def test_the_totals_say_what_was_missed_and_count_tokens_that_were_never_generated():
    records = [
        Record(Outcome.GOOD, 0, 100, 256, 50, cached_tokens=40),
        Record(Outcome.LATE, 0, 100, 256, 30, missed=("ttft", "tpot"), preempted=True),
        *(Record(Outcome.REJECTED, 0, 900, 256, wanted_tokens=40, rejected_after_s=s) for s in (9, 0, 2)),
    ]
    totals = Tally(records).totals()
    assert totals["missed"] == {"deadline": 0, "ttft": 1, "tpot": 1}
    keys = "good_tokens_ratio", "prefix_hit_ratio", "preempted_ratio", "median_rejection_s"
    assert [totals[key] for key in keys] == [0.25, 0.2, 0.5, 2]


def test_the_reward_of_a_very_long_run_counts_every_slot():
    outcomes = Outcome.GOOD, Outcome.GOOD, Outcome.LATE
    tally = Tally(Record(outcomes[slot // 10_000], slot, 1, 1) for slot in range(30_000))
    assert tally.totals()["reward"] == pytest.approx(2 / 3)


def test_each_tenant_has_its_share_on_time_and_its_share_answered():
    ends = [(Outcome.GOOD, "a"), (Outcome.LATE, "a"), (Outcome.REJECTED, "b"), (Outcome.GOOD, "b")]
    episode = Tally(Record(outcome, 0, 1, 1, tenant=tenant) for outcome, tenant in ends)
    totals = Tally.pooled([episode, episode]).totals()
    assert totals["answered_ratio"] == 0.75
    assert totals["by_tenant"] == {
        "a": {"requests": 2, "goodput": 1, "goodput_ratio": 0.5, "answered_ratio": 1},
        "b": {"requests": 2, "goodput": 1, "goodput_ratio": 0.5, "answered_ratio": 0.5},
    }


def test_tenants_beyond_the_bound_are_counted_together():
    tally = Tally(Record(Outcome.GOOD, 0, 1, 1, tenant=str(n)) for n in [*range(10_050), 7])
    tenants = tally.totals()["by_tenant"]
    assert (len(tenants), tenants["(others)"]["requests"], tenants["7"]["requests"]) == (10_001, 50, 2)
