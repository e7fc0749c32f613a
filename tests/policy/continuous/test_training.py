from dataclasses import replace

import numpy as np
import pytest
import torch

from policy.continuous.tp_mppo.features import FEATURES
from policy.continuous.tp_mppo.rollout import roll_out
from policy.continuous.tp_mppo.scheduler import ContinuousTpMppo
from policy.continuous.tp_mppo.train import ContinuousActor
from policy.continuous.tp_mppo.workloads import draw_workload
from policy.network import Mlp
from policy.training.config import TrainingConfig
from policy.training.train import train
from tpmppo import Outcome, load_scenario, run_episode
from tpmppo.errors import InputError

A100 = load_scenario("trace-a100")
SMALL = TrainingConfig(
    (A100.model_copy(update={"episode_slots": 40}),), episodes=5, tuning={"episodes_per_update": 2}
)


def test_torch_trains_the_policy_that_numpy_plays():
    torch.manual_seed(0)
    actor, workload = ContinuousActor(16), draw_workload(A100, 0)
    network = Mlp(actor.tensors(), "actor", FEATURES, 2)
    played = roll_out(
        SMALL, workload._replace(arrivals=workload.arrivals[:60]), 0, network, np.random.default_rng(0)
    )
    assert len(played.decisions) > 50
    for decision in played.decisions:
        scores = actor.scores(torch.as_tensor(decision.pairs)).detach().numpy()
        assert scores[decision.mask] == pytest.approx(decision.scores[decision.mask], abs=1e-4)
        assert decision.mask[decision.column]
    good = sum(record.outcome is Outcome.GOOD for record in played.records)
    assert np.diff(played.earned).sum() == pytest.approx(good - (60 - good), abs=1e-3)


def test_training_is_repeatable_and_gives_a_scheduler():
    (policy, points), (again, _) = train(SMALL), train(SMALL)
    assert all(np.array_equal(tensor, again.tensors[name]) for name, tensor in policy.tensors.items())
    assert [point.episodes for point in points] == [2, 4, 5]
    assert points[1].diagnostics.approx_kl > 0
    records = run_episode(SMALL.scenario, ContinuousTpMppo(policy))
    assert sum(record.outcome is Outcome.GOOD for record in records) > 0.9 * len(records)


def test_the_papers_objective_is_refused():
    with pytest.raises(InputError, match="--objective goodput"):
        train(replace(SMALL, objective="paper"))
