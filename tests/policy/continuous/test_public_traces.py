"""Some of the results of docs/continuous.md, against an independent simulator and its simpler rule."""

import os
from functools import cache
from pathlib import Path

import pytest

from harness.traces import TRAFFIC, replayed

DATA = os.environ.get("TPMPPO_TEST_DATA", "")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not DATA, reason="TPMPPO_TEST_DATA does not name a folder with the public traces"),
]


@cache
def totals(traffic, speed, name, limit=None):
    return replayed(Path(DATA), TRAFFIC[traffic], speed, name, limit)


@pytest.mark.parametrize(
    ("traffic", "name", "limit", "references"),
    [
        ("tight", "round-robin", None, {1: 0.913, 2: 0.014}),
        ("fixed", "round-robin", None, {1: 0.976, 2: 0.071}),
        ("tight", "least-loaded", None, {1: 0.931, 2: 0.015}),
        ("fixed", "least-loaded", None, {1: 0.981, 2: 0.073}),
        ("tight", "least-loaded", 10, {2: 0.540, 3: 0.368}),
        ("fixed", "least-loaded", 16, {2: 0.670, 3: 0.460}),
        ("deadline", "least-loaded", None, {1: 1.000, 1.5: 0.991, 2: 0.261, 3: 0.127}),
        ("streaming", "least-loaded", None, {1: 0.989, 1.5: 0.795, 2: 0.084, 3: 0.048}),
        ("chat", "least-loaded", None, {0.5: 0.858, 0.75: 0.691, 1: 0.049}),
        ("chat", "cache-aware", None, {0.5: 0.857, 0.75: 0.732, 1: 0.052}),
        ("chat", "lmetric", None, {0.5: 0.901, 0.75: 0.775, 1: 0.061}),
        ("synthetic", "cache-aware", None, {0.75: 0.772, 1.5: 0.002}),
        ("synthetic", "lmetric", None, {0.75: 0.746, 1.5: 0.004}),
    ],
)
def test_the_baselines_match_their_reference_values(traffic, name, limit, references):
    ratios = {speed: totals(traffic, speed, name, limit)["goodput_ratio"] for speed in references}
    assert ratios == pytest.approx(references, abs=0.03 if TRAFFIC[traffic].caps == "open" else 0.02)


@pytest.mark.parametrize("name", ["deadline", "tp-mppo"])
@pytest.mark.parametrize(
    ("traffic", "speed", "reference"),
    [("deadline", 1.5, 0.995), ("deadline", 2, 0.874), ("streaming", 2, 0.857), ("chat", 1, 0.829)],
)
def test_ours_keep_up_with_the_reference_rule_and_seldom_preempt(name, traffic, speed, reference):
    assert totals(traffic, speed, name)["goodput_ratio"] >= reference - 0.02
    assert totals(traffic, speed, name)["preempted_ratio"] < 0.02


def test_under_steady_overload_a_rejection_comes_within_a_tenth_of_the_deadline():
    assert totals("deadline", 2, "tp-mppo")["median_rejection_s"] <= 3


@pytest.mark.parametrize(
    ("traffic", "speed", "router"), [("deadline", 1.5, "least-loaded"), ("chat", 0.5, "lmetric")]
)
@pytest.mark.parametrize("share", ["goodput_ratio", "good_tokens_ratio"])
def test_near_capacity_tp_mppo_is_not_behind_a_router_that_takes_everything(traffic, speed, router, share):
    assert totals(traffic, speed, "tp-mppo")[share] >= totals(traffic, speed, router)[share] - 0.01


@pytest.mark.parametrize(("caps", "targets"), [("tight", [0.94, 0.68, 0.57]), ("fixed", [0.97, 0.71, 0.59])])
@pytest.mark.parametrize("speed", [1, 2, 3])
def test_tp_mppo_reaches_its_targets_with_tidy_caps(caps, targets, speed):
    assert totals(caps, speed, "tp-mppo")["goodput_ratio"] >= targets[speed - 1]
