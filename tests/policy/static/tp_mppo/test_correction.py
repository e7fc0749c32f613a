"""Schedulers on channels whose estimates may be wrong."""

from dataclasses import replace

import numpy as np
import pytest

from policy.policy_file import SHIPPED_FOLDER, read_policy
from policy.static.rules import StaticDeadline
from policy.static.tp_mppo.features import FEATURE_VERSION
from policy.static.tp_mppo.scheduler import StaticTpMppo
from policy.training.config import TrainingConfig
from policy.training.train import train
from tpmppo import REJECT, Node, Request, Snapshot, TpmppoError, load_scenario, run_episode
from tpmppo.model.channel import UNREACHABLE, WIRED, links_from_snr
from tpmppo.model.margin import with_margin

SHIPPED = read_policy(SHIPPED_FOLDER / "static" / "tp-mppo.safetensors")
PAPER, VISION = (load_scenario(name, {"episode_slots": 20}) for name in ("paper", "edge-vision"))


def slot(error_db):
    radio = PAPER.radio.model_copy(update={"uplink_band_hz": 2e3})
    near = Request(128, 128, 1.5, 0, (*links_from_snr(radio, [10], [10]), UNREACHABLE), snr_db=[10, -np.inf])
    wired = Request(128, 128, 9, 0, (WIRED, WIRED))
    nodes = (Node("node", PAPER.latency, PAPER.memory),) * 2
    return Snapshot((wired, near), nodes, estimate_error_db=error_db), radio


def test_a_margin_is_in_standard_errors_of_the_snr():
    snapshot, radio = slot(error_db=4)
    wired, near = with_margin(snapshot, 1.5).requests
    assert near.links[0] == pytest.approx(links_from_snr(radio, [4], [4])[0])
    assert (near.links[1], wired.links) == (UNREACHABLE, (WIRED, WIRED))


def test_deadline_rejects_what_is_on_time_only_if_a_doubtful_estimate_is_right():
    assert StaticDeadline().decide(slot(error_db=0)[0])[1] == 0
    assert StaticDeadline().decide(slot(error_db=12)[0])[1] is REJECT


def test_the_correction_acts_only_on_estimated_channels():
    both = StaticTpMppo(SHIPPED), StaticTpMppo(replace(SHIPPED, feature_version=FEATURE_VERSION))
    assert run_episode(PAPER, both[0]) == run_episode(PAPER, both[1])
    assert run_episode(VISION, both[0]) != run_episode(VISION, both[1])


@pytest.mark.parametrize("base", [SHIPPED, None], ids=["on a base", "from scratch"])
def test_training_learns_the_correction_and_keeps_a_base(base):
    config = TrainingConfig((VISION, PAPER), episodes=4, varied=True, base=base, tuning={"hidden_size": 8})
    policy, _ = train(config)
    assert policy.tensors["correction.2.bias"].any()
    assert np.array_equal(policy.tensors["actor.1.weight"], SHIPPED.tensors["actor.1.weight"]) == bool(base)
    assert run_episode(VISION, StaticTpMppo(policy))


@pytest.mark.parametrize(("name", "message"), [("paper", "estimated"), ("trace-a100", "static")])
def test_a_base_needs_static_estimated_channels(name, message):
    with pytest.raises(TpmppoError, match=message):
        TrainingConfig((load_scenario(name),), base=SHIPPED)
