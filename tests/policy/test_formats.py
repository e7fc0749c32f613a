from pathlib import Path

import pytest

from policy import load_scheduler
from tpmppo import Tally, load_scenario, run_episode

FORMATS = Path(__file__).parent / "formats"


@pytest.mark.parametrize(
    ("file", "scenario_name"),
    [
        ("static-v1", "paper"),
        ("continuous-v1", "trace-a100"),
        ("continuous-v1-features-2", "trace-a100"),
        ("continuous-v1-features-3", "trace-a100"),
    ],
)
def test_a_policy_of_each_format_version_still_opens_and_schedules_well(file, scenario_name):
    scenario = load_scenario(scenario_name).model_copy(update={"episode_slots": 60})
    scheduler = load_scheduler(FORMATS / f"{file}.safetensors", scenario)
    assert Tally(run_episode(scenario, scheduler)).totals()["goodput_ratio"] > 0.85
