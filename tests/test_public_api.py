"""Every exported name is documented: what it is, its arguments or attributes, and an example that runs."""

import ast
import doctest
import inspect
import re
from itertools import pairwise
from pathlib import Path

import pytest

import policy
import tpmppo
from tpmppo.model import scheduler

EXPORTED = {name: getattr(package, name) for package in (policy, tpmppo) for name in package.__all__}


def is_definition(value):
    return inspect.isclass(value) or inspect.isfunction(value)


def docstring(name):
    """A constant's docstring follows its assignment, where editors read it and Python drops it."""
    if is_definition(EXPORTED[name]):
        return EXPORTED[name].__doc__
    statements = pairwise(ast.parse(inspect.getsource(scheduler)).body)
    return next(after.value.value for own, after in statements if re.match(rf"{name}\b", ast.unparse(own)))


@pytest.mark.parametrize("name", EXPORTED)
def test_its_example_runs(name):
    example = doctest.DocTestParser().get_doctest(docstring(name), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


@pytest.mark.parametrize(
    "name", sorted(EXPORTED.keys() - {"HOLD", "REJECT", "Choice", "Scheduler", "Allocator", "TpmppoError"})
)
def test_each_argument_is_explained(name):
    value = EXPORTED[name]
    arguments = getattr(value, "__members__", None) or inspect.signature(value).parameters
    assert [argument for argument in arguments if f"    {argument}: " not in docstring(name)] == []


def test_the_reference_table_has_every_name():
    page = (Path(__file__).parents[1] / "docs/research.md").read_text()
    table = page.partition("## The Python API")[2].partition("\n## ")[0]
    assert [name for name in EXPORTED if not re.search(rf"`(policy\.)?{name}[`(]", table)] == []
