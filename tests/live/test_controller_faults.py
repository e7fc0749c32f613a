import signal

import pytest

from harness.cell import wait_until
from tests.live.users import MEDIUM, SOON_S

pytestmark = pytest.mark.live

FAULTY = """
import time

class Throws:
    def decide(self, snapshot):
        raise KeyError("oops")

class Invalid:
    def decide(self, snapshot):
        return [99] * len(snapshot.requests)

class Spins:
    def decide(self, snapshot):
        while True:
            time.monotonic()
"""


def test_a_batch_outlives_its_controller_and_the_next_one_counts_it(cell):
    asking = cell.start().later(cell.ask, MEDIUM)
    cell.working_node()
    cell.controller.kill()
    assert asking.result().is_success
    cell.controller.restart()
    cell.wait_for_state("node-1", "idle")
    assert cell.ask().is_success
    cell.settle(good=2)


def test_the_controller_drains_on_sigterm(cell):
    with cell.start().stream(2 * MEDIUM) as answer:
        lines = answer.iter_lines()
        next(lines)
        cell.controller.signal(signal.SIGTERM)
        wait_until(lambda: cell.controller.get("/readyz").status_code == 503, SOON_S)
        refused = cell.schedule()
        assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
        assert [line for line in lines if line][-1] == "data: [DONE]"
    assert cell.controller.exit_status() == 0


@pytest.mark.parametrize(
    ("name", "cause"), [("Throws", "error"), ("Invalid", "invalid_choice"), ("Spins", "takeover")]
)
def test_deadline_stands_in_for_a_faulty_scheduler(cell, tmp_path, name, cause):
    (tmp_path / "faulty.py").write_text(FAULTY)
    cell.start(controller_flags=["--scheduler", f"{tmp_path}/faulty.py:{name}"])
    for _ in range(4):
        cell.wait_for_state("node-1", "idle")
        assert cell.ask().is_success
    assert cell.controller.metrics()("tpmppo_scheduler_fallbacks_total", cause=cause) >= 1
    cell.settle(good=4)
    cell.controller.signal(signal.SIGTERM)
    assert cell.controller.exit_status() == 0
