"""The learners of the paper: tp-mppo-flat, mppo, tp-ppo and rewardless."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from policy import load_scheduler
from policy.policy_file import write_policy
from policy.static.paper_baselines.flat.scheduler import FlatPolicy, FlatPolicyWithBands
from policy.static.paper_baselines.flat.train import FlatActor
from policy.static.paper_baselines.rewardless.scheduler import (
    ENSEMBLE_SIZE,
    Rewardless,
    SlotFeatures,
    information_gain,
)
from policy.training.config import TrainingConfig
from policy.training.layers import tensors_of
from policy.training.train import train
from tpmppo import REJECT, Node, Request, Snapshot, Tally, TpmppoError, load_scenario, run_episode
from tpmppo.model.channel import WIRED

PAPER = load_scenario("paper")
SMALL = PAPER.resized(users=4, nodes=2).model_copy(update={"episode_slots": 20})
KINDS = {
    "tp-mppo-flat": FlatPolicy,
    "tp-ppo": FlatPolicy,
    "mppo": FlatPolicyWithBands,
    "rewardless": Rewardless,
}
IDLE = Node("idle", PAPER.latency, PAPER.memory)


def trained(algorithm, scenario=SMALL, episodes=2, seed=0, **tuning):
    return train(TrainingConfig((scenario,), algorithm, episodes, seed, tuning=tuning))[0]


def ratio_of(scheduler, scenario):
    tallies = (Tally(run_episode(scenario, scheduler, seed)) for seed in range(10))
    return Tally.pooled(tallies).totals()["goodput_ratio"]


@pytest.mark.parametrize(
    ("name", "ratio"), [("tp-mppo-flat", 0.891), ("mppo", 0.865), ("tp-ppo", 0.877), ("rewardless", 0.922)]
)
def test_its_shipped_weights_score_as_in_the_reproduction(name, ratio):
    scheduler = load_scheduler(name, PAPER)
    assert type(scheduler) is KINDS[name]
    assert ratio_of(scheduler, PAPER) == pytest.approx(ratio, abs=0.025)


@pytest.mark.parametrize("algorithm", KINDS)
def test_it_trains_repeatably_and_runs_from_its_file(algorithm, tmp_path):
    files = [tmp_path / name for name in ("first", "again", "other")]
    for path, seed in zip(files, (0, 0, 1), strict=True):
        write_policy(path, trained(algorithm, seed=seed))
    assert files[0].read_bytes() == files[1].read_bytes() != files[2].read_bytes()
    assert run_episode(SMALL, load_scheduler(str(files[0]), SMALL))


@pytest.mark.parametrize("algorithm", KINDS)
def test_it_learns_to_avoid_a_node_with_no_memory(algorithm):
    full = SMALL.model_copy(update={"gpu": SMALL.gpu.model_copy(update={"kv_tokens": 100})})
    cell = SMALL.model_copy(update={"node_mix": (full, SMALL)})
    hasty = {"preference": 4.0} if algorithm == "rewardless" else {"learning_rate": 1e-2}
    scheduler = KINDS[algorithm](trained(algorithm, cell, episodes=40, **hasty))
    assert ratio_of(scheduler, cell) > ratio_of(load_scheduler("random", cell), cell) + 0.2


@pytest.mark.parametrize("algorithm", KINDS)
def test_it_trains_on_a_cell_with_no_requests(algorithm):
    quiet = SMALL.model_copy(update={"requests": SMALL.requests.model_copy(update={"think_time_s": 1e12})})
    assert all(np.isfinite(tensor).all() for tensor in trained(algorithm, quiet).tensors.values())


@pytest.mark.parametrize("algorithm", KINDS)
def test_a_damaged_policy_gets_a_clear_error(algorithm):
    policy = trained(algorithm)
    for damage in ({"settings": {}}, {"tensors": {}}, {"feature_version": 99}):
        with pytest.raises(TpmppoError, match="Train it again"):
            KINDS[algorithm](replace(policy, **damage))


def test_without_the_mask_a_busy_node_means_a_rejection():
    policy = trained("tp-ppo")
    policy.tensors["actor.2.bias"][:] = [0, 100, 50] * 4
    snapshot = Snapshot((Request(128, 128, 3, 0, (WIRED, WIRED)),), (replace(IDLE, available=False), IDLE))
    assert FlatPolicy(policy).decide(snapshot) == [REJECT]
    assert FlatPolicy(replace(policy, algorithm="tp-mppo-flat")).decide(snapshot) == [1]


def test_mppo_does_without_the_solvers():
    policy = trained("mppo")
    policy.tensors["actor.2.bias"][:] = [0, 100, 0, 0, 0] * 4
    records = run_episode(SMALL, FlatPolicyWithBands(policy))
    assert max(record.timing.batching_s for record in records if record.timing) > 1e-4


def test_numpy_runs_the_network_that_torch_trained():
    policy = trained("mppo")
    view = FlatPolicyWithBands(policy).view
    actor = FlatActor(view, bands=2, hidden_size=8)
    state = np.random.default_rng(0).random(view.state_size, dtype=np.float32)
    outputs = FlatPolicyWithBands(replace(policy, tensors=tensors_of(actor.network, "actor"))).outputs(state)
    expected = actor.network(torch.as_tensor(state)).detach().numpy()
    np.testing.assert_allclose(np.hstack(outputs).ravel(), expected, atol=1e-6)


def test_a_flat_policy_says_that_it_is_tied_to_its_cell():
    with pytest.raises(TpmppoError, match="made for 4 users and 2 nodes"):
        run_episode(PAPER, FlatPolicy(trained("tp-mppo-flat")))


def test_the_world_model_sees_each_requests_own_batch():
    sizes = (256, 512), (512, 256), (128, 128)
    snapshot = Snapshot(tuple(Request(*size, 4, 0, (WIRED, WIRED)) for size in sizes), (IDLE, IDLE))
    features = SlotFeatures(snapshot)(np.array([[1, 1, 2]]))
    np.testing.assert_allclose(np.exp(features[0, :, :3]), [[1, 2, 2], [1, 2, 2], [0.5, 0.5, 0.5]], rtol=1e-5)


def test_information_gain_is_the_ensembles_disagreement():
    unsure = np.full((2, ENSEMBLE_SIZE), 0.5)
    split = np.tile([[1, 1e-12], [1e-12, 1]], ENSEMBLE_SIZE // 2)
    assert information_gain(unsure) == pytest.approx(0)
    assert information_gain(split) == pytest.approx(np.log(2))
