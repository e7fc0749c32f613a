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
