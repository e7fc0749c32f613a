import asyncio
import sys
import threading

import pytest

from controller.scheduling.runner import OVERRUNS_BEFORE_TAKEOVER, TAKEOVER_S, SchedulerRunner
from harness.cell import wait_until
from tests.controller.core import Core
from tpmppo import REJECT


class Scheduler:
    def __init__(self, decide):
        self.decide = decide


@pytest.fixture
def core():
    core = Core()
    core.beat()
    core.ask()
    return core


def decided(core, runner):
    [decision], cause = asyncio.run(runner.decide(core.cell.close_slot().snapshot))
    return decision.status, cause


@pytest.mark.parametrize(
    ("decide", "expected"),
    [
        (lambda snapshot: [REJECT], ("rejected", None)),
        (lambda snapshot: 1 / 0, ("assigned", "error")),
        (lambda snapshot: sys.exit(), ("assigned", "error")),
        (lambda snapshot: next(iter([])), ("assigned", "error")),
        (lambda snapshot: [7], ("assigned", "invalid_choice")),
        (lambda snapshot: setattr(snapshot.nodes[0], "available", False), ("assigned", "invalid_choice")),
    ],
)
def test_deadline_decides_a_slot_that_the_scheduler_fails(core, decide, expected):
    assert decided(core, SchedulerRunner(Scheduler(decide), core.scheduler, budget_s=60)) == expected


def test_deadline_takes_over_for_a_while_from_a_scheduler_that_keeps_overrunning(core):
    released = threading.Event()
    stuck = Scheduler(lambda snapshot: released.wait() and [REJECT])
    runner = SchedulerRunner(stuck, core.scheduler, budget_s=0.05, clock=lambda: core.now_s)
    for _ in range(OVERRUNS_BEFORE_TAKEOVER):
        assert decided(core, runner) == ("assigned", "overrun")
    released.set()
    assert decided(core, runner) == ("assigned", "takeover")

    def back_in_charge():
        core.now_s += TAKEOVER_S
        return decided(core, runner) == ("rejected", None)

    wait_until(back_in_charge)


def test_a_slot_that_even_the_fallback_fails_is_rejected(core):
    broken = Scheduler(lambda snapshot: 1 / 0)
    assert decided(core, SchedulerRunner(broken, broken, budget_s=60)) == ("rejected", "error")
