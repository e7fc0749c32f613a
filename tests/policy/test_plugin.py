"""Plug-ins in a researcher's own folders. Each test has its own process, since imports are global."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from policy.policy_file import SHIPPED_FOLDER
from policy.registry import ALGORITHMS

CHECKOUT = Path(__file__).parents[2]
STRAY = "raise SystemExit('A stray file was imported')"
# As the `tpmppo` command does: our packages are loaded, and the working directory is not on the path.
LOAD = """
import sys, controller, policy, tpmppo
from policy.registry import is_built_in
try:
    for name in sys.argv[1:]:
        scheduler = policy.load_scheduler(name, tpmppo.load_scenario("paper"))
        assert not is_built_in(scheduler)
        print(scheduler.decide(None))
except Exception as error:
    print(error if isinstance(error, tpmppo.TpmppoError) else policy.plugin.describe_failure(error))
assert sys.modules["policy"] is policy and sys.modules["controller"] is controller
"""


def plugin(imports, body="return VALUE"):
    return f"{imports}\nclass Fit:\n    def decide(self, snapshot):\n        {body}\n"


def python(folder, files, *arguments):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    environment = os.environ | {"PYTHONPATH": str(CHECKOUT)}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def load(folder, files, *paths):
    return python(folder, files, "-P", "-c", LOAD, *(f"{path}:Fit" for path in paths))


@pytest.mark.parametrize("init", [{}, {"mysched/__init__.py": ""}], ids=["folder", "package"])
@pytest.mark.parametrize("elsewhere", [False, True])
def test_it_imports_its_package_its_siblings_and_relatively(tmp_path, init, elsewhere):
    imports = "import mysched.util, sibling\nfrom . import util\nassert util is mysched.util"
    files = init | {
        "mysched/slotfit.py": plugin(imports, "import late; return util.A + sibling.B + late.C"),
        "mysched/util.py": "A = 1",
        "mysched/sibling.py": "B = 2",
        "mysched/late.py": "C = 4",
    }
    files |= {
        f"{folder}{name}.py": STRAY for name in ("policy", "controller", "csv") for folder in ("", "mysched/")
    }
    (cwd := tmp_path / "elsewhere" if elsewhere else tmp_path).mkdir(exist_ok=True)
    path = tmp_path / "mysched/slotfit.py" if elsewhere else "mysched/slotfit.py"
    assert load(cwd, {tmp_path / name: text for name, text in files.items()}, path, path) == ["7", "7"]


@pytest.mark.parametrize(
    ("path", "imports", "others"),
    [
        ("fit.py", "from policy import VALUE", ["policy.py"]),
        ("a/fit.py", "from controller import VALUE", ["a/controller.py"]),
        ("a/fit.py", "from lab.one import VALUE", ["lab/one.py"]),
        ("policy/fit.py", "from policy.util import VALUE\nfrom . import util", ["policy/util.py"]),
        ("a/b/fit.py", "from ..util import VALUE", ["a/__init__.py", "a/b/__init__.py", "a/util.py"]),
        ("src/a/fit.py", "from a.util import VALUE", ["src/a/__init__.py", "src/a/util.py"]),
        ("a/fit.py", "from a.util import VALUE", ["a/a/__init__.py", "a/a/util.py"]),
        ("fit/fit.py", "from fit.util import VALUE", ["fit/util.py"]),
        ("json/fit.py", "import json; json.dumps(1)\nfrom .util import VALUE", ["json/util.py"]),
        ("my work/fit.v2.py", "from .util import VALUE", ["my work/util.py"]),
        ("fit.py", "from policy import load_scheduler\nVALUE = 7", ["policy.py"]),
        ("policy.py", "from policy.static import rules\nVALUE = 7", []),
        (
            "fit.py",
            "from policy import VALUE\nfrom tpmppo import *\nload_scheduler('mppo', load_scenario('paper'))",
            ["policy.py"],
        ),
    ],
)
def test_any_layout_loads(tmp_path, path, imports, others):
    files = dict.fromkeys(others, "VALUE = 7") | {path: plugin(imports)}
    assert load(tmp_path, files, path, path) == ["7", "7"]


@pytest.mark.parametrize("imports", ["from util import VALUE", "from mysched.util import VALUE"])
def test_two_versions_each_get_their_own_modules(tmp_path, imports):
    files = {f"v{n}/mysched/util.py": f"VALUE = {n}" for n in (1, 2)}
    files |= {f"v{n}/mysched/fit.py": plugin(imports) for n in (1, 2)}
    assert load(tmp_path, files, *(f"v{n}/mysched/fit.py" for n in (1, 2, 1))) == ["1", "2", "1"]


@pytest.mark.parametrize(
    ("imports", "util", "message"),
    [
        ("\ndef broken(:", "", r"SyntaxError: .*mysched/fit\.py, line 2\)"),
        ("\nimport absent", "", r"ModuleNotFoundError: .*mysched/fit\.py, line 2\)"),
        ("import util", "\n\ndef broken(:", r"SyntaxError: .*mysched/util\.py, line 3\)"),
        ("from . import util", "\n1 / 0", r"ZeroDivisionError: .*mysched/util\.py, line 2\)"),
        ("import mysched.util", "raise SystemExit(2)", r"SystemExit: 2 .*mysched/util\.py, line 1\)"),
        (
            "import util",
            "import json\ndef f():\n    json.loads('')",
            r"^JSONDecodeError: .*util\.py, line 3\)",
        ),
    ],
)
def test_an_error_names_the_researchers_file_and_line(tmp_path, imports, util, message):
    files = {"mysched/fit.py": plugin(imports, "util.f()"), "mysched/util.py": util}
    (line,) = load(tmp_path, files, "mysched/fit.py")
    assert re.search(message, line)


SCRIPT = """
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
import tpmppo

def play(scheduler):
    import policy
    return policy.MINE, len(tpmppo.run_episode(PAPER, scheduler)) > 0

PAPER = tpmppo.load_scenario("paper").model_copy(update={"episode_slots": 5})
if __name__ == "__main__":
    for name in sys.argv[2:]:
        tpmppo.load_scheduler(name, tpmppo.load_scenario("trace-a100"))
    names = "tp-mppo", sys.argv[1], "mysched/fit.py:Fit"
    schedulers = [tpmppo.load_scheduler(name, PAPER) for name in names]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print({*map(play, schedulers), *pool.map(play, schedulers)})
"""


@pytest.mark.parametrize("first_line", ["", "import policy"])
def test_a_script_beside_its_own_policy_loads_ours_and_hands_them_to_workers(tmp_path, first_line):
    files = {
        "run.py": first_line + SCRIPT,
        "policy.py": "MINE = 'mine'",
        "mysched/fit.py": plugin("import policy, util", "return [util.REJECT] * len(snapshot.requests)"),
        "mysched/util.py": "from tpmppo import REJECT",
    }
    weights = SHIPPED_FOLDER / "static" / "rewardless.safetensors"
    assert python(tmp_path, files, "run.py", weights, *ALGORITHMS["continuous"]) == ["{('mine', True)}"]
