"""The rules against their reference values, over 400 episodes each."""

import pytest

from policy import load_scheduler
from tpmppo import Tally, load_scenario, run_episode

REFERENCE = [
    ("random", 15, 3, 403, 0.880),
    ("random", 30, 3, 268, 0.400),
    ("random", 20, 6, 726, 0.973),
    ("heuristic", 15, 3, 414, 0.888),
    ("heuristic", 30, 3, 271, 0.408),
    ("heuristic", 20, 6, 758, 0.982),
    ("deadline", 15, 3, 495, 0.921),
    ("deadline", 30, 3, 647, 0.573),
    ("deadline", 20, 6, 831, 1.000),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "users", "nodes", "goodput", "ratio"), REFERENCE)
def test_the_rules_agree_with_the_reference_values(name, users, nodes, goodput, ratio):
    scenario = load_scenario("paper").resized(users=users, nodes=nodes)
    scheduler = load_scheduler(name, scenario)
    totals = Tally.pooled(Tally(run_episode(scenario, scheduler, seed)) for seed in range(400)).totals()
    assert totals["goodput"] == pytest.approx(goodput, rel=0.03)
    assert totals["goodput_ratio"] == pytest.approx(ratio, abs=0.015)
