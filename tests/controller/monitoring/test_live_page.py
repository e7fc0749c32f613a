"""What the page is told, from a cell on a hand-turned clock."""

import pytest

from controller.monitoring.history import BIN_S, BINS, MOST_BATCHES, History
from controller.monitoring.live_page import TIMELINE_S, page_state
from controller.state.cell import CellState
from controller.state.requests import TrackedRequest
from tpmppo.files.scenario import load_scenario
from tpmppo.model.outcome import Limits, Outcome, Record, Timing
from tpmppo.protocol.internal import Heartbeat, Report
from tpmppo.protocol.schedule import Planned, Reason

SCENARIO = load_scenario("paper")


class Watched:
    def __init__(self):
        self.now_s = 100.0
        self.history = History(lambda: self.now_s)
        self.cell = CellState(SCENARIO, lambda: self.now_s, [self.history])
        self.beat()

    def beat(self, *reports):
        names = dict.fromkeys(["name", "instance", "url", "public_url", "engine", "model", "detail"], "n")
        hardware = {"latency": SCENARIO.latency, "memory": SCENARIO.memory}
        self.cell.heartbeat(Heartbeat(**names, **hardware, state="ready", reports=list(reports)))

    def dispatch(self, size):
        requests = [TrackedRequest("user", [8], 8, Limits(5), 5, self.now_s) for _ in range(size)]
        for request in requests:
            self.cell.submit(request)
        plan = Planned(node="n", uplink_share=1 / size, uplink_s=0.25, predicted_e2e_s=2)
        self.cell.announcement_accepted(*self.cell.commit(self.cell.close_slot(), [plan] * size))
        return requests

    def end(self, request, outcome, timing=None):
        self.beat(Report(request_id=request.id, record=Record(outcome, request.slot, 8, 8, 8, "n", timing)))

    def state(self, guarded=False):
        return page_state(self.cell, self.history, "deadline", guarded)

    def batches(self):
        return self.state()["nodes"][0]["batches"]


@pytest.fixture
def watched():
    return Watched()


def test_a_batch_grows_while_it_runs_then_shows_its_phases_then_leaves(watched):
    first, second = watched.dispatch(2)
    watched.now_s += 1
    watched.end(first, Outcome.GOOD, Timing(0.5, 0.25, 0, 0.5, 0.25, 0.5, 7))
    (batch,) = watched.batches()
    assert (batch["phases_s"], batch["missed"]) == ({"uplink": 0.25, "running": 0.75}, False)

    watched.now_s += 1
    watched.end(second, Outcome.LATE, Timing(0.5, 0.125, 0.375, 0.5, 1, 0.25, 7))
    assert watched.batches() == [
        {
            "age_s": 2,
            "size": 2,
            "outcomes": {"good": 1, "late": 1},
            "missed": True,
            "phases_s": {"uplink": 0.25, "batching": 0.25, "prefill": 0.5, "decode": 1, "downlink": 0.5},
        }
    ]
    watched.now_s += TIMELINE_S + 1
    assert watched.batches() == []


def test_a_batch_with_no_answer_ends_where_it_failed(watched):
    (request,) = watched.dispatch(1)
    watched.now_s += 1
    watched.end(request, Outcome.OOM)
    watched.now_s += 5
    assert watched.batches()[0]["phases_s"] == {"uplink": 0.25, "unanswered": 0.75}


def test_a_batch_whose_request_moved_does_not_run_for_ever(watched):
    watched.cell.retry(*watched.dispatch(1))
    watched.now_s += 5
    (batch,) = watched.batches()
    assert "running" not in batch["phases_s"]
    assert batch["missed"]


def test_recent_figures_cover_whole_bins_since_the_start(watched):
    for wait_s, request in zip((0.25, 0.75), watched.dispatch(2), strict=True):
        watched.end(request, Outcome.GOOD, Timing(wait_s, 0.25, 0, 0.5, 1, 0.125, 7))
    watched.history.ended(Record(Outcome.REJECTED, 0, 8, 8), Reason.NO_IDLE_NODE)
    assert watched.state()["recent"] == {"span_s": 0, "outcomes": {}, "reasons": {}, "latency_s": {}}

    watched.now_s += 2 * BIN_S
    state = watched.state()
    assert state["bins"] == [{}] * (BINS - 2) + [{"good": 2, "rejected": 1}, {}]
    assert state["recent"] == {
        "span_s": 2 * BIN_S,
        "outcomes": {"good": 2, "rejected": 1},
        "reasons": {"no_idle_node": 1},
        "latency_s": {"wait": 0.5, "uplink": 0.25, "batching": 0, "inference": 1.5, "downlink": 0.125},
    }


def test_a_guarded_cell_keeps_node_details_to_itself(watched):
    assert "detail" in watched.state()["nodes"][0]
    assert not watched.state(guarded=True)["nodes"][0].keys() & {"detail", "url"}


def test_memory_is_bounded(watched):
    for _ in range(MOST_BATCHES + 10):
        watched.end(*watched.dispatch(1), Outcome.GOOD)
        watched.now_s += 1
    assert len(watched.history.batches) == MOST_BATCHES
    assert len(watched.history._bins) <= BINS + 1
    assert watched.state()["bins"] == [{"good": BIN_S}] * BINS
