"""What the page is told, from a cell on a hand-turned clock."""

import pytest

from controller.monitoring.history import BIN_S, BINS, MOST_BATCHES
from controller.monitoring.live_page import TIMELINE_S
from controller.state.batching import ContinuousMode
from tests.controller.monitoring.watched import Watched
from tpmppo.model.outcome import Outcome, Record, Timing
from tpmppo.protocol.schedule import Reason

TIMING = Timing(0, 0, 0, 0.5, 1, 0, 7)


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
    watched.history.ended(None, Record(Outcome.REJECTED, 0, 8, 8), Reason.NO_IDLE_NODE)
    assert not any(watched.state()["recent"].values())

    watched.now_s += 2 * BIN_S
    state = watched.state()
    assert state["bins"] == [{}] * (BINS - 2) + [{"good": 2, "rejected": 1}, {}]
    assert state["recent"] == {
        "span_s": 2 * BIN_S,
        "outcomes": {"good": 2, "rejected": 1},
        "reasons": {"no_idle_node": 1},
        "late": [],
        "prompt_tokens": 16,
        "cached_tokens": 0,
        "latency_s": {"wait": 0.5, "uplink": 0.25, "batching": 0, "inference": 1.5, "downlink": 0.125},
    }


def test_late_answers_are_split_by_their_limits_and_hits_are_of_the_answered(watched):
    *late, failed = watched.dispatch(4)
    for request, missed in zip(late, [("ttft",), ("ttft", "tpot"), ("ttft",)], strict=True):
        watched.end(request, Outcome.LATE, TIMING, missed=missed, cached_tokens=2)
    watched.end(failed, Outcome.FAILED, cached_tokens=2)
    watched.now_s += BIN_S
    recent = watched.state()["recent"]
    assert recent["late"] == [{"limits": ("ttft",), "count": 2}, {"limits": ("ttft", "tpot"), "count": 1}]
    assert (recent["cached_tokens"], recent["prompt_tokens"]) == (6, 24)


def test_under_continuous_batching_the_arrivals_of_a_second_share_a_bar():
    watched, requests = Watched("chat-h100"), []
    for _ in range(96):
        requests += watched.dispatch(1)
        watched.now_s += ContinuousMode.timeline_group_s / 64
        watched.beat()
    for request in requests[:70]:
        watched.end(request, Outcome.GOOD, TIMING)
    bars = [(bar["size"], bar["outcomes"], "running" in bar["phases_s"]) for bar in watched.batches()]
    assert bars == [(64, {"good": 64}, False), (32, {"good": 6}, True)]
    assert not any(bar["missed"] for bar in watched.batches())


def test_a_guarded_cell_keeps_node_details_to_itself(watched):
    assert "detail" in watched.state()["nodes"][0]
    assert not watched.state(guarded=True)["nodes"][0].keys() & {"detail", "url"}


@pytest.mark.parametrize("scenario", ["paper", "chat-h100"])
def test_memory_is_bounded(scenario):
    watched = Watched(scenario)
    for _ in range(MOST_BATCHES + 10):
        watched.end(*watched.dispatch(1), Outcome.GOOD)
        watched.now_s += 1
    assert len(watched.history.batches) == MOST_BATCHES
    assert len(watched.history._bins) <= BINS + 1
    assert watched.state()["bins"] == [{"good": BIN_S}] * BINS
