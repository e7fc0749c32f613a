from types import SimpleNamespace

import pytest

from controller.remote.mirror import Mirror
from tests.controller.core import report, running, status
from tpmppo import load_scenario
from tpmppo.model.latency import LatencyProfile
from tpmppo.protocol.internal import LEASE_S, Heartbeat, NodeWork

# A prompt takes 0.25 s, and a step 1/64 s.
PROFILE = LatencyProfile(prefill_s_per_token=1 / 1024, step_s=1 / 64)


@pytest.fixture
def clock():
    return SimpleNamespace(now_s=0.0)


@pytest.fixture
def mirror(clock):
    hear(mirror := Mirror(lambda: clock.now_s), running(256, 999, 10))
    return mirror


def hear(mirror, *active, reports=()):
    work = NodeWork({each.id: each for each in active})
    return mirror.heard(
        Heartbeat(status=status(load_scenario("paper"), latency=PROFILE), work=work, reports=list(reports))
    )


def generated(mirror):
    return [row.generated_tokens for progress in mirror.work().active.values() for row in progress.views()]


@pytest.mark.parametrize(
    ("first_tokens_at_s", "tokens"),
    [
        ([], [10 + 48]),
        ([None], [10 + 32, 0]),
        ([0.25], [10 + 32, 1 + 32]),
        ([0.125], [10 + 40, 1 + 40]),
        ([0.25, 0.5], [10 + 16, 1 + 16, 1 + 16]),
        ([0.5, None], [10 + 16, 1 + 16, 0]),
    ],
)
def test_a_prefill_since_the_heartbeat_stalls_the_others_even_once_it_is_over(
    clock, mirror, first_tokens_at_s, tokens
):
    for number in range(len(first_tokens_at_s)):
        mirror.sent(fresh(f"new-{number}"))
    for number, at_s in enumerate(first_tokens_at_s):
        if at_s:
            clock.now_s = at_s
            mirror.answering(f"new-{number}")
    clock.now_s = 0.75
    assert generated(mirror) == tokens


def fresh(request_id):
    progress = running(256, 999, 0, request_id=request_id)
    progress.started_s = float("inf")
    return progress


def test_a_heartbeat_that_is_older_than_a_first_token_or_an_end_does_not_undo_it(mirror):
    for request_id in ("begun", "ended"):
        mirror.sent(fresh(request_id))
    mirror.answering("begun")
    mirror.release("ended", answered=True)
    assert hear(mirror, fresh("begun"), fresh("ended")) == ["ended"]
    assert (list(mirror.work().active), generated(mirror)) == (["begun"], [1])


def test_only_a_request_that_is_neither_listed_nor_answering_goes_missing(clock, mirror):
    for request_id in ("listed", "answering", "lost"):
        mirror.sent(fresh(request_id))
    mirror.answering("answering")
    for clock.now_s, missing in ((LEASE_S + 0.1, []), (LEASE_S + 0.2, ["lost"])):
        hear(mirror, fresh("listed"))
        assert mirror.missing() == missing


def test_a_stream_that_stalls_after_its_node_has_ended_it_goes_missing(clock, mirror):
    mirror.sent(fresh("stalled"))
    mirror.answering("stalled")
    hear(mirror, reports=[report("stalled")])
    for clock.now_s in (LEASE_S + 0.1, LEASE_S + 0.2):
        hear(mirror)
    assert mirror.missing() == ["stalled"]


def test_a_cancelled_request_is_work_until_the_node_has_dropped_it(mirror):
    mirror.sent(fresh("left"))
    mirror.release("left")
    assert (hear(mirror, fresh("left")), list(mirror.work().active)) == (["left"], ["left"])
    assert (hear(mirror), mirror.work().active) == ([], {})
