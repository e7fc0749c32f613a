import csv
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from policy import load_scheduler
from policy.policy_file import read_policy
from policy.training.config import VALIDATION_SEEDS, TrainingConfig
from policy.training.train import train
from testbed.cli import app
from tpmppo import Outcome, Record, load_scenario, run_episode
from tpmppo.errors import InputError

SHORT = load_scenario().model_copy(update={"episode_slots": 6})
RECORDS = [
    Record(Outcome.GOOD, 0, 50, 50),
    Record(Outcome.GOOD, 0, 100, 100),
    Record(Outcome.OOM, 0, 200, 400),
]


@pytest.mark.parametrize(
    ("settings", "reward"),
    [
        ({}, 1),
        ({"failure_cost": 0}, 2),
        ({"failure_cost": 3}, -1),
        ({"token_weight": 1}, (100 + 200 - 600) / 300),
        ({"token_weight": 0.5}, 0),
        ({"objective": "paper"}, 0.5),
    ],
)
def test_rewards(settings, reward):
    assert TrainingConfig((SHORT,), **settings).reward(RECORDS, mean_tokens=300) == pytest.approx(reward)


def test_no_training_episode_is_used_twice_or_used_to_validate_or_evaluate():
    configs = [TrainingConfig((SHORT,), episodes=20, seed=seed) for seed in (0, 1)]
    seeds = {seed for config in configs for _, update in config.updates(8) for seed in update}
    assert len(seeds) == 40
    assert min(seeds) >= VALIDATION_SEEDS.stop


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"varied": True, "token_weight": 1},
        {"masked": False, "objective": "paper"},
        {"tuning": {"plans_per_slot": 1}},
    ],
)
def test_the_seed_fixes_the_weights(settings):
    scenarios = SHORT, load_scenario("cpu-tiny").model_copy(update={"episode_slots": 6})
    first, again, other = (
        train(TrainingConfig(scenarios, episodes=4, seed=seed, **settings))[0] for seed in (0, 0, 1)
    )
    for name, tensor in first.tensors.items():
        assert np.array_equal(tensor, again.tensors[name])
        assert np.isfinite(tensor).all()
    assert not np.array_equal(first.tensors["actor.0.weight"], other.tensors["actor.0.weight"])


@pytest.mark.parametrize("requests", [{"think_time_s": 1e9}, {"slo_s": (1e-6,) * 3}])
def test_a_scenario_with_nothing_to_choose_still_trains(requests):
    changes = {"requests": SHORT.requests.model_copy(update=requests), "episode_slots": 1}
    policy, (point,) = train(TrainingConfig((SHORT.model_copy(update=changes),), episodes=1))
    assert point.goodput == 0
    assert all(np.isfinite(tensor).all() for tensor in policy.tensors.values())


def test_the_command_writes_a_policy_that_runs_and_its_curve(tmp_path):
    scenario, out = tmp_path / "short.toml", tmp_path / "new" / "mine.safetensors"
    scenario.write_text('version = 1\nextends = "paper"\nepisode_slots = 5\n')
    flags = ["--scenario", scenario, "--episodes", 20, "--failure-cost", 0.5, "--out", out]
    result = CliRunner().invoke(app, ["train", *map(str, flags)], catch_exceptions=False)
    assert "explained variance" in result.stderr
    assert read_policy(out).settings.items() >= {"scenarios": ["short"], "failure_cost": 0.5}.items()
    assert run_episode(SHORT, load_scheduler(str(out), SHORT))
    last = list(csv.DictReader((out.parent / "mine.curve.csv").read_text().splitlines()))[-1]
    assert (last["episodes"], last["steps"]) == ("20", "100")
    assert all(math.isfinite(float(value)) for value in last.values())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--algorithm", "dqn"], "Choose from: tp-mppo"),
        (["--failure-cost", "nan"], "failure cost"),
        (["--failure-cost", "-1"], "failure cost"),
        (["--token-weight", "2"], "token weight"),
        (["--scenario", "paper", "--scenario", "trace-a100"], "same batching"),
        (["--algorithm", "tp-ppo", "--varied"], "one scenario"),
        (["--objective", "paper", "--failure-cost", "2"], "Leave them out"),
        (["--out", "."], "is a folder"),
        (["--out", "taken/policy.safetensors"], "Cannot write"),
    ],
)
def test_bad_flags_fail_before_any_training(flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match=message):
        CliRunner().invoke(app, ["train", *flags], catch_exceptions=False)
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]
