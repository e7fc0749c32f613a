import math
import re
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import pytest

from controller.api.routes import node_url_for
from controller.remote.leases import FORGET_AFTER_S
from controller.state.requests import MAX_WAITING, MAX_WAITING_PER_USER, TRANSITIONS, State
from tests.controller.core import ENGINE_FAILED, REFUSED, UNREACHED, Core, answer, report, running, status
from tpmppo import Outcome
from tpmppo.model.channel import Link
from tpmppo.model.outcome import Limits, Record, Timing
from tpmppo.model.queue import WINDOW
from tpmppo.protocol.internal import HEARTBEAT_S, LEASE_S, Report
from tpmppo.protocol.schedule import Planned
from tpmppo.service.errors import ApiError


@pytest.fixture
def core():
    core = Core()
    core.beat()
    return core


def test_a_node_is_busy_until_its_last_downlink_ends(core):
    request = core.ask()
    core.serve_slot()
    assert (core.answers[0].node, core.states()) == ("node-1", {"node-1": "busy"})
    core.beat(reports=[report(request.id)], downlink_busy_s=0.5)
    assert (core.ended_as, core.states()) == (["good"], {"node-1": "busy"})
    core.now_s += 0.5
    assert core.states() == {"node-1": "idle"}


def test_uplink_shares_follow_need(core):
    for input_tokens in (100, 300):
        core.ask(input_tokens, links={"node-1": Link(1e-4, 1e-5)})
    core.serve_slot()
    assert [answer.uplink_share for answer in core.answers] == pytest.approx([0.25, 0.75])
    assert [answer.uplink_s for answer in core.answers] == pytest.approx([0.04, 0.04])


@pytest.mark.parametrize(
    ("asked", "reason"),
    [
        ({"input_tokens": 30_000, "slo_s": 999.0}, "does_not_fit"),
        ({"links": {}}, "unreachable"),
        ({"links": {"node-1": Link(1.0, 1e-5)}}, "unreachable"),
        ({"slo_s": 0.01}, "deadline_cannot_be_met"),
    ],
)
def test_a_rejection_says_why(core, asked, reason):
    core.ask(**asked)
    core.serve_slot()
    assert [core.answers[0].reason] == core.ended_as == [reason]


def test_rejections_for_want_of_room(core):
    for _ in range(14):
        core.ask(512, 1024, slo_s=999.0)
    core.serve_slot()
    core.ask()
    core.serve_slot()
    core.beat(state="draining")
    core.ask()
    core.serve_slot()
    assert core.ended_as == ["no_capacity", "no_idle_node", "no_ready_node"]


def test_a_repeated_report_counts_once_also_after_a_restart(core):
    request = core.ask()
    core.serve_slot()
    restarted = Core()
    for controller in (core, core, restarted, restarted):
        controller.beat(reports=[report(request.id)])
    assert core.ended_as == restarted.ended_as == ["good"]


def test_a_silent_node_fails_its_requests_and_its_late_report_is_not_counted(core):
    request = core.ask()
    core.serve_slot()
    core.now_s += LEASE_S + 0.1
    core.leases.expire()
    assert core.states() == {"node-1": "down"}
    core.beat(reports=[report(request.id)])
    assert (core.ended_as, core.states()) == (["failed"], {"node-1": "idle"})


def test_a_request_that_a_node_neither_lists_nor_reports_is_written_off(core):
    core.ask()
    core.serve_slot()
    for _ in range(4):
        core.now_s += LEASE_S / 2
        core.beat()
    assert core.ended_as == ["failed"]


def test_a_node_long_gone_is_forgotten(core):
    for _ in range(2):
        core.now_s += FORGET_AFTER_S
        core.leases.expire()
    assert core.states() == {}


def test_a_restart_rejoins_clean_and_a_second_claimant_is_refused(core):
    core.ask()
    core.serve_slot()
    core.beat(instance="restarted")
    assert (core.ended_as, core.states()) == (["failed"], {"node-1": "idle"})
    for claimant in ({"instance": "other", "url": "http://elsewhere"}, {"instance": "node-1-first"}):
        with pytest.raises(ApiError, match="own --name"):
            core.beat(**claimant)


def test_a_batch_that_its_node_never_got_goes_to_another(core):
    core.beat("node-2")
    core.ask()
    [dispatch] = core.decide()
    core.cell.announcement_failed(dispatch, UNREACHED)
    core.serve_slot()
    assert [answer.node for answer in core.answers] == ["node-2"]
    assert "cannot reach it at http://node-1" in core.cell.node_infos()[0].detail


both_modes = pytest.mark.parametrize("scenario", ["paper", "trace-a100"])


