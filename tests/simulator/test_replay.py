import math

import pytest

from policy import load_scheduler
from tpmppo import load_scenario
from tpmppo.errors import InputError
from tpmppo.files.trace import TraceRow
from tpmppo.model.outcome import Limits
from tpmppo.simulator.episode import run_users
from tpmppo.simulator.replay import as_episode, trace_arrivals

A100 = load_scenario("trace-a100")


def test_tight_caps_round_the_output_up_and_allow_for_the_time_at_the_cap():
    rows = [TraceRow(n, 1000, output) for n, output in enumerate([1, 16, 17, 256])]
    requests = [arrival.request for arrival in trace_arrivals(rows, A100, caps="tight")]
    assert [request.max_output_tokens for request in requests] == [16, 16, 32, 256]
    alone_s = 1.279e-4 * 1000 + 1.28e-2 * 255 + 3.91e-7 * 255 * 1128
    assert requests[-1].spec.slo_s == pytest.approx(1 + 1.25 * alone_s)


def test_tight_deadlines_in_a_mixed_cell_go_by_its_first_node():
    mixed, rows = load_scenario("paper").model_copy(update={"node_mix": (A100,)}), [TraceRow(0, 100, 500)]
    assert (
        trace_arrivals(rows, mixed)[0].request.spec.slo_s == trace_arrivals(rows, A100)[0].request.spec.slo_s
    )


def test_fixed_caps_cut_a_longer_output_short():
    [(_, request)] = trace_arrivals([TraceRow(0, 100, 2000)], A100, caps="fixed")
    assert (request.max_output_tokens, request.output_tokens, request.spec.slo_s) == (1024, 1024, 12)


def test_open_caps_are_what_the_context_has_left_and_limit_only_the_first_token():
    [(_, request)] = trace_arrivals([TraceRow(0, 96, 2000)], A100, caps="open")
    assert (request.max_output_tokens, request.limits) == (4000, Limits(ttft_s=30))
    assert request.spec.open_cap
    lone_tpot_s = 1.28e-2 + 3.91e-7 * 97
    assert request.spec.slo_s == pytest.approx(30 + 4000 * 2 * lone_tpot_s)


def test_any_stated_limit_replaces_the_deadline_of_the_caps_and_a_rows_own_comes_first():
    rows = [TraceRow(0, 100, 20), TraceRow(1, 100, 20, ttft_s=0.5), TraceRow(2, 100, 20, slo_s=7)]
    arrivals = trace_arrivals(rows, A100, caps="fixed", limits=Limits(ttft_s=2, tpot_s=0.05))
    assert [a.request.limits for a in arrivals] == [(math.inf, 2, 0.05), (math.inf, 0.5, 0.05), (7, 2, 0.05)]
    assert arrivals[0].request.spec.slo_s == 2 + 1024 * 0.05


def test_speed_divides_the_times_and_a_rows_own_cap_and_deadline_stand():
    [(at_s, request)] = trace_arrivals([TraceRow(9, 100, 20, 77, 2.5)], A100, speed=3, caps="fixed")
    assert (at_s, request.max_output_tokens, request.spec.slo_s) == (3, 77, 2.5)


def test_rows_beyond_the_context_are_left_out_with_a_notice(caplog):
    assert len(trace_arrivals([TraceRow(0, 3072, 5), TraceRow(1, 3073, 5)], A100, caps="fixed")) == 1
    assert "1 of 2 rows" in caplog.text
    with pytest.raises(InputError, match="context_tokens"):
        trace_arrivals([TraceRow(0, 5000, 5)], A100)


@pytest.mark.parametrize("speed", [0, -1, math.nan, math.inf])
def test_a_senseless_speed_is_refused(speed):
    with pytest.raises(InputError, match="--speed"):
        trace_arrivals([TraceRow(0, 10, 5)], A100, speed)


@pytest.mark.parametrize("name", ["trace-a100", "a100-llama2-7b"])
def test_every_row_ends_once_under_either_batching(name):
    scenario = load_scenario(name)
    rows = [TraceRow(n / 4, 100 + n, 50) for n in range(41)]
    scenario, users = as_episode(scenario, trace_arrivals(rows, scenario))
    records = run_users(scenario, load_scheduler("deadline", scenario), users)
    assert sorted(record.input_tokens for record in records) == list(range(100, 141))


