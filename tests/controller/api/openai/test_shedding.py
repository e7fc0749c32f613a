from types import SimpleNamespace

import pytest

from controller.api.openai.shedding import REMEMBERED_S, LoadShedder
from tpmppo.model.outcome import Limits
from tpmppo.model.spec import Spec

LIMITS = Limits(5.0, ttft_s=1.0)


def size(prompt=400, uncached=100, cap=128, limits=LIMITS, model=None, sequences=1, **claim):
    return Spec((prompt,) * sequences, cap, limits, 0.0, model=model, **claim), uncached


SIZE = size()


@pytest.fixture
def cell():
    return SimpleNamespace(now_s=0.0, holding=True)


@pytest.fixture
def shedding(cell):
    shedding = LoadShedder(lambda: cell.now_s, lambda: cell.holding)
    assert not shedding.sheds(*SIZE)
    shedding.rejected(*SIZE, waited_s=0.1)
    return shedding


@pytest.mark.parametrize(
    ("change", "shed"),
    [
        ({}, True),
        ({"prompt": 900, "cap": 256, "limits": Limits(1.0, 1.0, 0.1)}, True),
        ({"prompt": 399}, False),
        ({"prompt": 900, "uncached": 99}, False),
        ({"cap": 127}, False),
        ({"limits": Limits(6.0, 1.0)}, False),
        ({"limits": Limits(5.0)}, False),
        ({"model": "another"}, False),
        ({"sequences": 2}, False),
        ({"tenant": "another"}, False),
        ({"priority": 1}, False),
        ({"priority": -1}, True),
        ({"patient": True}, False),
    ],
)
def test_only_a_request_that_needs_as_much_as_a_rejected_one_is_shed(shedding, change, shed):
    assert shedding.sheds(*size(**change)) is shed


def test_nothing_is_shed_while_nobody_is_held_or_once_the_rejection_is_old(cell, shedding):
    cell.holding = False
    assert not shedding.sheds(*SIZE)
    cell.holding, cell.now_s = True, REMEMBERED_S
    assert shedding.sheds(*SIZE)
    cell.now_s += 0.01
    assert not shedding.sheds(*SIZE)


def test_placing_as_large_a_request_ends_the_shedding(shedding):
    shedding.placed(*size(cap=16))
    assert shedding.sheds(*SIZE)
    shedding.placed(*size(cap=256))
    assert not shedding.sheds(*SIZE)


def test_a_request_that_waited_out_a_burst_or_was_patient_starts_no_shedding():
    shedding = LoadShedder(lambda: 0.0, lambda: True)
    shedding.rejected(*SIZE, waited_s=0.9)
    shedding.rejected(*size(patient=True), waited_s=0.1)
    assert not (shedding.sheds(*SIZE) or shedding.sheds(*size(patient=True)))  # noqa: PT018