def announcements(core, request, refusing):
    """Runs slots until the request has its answer. `refusing(node, number)` says which get a 409."""
    made = []
    while not answer(request):
        core.now_s += core.scenario.slot_s
        for dispatch in core.decide():
            made.append(dispatch.node.name)
            if refusing(dispatch.node.name, len(made)):
                core.cell.announcement_failed(dispatch, REFUSED)
            else:
                core.cell.announcement_accepted(dispatch)
    return made


@both_modes
def test_a_lone_node_that_refuses_one_announcement_is_tried_again(scenario):
    (core := Core(scenario)).beat()
    request = core.ask(slo_s=60)
    assert announcements(core, request, lambda node, number: number == 1) == ["node-1"] * 2
    assert (request.node.name, core.ended_as) == ("node-1", [])
    assert core.now_s <= 3 * core.scenario.slot_s + 2 * HEARTBEAT_S


@both_modes
def test_a_node_that_refuses_all_is_asked_ever_less_often_and_only_until_the_deadline(scenario):
    (core := Core(scenario)).beat()
    request = core.ask(slo_s=60)
    assert 10 < len(announcements(core, request, lambda node, number: True)) <= 3 + 60 / LEASE_S
    assert core.ended_as == ["node_lost"]
    assert 55 < core.now_s <= 60 + core.scenario.slot_s


@both_modes
def test_after_a_refused_announcement_another_node_goes_first(scenario):
    (core := Core(scenario)).beat()
    core.beat("node-2")
    made = announcements(core, core.ask(slo_s=60), lambda node, number: number == 1)
    assert sorted(made) == ["node-1", "node-2"]


@both_modes
def test_a_lone_node_that_restarts_under_an_announcement_is_tried_again(scenario):
    (core := Core(scenario)).beat()
    request = core.ask(slo_s=60)
    core.decide()
    core.beat(instance="restarted")
    assert announcements(core, request, lambda node, number: False) == ["node-1"]
    assert request.state is State.RUNNING


@both_modes
def test_the_sequences_of_a_request_go_to_one_node_and_each_counts_there(scenario):
    (core := Core(scenario)).beat()
    core.beat("node-2")
    requests = [core.ask(sequences=3, slo_s=60) for _ in range(2)]
    core.serve_slot()
    assert [answer.node for answer in core.answers] == ["node-1", "node-2"]
    assert core.answers[0].predicted_e2e_s > lone_e2e_s(scenario)
    if scenario == "trace-a100":
        assert [len(node.running) for node in core.cell.close_slot().snapshot.nodes] == [3, 3]
    core.beat(reports=[report(requests[0].id)])
    assert (core.ended_as, core.cell.open_requests) == (["good"], 1)


def lone_e2e_s(scenario):
    (core := Core(scenario)).beat()
    core.ask(slo_s=60)
    core.serve_slot()
    return core.answers[0].predicted_e2e_s


def test_sequences_that_would_be_late_together_are_rejected_together(core):
    core.ask(sequences=8, slo_s=2 * lone_e2e_s("paper"))
    core.serve_slot()
    assert (core.ended_as, core.states()) == (["no_capacity"], {"node-1": "idle"})


def test_sequences_wait_until_their_node_has_room_for_all():
    (core := Core("trace-a100")).beat()
    fifth = core.scenario.memory.capacity_tokens // 5 - 256
    roomy = replace(core.scenario.memory, context_tokens=2 * fifth)
    core.beat(memory=roomy)
    first, second = (core.ask(fifth, sequences=3, slo_s=600) for _ in range(2))
    for _ in range(2):
        core.serve_slot()
    assert (first.state, second.state) == (State.RUNNING, State.WAITING)
    core.beat(memory=roomy, reports=[report(first.id)])
    core.serve_slot()
    assert second.state is State.RUNNING


