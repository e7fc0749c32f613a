"""All that a release offered is still there. Adding is free; never edit a `surface-*.txt` to pass."""

import math
import re
import sys
from inspect import Parameter, signature
from pathlib import Path

import pytest

from tests.release.surface import SECTIONS

RELEASES = sorted(Path(__file__).parent.glob("surface-*.txt"))
CALLABLE = re.compile(r"([\w.]+)\((.*)\)")


def pinned(section):
    blocks = (block.splitlines() for path in RELEASES for block in path.read_text().split("\n\n"))
    facts = [fact for title, *facts in blocks if title == f"[{section}]" for fact in facts]
    # prometheus_client reads the process's metrics from /proc.
    return [fact for fact in facts if sys.platform == "linux" or "tpmppo_process_" not in fact]


def takes_every_old_call(old, new):
    """Both are parameter lists, as Python source."""
    old, new = (
        signature(eval(f"lambda {parameters}: None", {"inf": math.inf})).parameters
        for parameters in (old, new)
    )
    for position, (name, was) in enumerate(old.items()):
        now = new.get(name)
        if now is None or was.default not in (Parameter.empty, now.default):
            return False
        if was.kind is not was.KEYWORD_ONLY and (now.kind, list(new).index(name)) != (was.kind, position):
            return False
    return all(name in old or now.default is not Parameter.empty for name, now in new.items())


def missing(old_facts, new_facts):
    new_facts = set(new_facts)
    callables = dict(match.groups() for match in map(CALLABLE.fullmatch, new_facts) if match)

    def kept(fact):
        if (match := CALLABLE.fullmatch(fact)) and match[1] in callables:
            return takes_every_old_call(match[2], callables[match[1]])
        return fact in new_facts

    return [fact for fact in old_facts if not kept(fact)]


@pytest.mark.parametrize("section", SECTIONS)
def test_nothing_that_was_released_is_gone(section):
    assert pinned(section)
    assert missing(pinned(section), SECTIONS[section]()) == []


@pytest.mark.parametrize(
    ("now", "compatible"),
    [
        ("f(a, b=1, *, c=None)", True),
        ("f(a=0, b=1, d=2, *, e=..., c=None)", True),
        ("f(a, b=1, c=None)", True),
        ("f(a, b=1)", False),
        ("f(x, b=1, *, c=None)", False),
        ("f(a, d=2, b=1, *, c=None)", False),
        ("f(a, *, b=1, c=None)", False),
        ("f(a, b, *, c=None)", False),
        ("f(a, b=2, *, c=None)", False),
        ("f(a, b=1, *, c=None, d)", False),
        ("f", False),
        ("g(a, b=1, *, c=None)", False),
    ],
)
def test_a_signature_may_only_grow(now, compatible):
    assert (missing(["f(a, b=1, *, c=None)"], [now]) == []) is compatible
