"""The package as a user gets it: in a fresh environment, far from the checkout."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from harness.cell import clean_environment

pytestmark = pytest.mark.slow

CHECKOUT = Path(__file__).parents[2]


def run(*command, cwd):
    environment = {key: value for key, value in clean_environment().items() if key != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """One environment for both ways to install, since they share their dependencies."""
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", ".", cwd=folder)
    yield folder / "bin" / "python"
    shutil.rmtree(folder)


def wheel(python, folder):
    run(python, "-m", "pip", "wheel", "--no-deps", CHECKOUT, cwd=folder)
    return next(folder.glob("tpmppo-*.whl"))


def git_url(python, folder):
    if not (CHECKOUT / ".git").exists():
        pytest.skip("This is not a git checkout")
    return f"git+{CHECKOUT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_up_serves_with_the_shipped_weights_and_no_torch(python, source, tmp_path):
    run(python, "-m", "pip", "uninstall", "--yes", "tpmppo", cwd=tmp_path)
    run(python, "-m", "pip", "install", "--no-compile", source(python, tmp_path), cwd=tmp_path)
    installed = {
        each["name"] for each in json.loads(run(python, "-m", "pip", "list", "--format=json", cwd=tmp_path))
    }
    assert "tpmppo" in installed
    assert not installed & {"torch", "gymnasium", "matplotlib"}

    for stray in ("policy", "controller", "testbed"):
        (tmp_path / f"{stray}.py").write_text("raise SystemExit('A file of the user was imported')")
    output = run(python.with_name("tpmppo"), "up", "--duration", "20", "--json", "--port", "0", cwd=tmp_path)
    assert json.loads(output)["goodput"] >= 10

    names = ["tp-mppo-flat", "mppo", "tp-ppo", "rewardless", "heuristic"]
    flags = [f"--scheduler={name}" for name in names]
    output = run(python.with_name("tpmppo"), "evaluate", *flags, "--episodes", "2", "--json", cwd=tmp_path)
    assert all(name in output for name in names)


RESEARCH = {
    "policy.py": "NODE = 0",
    "controller.py": "raise SystemExit('A file of the user was imported')",
    "experiments/one.py": "NAME = 'mine'",
    "mysched/util.py": "from policy import NODE",
    "mysched/sibling.py": "from tpmppo import REJECT",
    "mysched/slotfit.py": """
import experiments.one, mysched.util, sibling
from .util import NODE

class SlotFit:
    def decide(self, snapshot):
        return [NODE if NODE in snapshot.candidates(each) else sibling.REJECT for each in snapshot.requests]
""",
    "script.py": """
import tpmppo
for name in "tp-mppo", "mysched/slotfit.py:SlotFit":
    assert tpmppo.run_episode(paper := tpmppo.load_scenario("paper"), tpmppo.load_scheduler(name, paper))
import experiments.one, policy
print(experiments.one.NAME, policy.NODE)
""",
}


def test_it_is_a_good_guest_in_a_researchers_folder(python, tmp_path):
    if not python.with_name("tpmppo").exists():
        run(python, "-m", "pip", "install", "--no-compile", wheel(python, tmp_path), cwd=tmp_path)
    for name, text in RESEARCH.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert run(python, "script.py", cwd=tmp_path) == "mine 0\n"

    flags = "--scheduler=mysched/slotfit.py:SlotFit", "--duration=3", "--port=0", "--records=records.jsonl"
    run(python.with_name("tpmppo"), "up", *flags, cwd=tmp_path)
    records = map(json.loads, (tmp_path / "records.jsonl").read_text().splitlines())
    assert {record["node"] for record in records} - {None} == {"node-1"}
