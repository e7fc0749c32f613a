"""The examples of docs/research.md and docs/radio.md."""

import json
import re
import runpy
import sys
from pathlib import Path

import pytest

from harness.cell import run_tpmppo

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
LEAST_WORK = f"{EXAMPLES / 'least_work.py'}:LeastWork"


@pytest.mark.parametrize("name", ["least_work.py", "train_with_sb3.py"])
def test_the_docs_show_the_code_that_is_tested(name):
    code = (EXAMPLES / name).read_text(encoding="utf-8").split('"""\n\n', 1)[1]
    assert code in (ROOT / "docs" / "research.md").read_text(encoding="utf-8")


def test_the_scheduler_beats_random():
    run = run_tpmppo(
        "evaluate", "--scheduler", "random", "--scheduler", LEAST_WORK, "--episodes", 10, "--json"
    )
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout)[LEAST_WORK]["difference"]["goodput"] > 50


def test_the_allocator_plugs_in_and_far_users_fare_worse(capsys):
    runpy.run_path(str(EXAMPLES / "fair_allocator.py"), run_name="__main__")
    lines = [list(map(float, re.findall(r"\d\.\d+", line))) for line in capsys.readouterr().out.splitlines()]
    assert len(set(map(tuple, lines))) == 3
    assert all(near > far and all(0.5 < index <= 1 for index in jain) for near, far, *jain in lines)
    allocator = f"{EXAMPLES / 'fair_allocator.py'}:MostUrgent"
    run = run_tpmppo(
        "evaluate", "--scheduler", "deadline", "--allocator", allocator, "--episodes", 1, "--json"
    )
    assert json.loads(run.stdout)["goodput"] > 0


@pytest.mark.live
def test_the_scheduler_runs_live():
    run = run_tpmppo("up", "--scheduler", LEAST_WORK, "--port", 0, "--duration", 5, "--json", timeout_s=180)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout)["throughput"] > 0


@pytest.mark.slow
def test_maskable_ppo_learns_to_beat_random(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["train_with_sb3.py", "8000"])
    runpy.run_path(str(EXAMPLES / "train_with_sb3.py"))
    random, trained = map(float, re.findall(r"goodput (\d+)", capsys.readouterr().out))
    assert trained > 1.3 * random
