import json

import numpy as np
import pytest
from safetensors.numpy import save_file

from policy import load_scheduler
from policy.policy_file import SHIPPED_FOLDER
from policy.registry import load_live_scheduler
from tpmppo import Outcome, TpmppoError, load_scenario, run_episode

PAPER = load_scenario("paper")
OWN = """
import tpmppo

class Nobody:
    def decide(self, snapshot):
        return [tpmppo.REJECT] * len(snapshot.requests)

class Broken:
    def __init__(self):
        1 / 0
"""


def test_a_researchers_own_scheduler_loads_even_from_a_file_named_policy(tmp_path):
    (tmp_path / "policy.py").write_text(OWN)
    scheduler = load_scheduler(f"{tmp_path}/policy.py:Nobody", PAPER)
    assert {record.outcome for record in run_episode(PAPER, scheduler)} == {Outcome.REJECTED}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("deadlines", "one of: .*tp-mppo.*deadline"),
        ("round-robin", "for static batching"),
        ("mppo", "only in the simulator"),
        ("slot-optimal", "only in the simulator"),
        ("own.py", "own.py:MyScheduler"),
        ("own.py:Missing", "needs a class Missing"),
        ("own.py:Broken", r"ZeroDivisionError.*own.py, line 10"),
        ("gone.py:Nobody", "no file gone.py"),
        ("gone.safetensors", "not a policy file"),
        ("cut.safetensors", "not a policy file"),
        ("foreign.safetensors", "no tpmppo metadata"),
        ("mangled.safetensors", "not a policy file"),
        ("newer.safetensors", "newer than this tpmppo"),
        (str(SHIPPED_FOLDER / "continuous" / "tp-mppo.safetensors"), "is for continuous batching"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_scheduler_is_a_clear_error(tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "cut.safetensors").write_bytes(
        (SHIPPED_FOLDER / "static" / "tp-mppo.safetensors").read_bytes()[:-9]
    )
    save_file({"w": np.ones(1)}, "foreign.safetensors")
    save_file({"w": np.ones(1)}, "newer.safetensors", {"tpmppo": json.dumps({"version": 99})})
    mangled = {
        "version": 1,
        "algorithm": "tp-mppo",
        "batching": "static",
        "feature_version": 1,
        "settings": 0,
    }
    save_file({"w": np.ones(1)}, "mangled.safetensors", {"tpmppo": json.dumps(mangled)})
    with pytest.raises(TpmppoError, match=message):
        load_live_scheduler(name, PAPER)


def test_a_scenario_may_name_its_own_weights(tmp_path):
    (tmp_path / "own.toml").write_text('version = 1\nextends = "paper"\nweights = "mine.safetensors"\n')
    with pytest.raises(TpmppoError, match=r"mine\.safetensors"):
        load_scheduler("tp-mppo", load_scenario(tmp_path / "own.toml"))
