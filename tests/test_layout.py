"""Rules of the repository's layout that `lint-imports`, which sees only the installed packages, cannot."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize(
    ("folder", "banned"), [("tests", "benchmarks"), ("benchmarks", "tests"), ("harness", "tests|benchmarks")]
)
def test_what_tests_and_benchmarks_share_is_in_the_harness(folder, banned):
    imports = re.compile(rf"^\s*(from|import) ({banned})\b", re.MULTILINE)
    assert [path for path in (ROOT / folder).rglob("*.py") if imports.search(path.read_text())] == []
