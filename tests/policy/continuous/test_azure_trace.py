import os
from pathlib import Path

import pytest

from policy import load_scheduler
from tpmppo import Tally, load_scenario
from tpmppo.files.trace import read_trace
from tpmppo.simulator.episode import run_users
from tpmppo.simulator.replay import as_episode, trace_arrivals

DATA = os.environ.get("TPMPPO_TEST_DATA", "")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not DATA, reason="TPMPPO_TEST_DATA does not name a folder with azure-conversation.csv"
    ),
]
SPEEDS = 1, 2, 3


@pytest.fixture(scope="module")
def ratio():
    cell, rows = load_scenario("trace-a100"), read_trace(Path(DATA, "azure-conversation.csv"))

    def replayed(name, caps, speed, limit=None):
        scenario, users = as_episode(cell, trace_arrivals(rows, cell, speed, caps))
        totals = Tally(run_users(scenario, load_scheduler(name, cell, limit=limit), users)).totals()
        assert totals["requests"] == {"tight": 8843, "fixed": 8802}[caps]
        assert totals["oom"] == 0
        return totals["goodput_ratio"]

    return replayed


@pytest.mark.parametrize(
    ("name", "caps", "limits", "reference"),
    [
        ("round-robin", "tight", [None] * 3, [0.913, 0.014, 0.008]),
        ("round-robin", "fixed", [None] * 3, [0.976, 0.071, 0.018]),
        ("least-loaded", "tight", [None] * 3, [0.931, 0.015, 0.008]),
        ("least-loaded", "fixed", [None] * 3, [0.981, 0.073, 0.018]),
        ("least-loaded", "tight", [12, 10, 10], [0.948, 0.540, 0.368]),
        ("least-loaded", "fixed", [32, 16, 16], [0.981, 0.670, 0.460]),
    ],
)
def test_the_baselines_match_their_reference_values(ratio, name, caps, limits, reference):
    ratios = [ratio(name, caps, speed, limit) for speed, limit in zip(SPEEDS, limits, strict=True)]
    assert ratios == pytest.approx(reference, abs=0.02)


@pytest.mark.parametrize(("caps", "targets"), [("tight", [0.94, 0.68, 0.57]), ("fixed", [0.97, 0.71, 0.59])])
@pytest.mark.parametrize("speed", SPEEDS)
def test_tp_mppo_reaches_its_target_and_leads_deadline_under_overload(ratio, caps, targets, speed):
    learned = ratio("tp-mppo", caps, speed)
    assert learned >= targets[speed - 1]
    assert learned > ratio("deadline", caps, speed) - (0.01 if speed == 1 else 0)
