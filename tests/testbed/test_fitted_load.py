from dataclasses import asdict

import pytest

from harness.cell import run_tpmppo
from policy import load_scheduler
from testbed.fitted_load import fitted, slowdown_of
from tpmppo import Tally, load_scenario, run_episode
from tpmppo.model.scenario import Profile

TINY = load_scenario("cpu-tiny")


def totals_on(slowdown, scenario):
    profile = Profile(**asdict(TINY.latency.scaled(slowdown)))
    cell = scenario.model_copy(update={"profile": profile, "episode_slots": 200 * slowdown})
    return Tally(run_episode(cell, load_scheduler("deadline", cell))).totals()


@pytest.mark.parametrize("slowdown", [2, 4])
def test_slower_nodes_keep_the_share_on_time_and_serve_the_largest_cap(slowdown):
    measured = slowdown_of([TINY.latency.scaled(slowdown - 0.5), TINY.latency.scaled(slowdown + 0.5)], TINY)
    assert measured == pytest.approx(slowdown)
    own, fit = totals_on(1, TINY), totals_on(slowdown, fitted(TINY, measured))
    assert fit["goodput_ratio"] == pytest.approx(own["goodput_ratio"], abs=0.08)
    assert totals_on(slowdown, TINY)["goodput_ratio"] < own["goodput_ratio"] - 0.2
    assert fit["by_class"]["128x128"]["goodput_ratio"] > 0.3


def test_faster_nodes_change_nothing():
    assert fitted(TINY, 0.5) == TINY


def test_up_fits_the_load_to_the_speed_that_its_nodes_state(tmp_path):
    slow = tmp_path / "slow.toml"
    profile = "".join(f"{key} = {value}\n" for key, value in asdict(TINY.latency.scaled(2)).items())
    slow.write_text(f"version = 2\n[profile]\n{profile}")
    flags = "--scenario", "cpu-tiny", "--port", 0, "--duration", 0.1, "--nodes", 1, "--fit-load"
    done = run_tpmppo("up", *flags, environment={"TPMPPO_PROFILE": str(slow)})
    assert "2.00 times as long" in done.stdout, done.stderr
    assert "Deadlines are 2.5, 4.5, 7.5 s, and the mean think time 4.0 s" in done.stdout
