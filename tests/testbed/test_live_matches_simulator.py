import pytest

from harness.live_comparison import compare


def gaps_too_wide(result):
    """The limits leave room for a busy host. docs/testbed.md has the gaps as measured."""
    live, simulated = result.users, result.simulator
    gaps = {
        "ratio": (abs(live["goodput_ratio"] - simulated["goodput_ratio"]), 0.05),
        "goodput": (abs(live["goodput"] / simulated["goodput"] - 1), 0.10),
        "counters": (result.miscounted, 0.02),
    }
    return {name: gap for name, (gap, limit) in gaps.items() if gap > limit}


@pytest.mark.live
@pytest.mark.alone
def test_over_300_slots_the_users_see_what_the_simulator_and_the_controller_do(tmp_path):
    """In real time: a faster scenario would magnify the milliseconds that HTTP calls take."""
    assert gaps_too_wide(compare(tmp_path, "paper", "tp-mppo", slots=300, seed=0)) == {}