def test_on_a_mixed_cell_an_open_cap_suits_every_roomy_node_and_no_row_is_lost_with_fewer():
    def with_context(tokens):
        return A100.model_copy(update={"model": A100.model.model_copy(update={"context_tokens": tokens})})

    mixed = A100.model_copy(update={"node_mix": (with_context(8192), with_context(32_768))})
    rows = [TraceRow(0, 1000, 5), TraceRow(1, 10_000, 5)]
    for nodes in 1, 2:
        arrivals = trace_arrivals(rows, mixed.resized(nodes=nodes), caps="open")
        assert [request.max_output_tokens for _, request in arrivals] == [7192, 22_768]


def test_stated_limits_replace_those_of_a_recorded_row_only():
    rows = [TraceRow(0, 100, 5, ttft_s=30, recorded=recorded) for recorded in (True, False)]
    assert [request.limits.ttft_s for _, request in trace_arrivals(rows, A100, limits=Limits(ttft_s=1))] == [
        1,
        30,
    ]


@pytest.mark.parametrize(
    ("row", "flags", "patient"),
    [
        ({}, {}, True),
        ({}, {"caps": "tight"}, False),
        ({}, {"caps": "fixed", "on_miss": "wait"}, True),
        ({}, {"limits": Limits(30)}, False),
        ({}, {"on_miss": "reject"}, False),
        ({"ttft_s": 30}, {}, False),
        ({"slo_s": 5, "on_miss": "wait"}, {"on_miss": "reject"}, True),
        ({"ttft_s": 30, "recorded": True}, {}, True),
        ({"ttft_s": 30, "tpot_s": 1, "recorded": True}, {}, False),
        ({"ttft_s": 30, "recorded": True, "on_miss": "reject"}, {}, False),
        ({"ttft_s": 30, "recorded": True, "on_miss": "wait"}, {"limits": Limits(5)}, False),
        ({"ttft_s": 2, "recorded": True, "on_miss": "wait"}, {"limits": Limits(5)}, True),
        ({"ttft_s": 2, "recorded": True, "on_miss": "reject"}, {"on_miss": "wait"}, True),
    ],
)
def test_a_request_is_patient_if_it_asks_to_wait_or_has_no_limit(row, flags, patient):
    rows, flags = [TraceRow(0, 100, 5, **row)], {"caps": "open"} | flags
    assert trace_arrivals(rows, A100, **flags)[0].request.spec.patient is patient
    assert not trace_arrivals(rows, load_scenario("a100-llama2-7b"), **flags)[0].request.spec.patient


def test_a_rows_tenant_priority_and_model_reach_the_spec():
    [(_, request)] = trace_arrivals([TraceRow(0, 100, 5, tenant="a", priority=-2, model="m")], A100)
    assert (request.spec.tenant, request.spec.priority, request.spec.model) == ("a", -2, "m")


@pytest.mark.parametrize("name", ["tp-mppo", "round-robin"])
def test_a_row_goes_to_the_nodes_that_have_its_model_or_else_to_any(name):
    def nodes_by_model(nodes):
        mix = {"node_mix": ["a100-llama2-7b", "a100-llama3-8b"], "cell.nodes": nodes}
        cell, models = load_scenario("trace-a100", mix), ["Llama-2-7B", "Llama-3-8B", "other"]
        rows = [TraceRow(n // 6 * 60, 2000, 50, tenant=m, model=m) for n, m in enumerate(sorted(models * 6))]
        replay, users = as_episode(cell, trace_arrivals(rows, cell, caps="fixed"))
        records = run_users(replay, load_scheduler(name, cell), users)
        return [{record.node for record in records if record.tenant == model} for model in models]

    first, second, other = nodes_by_model(3)
    assert (first, second) == ({"node-1", "node-3"}, {"node-2"})
    assert None not in other
    assert nodes_by_model(1) == [{"node-1"}, {None}, {"node-1"}]  # So `size` finds that one is too few.


@pytest.mark.parametrize("name", ["paper", "edge-vision"])
def test_a_rows_upload_has_its_own_size_and_not_the_scenarios(name):
    def upload_s(upload_bytes):
        [(_, request)] = trace_arrivals([TraceRow(0, 100, 5, upload_bytes=upload_bytes)], load_scenario(name))
        return request.sent_at(0).links[0].uplink_s_per_token

    assert upload_s(4000) == pytest.approx(10 * upload_s(0))