def test_each_sequence_takes_a_place_in_the_queue(core):
    for _ in range(MAX_WAITING_PER_USER // 256):
        core.ask(sequences=256)
    with pytest.raises(ApiError, match="already has"):
        core.ask()


def test_the_documented_state_diagram_is_the_table():
    page = (Path(__file__).parents[3] / "docs/architecture.md").read_text()
    drawn = set(re.findall(r"^ +([A-Z]+) --> ([A-Z]+)", page, re.MULTILINE))
    assert drawn == {(old.name, new.name) for old, allowed in TRANSITIONS.items() for new in allowed}


def test_a_user_who_leaves_is_cancelled_here_or_on_the_node(core):
    early, late = core.ask(), core.ask()
    core.cell.cancel(early)
    core.decide()
    core.cell.cancel(late)
    assert core.beat(active=[late.progress]).cancel == [late.id]
    core.beat(reports=[report(late.id, Outcome.CANCELLED)])
    assert (core.ended_as, core.cell.open_requests) == (["cancelled", "cancelled"], 0)


def test_a_user_with_a_ticket_is_still_served_by_a_node_that_was_silent_for_a_while(core):
    request = core.ask()
    core.serve_slot()
    core.now_s += LEASE_S + 0.1
    core.leases.expire()
    assert (core.beat(active=[request.progress]).cancel, core.states()) == ([], {"node-1": "busy"})


@both_modes
def test_a_request_goes_only_to_the_nodes_that_it_names(scenario):
    core = Core(scenario)
    for name in ("node-1", "node-2", "node-3"):
        core.beat(name)
    for _ in range(3):
        core.ask(slo_s=60, nodes=frozenset({"node-2"}))
    core.serve_slot()
    assert [each.node for each in core.answers] == ["node-2"] * 3


def test_a_moved_request_waits_for_a_busy_node_and_is_counted_once(core):
    request = core.ask(proxied=True)
    core.serve_slot()
    core.beat("node-2", downlink_busy_s=1.0)
    core.beat(reports=[report(request.id, Outcome.FAILED)])
    core.cell.retry(request, ENGINE_FAILED)
    core.serve_slot()
    assert request.state is State.WAITING
    core.now_s += 1.0
    core.serve_slot()
    core.cell.end_by_report(request, report(request.id))
    assert ([each.node for each in core.answers], core.ended_as) == (["node-1", "node-2"], ["good"])


@pytest.mark.parametrize(("users", "room"), [(1, MAX_WAITING_PER_USER), (100, MAX_WAITING)])
def test_the_queue_is_bounded(core, users, room):
    for number in range(room):
        core.ask(user=str(number % users))
    with pytest.raises(ApiError) as error:
        core.ask(user="0")
    assert (error.value.status, error.value.headers["Retry-After"]) == (429, "1")
    assert core.ended_as == ["overloaded"]


def test_under_continuous_batching_the_scheduler_sees_what_runs_with_the_margin():
    core = Core("trace-a100")
    inherited = running(9, 99, generated=5, remaining_s=3)
    core.beat(active=[inherited], margin=2.0, headroom_tokens=70, max_sequences=6)
    core.ask()
    core.serve_slot()
    core.now_s += 0.26
    [node] = core.cell.close_slot().snapshot.nodes
    assert (node.available, node.headroom_tokens, node.max_sequences) == (True, 70, 6)
    assert node.latency.step_s == 2 * core.scenario.latency.step_s
    assert [(r.input_tokens, r.generated_tokens) for r in node.running] == [(9, 23), (128, 0)]


@pytest.mark.parametrize(
    ("host", "published"),
    [
        ("localhost:8000", True),
        ("[::1]:8000", True),
        ("edge.example:8000", True),
        ("controller:8000", False),
        ("[", False),
    ],
)
def test_the_node_address_fits_how_the_controller_was_reached(core, host, published):
    node = status(core.scenario, public_url="http://edge.example:8101")
    assert node_url_for(host, node) == (node.public_url if published else node.url)


def test_a_node_with_no_profile_is_unready_under_continuous_batching(core):
    continuous = Core("trace-a100")
    continuous.beat(latency=core.scenario.latency)
    [node] = continuous.cell.node_infos()
    assert node.state == "unready"
    assert "--scenario" in node.detail


def test_an_upload_that_waits_for_the_band_uses_it_no_longer_than_one_that_does_not():
    core = Core("trace-a100")
    core.beat()
    dispatches = []
    for _ in range(2):
        core.ask(100, slo_s=60, links={"node-1": Link(1e-2, 1e-5)})
        dispatches += core.decide()
    assert [one.announcement.requests[0].uplink_s for one in dispatches] == pytest.approx([1, 2])
    assert [one.band_s for one in dispatches] == pytest.approx([1, 1])


def test_a_request_that_limits_only_its_tpot_is_not_held_for_ever():
    core = Core("trace-a100")
    core.ask(cap=3000, limits=Limits(tpot_s=0.05))
    for core.now_s, ended_as in ((0, []), (29, []), (31, ["no_capacity"])):
        core.beat(active=[running(9, 4000, generated=5, remaining_s=999)], max_sequences=1)
        core.serve_slot()
        assert core.ended_as == ended_as


def test_a_proxied_request_needs_no_announcement_and_one_that_never_arrives_marks_the_node():
    core = Core("trace-a100")
    core.beat()
    left, lost = (core.ask(proxied=True) for _ in range(2))
    assert (core.decide(), left.state, lost.state, lost.ticket) == ([], State.RUNNING, State.RUNNING, "")
    call = lost.node.api._calls[lost.id] = Mock()
    core.cell.cancel(left)
    for core.now_s in (1, 2.5, 2.75):
        core.beat()
    assert core.ended_as == ["cancelled"]
    core.cell.retry(lost, *call.throw.call_args.args)
    assert core.states() == {"node-1": "unready"}


def test_a_user_who_leaves_before_the_announcement_goes_out_is_cancelled_on_the_node(core):
    request, slot = core.ask(), core.cell.close_slot()
    [dispatch] = core.cell.commit(
        slot, [Planned(node="node-1", uplink_share=1, uplink_s=0, predicted_e2e_s=1)]
    )
    core.cell.cancel(request)
    dispatch.node.api.sent(request.progress)
    core.cell.announcement_accepted(dispatch)
    assert core.beat(active=[request.progress]).cancel == [request.id]


def test_a_node_that_cannot_read_an_announcement_gets_no_more_for_now(core):
    core.ask()
    core.cell.announcement_failed(*core.decide(), ApiError(422, "invalid_input", ""))
    assert core.states() == {"node-1": "unready"}


def test_no_text_of_a_user_goes_to_a_node(core):
    core.ask(user="half an emoji \ud83d")
    [dispatch] = core.decide()
    assert "emoji" not in dispatch.announcement.model_dump_json()


def full_cell(**options):
    core = Core("trace-a100", **options)
    core.fill = lambda: core.beat(active=[running(9, 4000, generated=5, remaining_s=9999)], max_sequences=1)
    core.fill()
    return core


@pytest.mark.parametrize(("max_wait_s", "ended_as"), [(math.inf, []), (100, ["no_capacity"])])
def test_a_patient_request_waits_for_as_long_as_the_operator_allows(max_wait_s, ended_as):
    core = full_cell(max_wait_s=max_wait_s)
    request = core.ask(limits=Limits(ttft_s=30), patient=True)
    for core.now_s, so_far in ((0, []), (99, []), (101, ended_as)):
        core.fill()
        core.serve_slot()
        assert core.ended_as == so_far
    core.beat()
    core.serve_slot()
    assert request.state is (State.ENDED if ended_as else State.RUNNING)


def test_a_decision_sees_a_bounded_part_of_a_deep_queue_and_the_rest_follows():
    core = full_cell()
    for _ in range(3000):
        core.ask(4, 4, limits=Limits(ttft_s=30), patient=True)
    core.serve_slot()
    newest = core.ask(4, 4, limits=Limits(ttft_s=30), patient=True)
    slot = core.cell.close_slot()
    assert (len(slot.requests), slot.requests[-1]) == (WINDOW + 1, newest)
    core.beat()
    assert (len(core.decide()[0].announcement.requests), core.cell.decision_due.is_set()) == (
        WINDOW + 1,
        True,
    )


def test_retry_after_is_the_forecast_time_for_the_queue_to_drain():
    core = Core("trace-a100")
    core.beat(max_sequences=1)
    timing = Timing(0, 0, 0, 0.1, 2, 0, 155)
    for _ in range(100):
        request = core.ask(8, 200, slo_s=60)
        core.serve_slot()
        record = Record(Outcome.GOOD, 0, 8, 200, 156, "node-1", timing)
        core.beat(max_sequences=1, reports=[Report(request_id=request.id, record=record)])
    for _ in range(10):
        core.ask()
    # Each takes the one slot for 156 steps of 12.8 ms.
    assert core.cell.rejection_error("no_capacity", "").headers["Retry-After"] == "20"


def test_a_rejection_asks_each_remote_node_once_to_check_its_speed():
    core = Core()
    assert not core.beat().check_speed
    core.ask(slo_s=0.001)
    core.serve_slot()
    assert [core.beat().check_speed for _ in range(2)] == [True, False]


@pytest.mark.parametrize(
    ("first_output_s", "ended_s", "missed"),
    [(0.21, 1.21, ()), (0.7, 1.7, ("ttft",)), (0.2, 3, ("deadline",))],
)
def test_the_way_to_a_node_and_back_counts_against_the_limits(core, first_output_s, ended_s, missed):
    request = core.ask(limits=Limits(2.0, 0.5), proxied=True, first_output_s=first_output_s)
    record = Record(Outcome.GOOD, 0, 128, 128, timing=Timing(0, 0, 0, 0.2, 1.0, 0, 127))
    request.add_transit(record, ended_s)
    assert (record.missed, record.outcome) == (missed, "late" if missed else "good")
    assert record.timing.e2e_s == pytest.approx(ended_s, abs=0.05)


def test_the_band_is_free_once_the_node_has_every_upload():
    core = Core("trace-a100")
    core.beat()
    request = core.ask(100, slo_s=60, links={"node-1": Link(1e-2, 1e-5)})
    core.serve_slot()
    assert core.cell.mode.view(request.node).uplink_backlog_s == pytest.approx(1)
    core.beat(active=[running(100, 128, generated=1, request_id=request.id)])
    assert core.cell.mode.view(request.node).uplink_backlog_s == 0
