"""What the policies achieve. benchmarks/static/shipped_policies.py measures the same on more episodes."""

from statistics import mean

import pytest

from harness.static_cells import objectives, other_cells, paper_cell, run_episodes
from policy import load_scheduler
from policy.static.tp_mppo.scheduler import StaticTpMppo
from policy.training.config import TrainingConfig
from policy.training.train import train
from tpmppo import Tally
from tpmppo.simulator.episode import episode_seeds

pytestmark = pytest.mark.slow


def totals(scenario, scheduler, episodes):
    return Tally.pooled(run_episodes(scenario, scheduler, episode_seeds(0, episodes))).totals()


def gain_over_deadline(scenario, scheduler, episodes):
    rivals = scheduler, load_scheduler("deadline", scenario)
    own, deadline = (mean(objectives(run_episodes(scenario, s, episode_seeds(0, episodes)))) for s in rivals)
    return (own - deadline) / abs(deadline)


def test_the_shipped_policy_beats_deadline_on_goodput_and_on_ratio():
    cell = paper_cell(15, 3)
    own, deadline = (totals(cell, load_scheduler(name, cell), 200) for name in ("tp-mppo", "deadline"))
    assert own["goodput"] > max(deadline["goodput"], 550)
    assert own["goodput_ratio"] > max(deadline["goodput_ratio"], 0.93)


@pytest.mark.parametrize(
    ("name", "size", "goodput", "ratio"),
    [
        ("tp-mppo", (30, 3), 735, 0.635),
        ("tp-mppo", (20, 6), 945, 0.998),
        ("tp-mppo-count", (15, 3), 590, 0),
        ("tp-mppo-count", (30, 3), 850, 0),
        ("tp-mppo-count", (20, 6), 935, 0),
    ],
)
def test_the_shipped_policies_reach_their_targets(name, size, goodput, ratio):
    cell = paper_cell(*size)
    reached = totals(cell, load_scheduler(name, cell), 60)
    assert reached["goodput"] >= goodput
    assert reached["goodput_ratio"] >= ratio


@pytest.mark.parametrize("name", other_cells())
def test_the_shipped_policy_keeps_up_with_deadline_on_any_hardware(name):
    cell = other_cells()[name]
    assert gain_over_deadline(cell, load_scheduler("tp-mppo", cell), 120 // cell.cell.nodes) > -0.01


@pytest.mark.parametrize("seed", range(3))
def test_training_from_scratch_passes_deadline(seed):
    cell = paper_cell(15, 3)
    policy, _ = train(TrainingConfig((cell,), episodes=64, seed=seed))
    assert gain_over_deadline(cell, StaticTpMppo(policy), 40) > 0


def test_weighting_by_tokens_serves_more_of_the_largest_requests():
    cell = paper_cell(30, 3)
    policies = (train(TrainingConfig((cell,), episodes=32, token_weight=weight))[0] for weight in (0, 1))
    by_count, by_tokens = (
        totals(cell, StaticTpMppo(policy), 20)["by_class"]["512x1024"] for policy in policies
    )
    assert by_tokens["goodput_ratio"] > by_count["goodput_ratio"] + 0.05
