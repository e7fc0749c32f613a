import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from harness.cell import Cell
from tpmppo import load_scenario
from tpmppo.protocol.schedule import Reason

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(page, language, containing=""):
    blocks = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    return next(block for block in blocks if containing in block)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_examples_work_against_a_live_cell(tmp_path):
    def run(*command, source):
        source = source.replace("http://127.0.0.1:8000", cell.url)
        return subprocess.run([*command, "-c", source], capture_output=True, text=True, timeout=60)

    curl = example("README.md", "sh", "curl")
    with Cell(tmp_path, "paper", "tp-mppo") as cell:
        cell.start_controller().wait_for()
        for name in ("node-1", "node-2"):
            cell.start_node(name, "--grace-s", 10)
        cell.wait_ready()
        assert json.loads(run("sh", source=curl).stdout)["usage"]["completion_tokens"] == 32
        assert run(sys.executable, source=example("docs/api.md", "python")).stdout.strip()


def test_the_api_page_explains_every_reason():
    page = (ROOT / "docs/api.md").read_text()
    assert [reason for reason in Reason if f"`{reason}`" not in page] == []


def test_the_example_scenario_loads(tmp_path):
    (tmp_path / "own.toml").write_text(example("docs/scenarios.md", "toml"))
    assert load_scenario(tmp_path / "own.toml").cell.users == 30
