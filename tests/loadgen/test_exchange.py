import asyncio
import json
import math
from types import SimpleNamespace
from typing import NamedTuple

import aiohttp
import pytest

from loadgen import exchange
from loadgen.air import Air, TrueTransfer
from loadgen.directory import Directory, positions
from loadgen.exchange import Exchange
from loadgen.records import UserRecord
from tpmppo import load_scenario
from tpmppo.errors import InputError
from tpmppo.model.outcome import Limits
from tpmppo.model.spec import Spec
from tpmppo.service.client import HttpAnswer
from tpmppo.simulator.channels import FixedChannel
from tpmppo.simulator.users import SimulatedRequest, deadline_spec

PAPER = load_scenario("paper", {"slot_s": 0.01})
OWN_NAMES = ["node-1", "node-2", "node-3"]
DECIDED = {"request_id": "r1", "slot": 7, "wait_s": 0.0}
ASSIGNED = DECIDED | {"status": "assigned", "node": "node-2", "node_url": "http://node", "ticket": "t"}
ASSIGNED |= {"uplink_share": 1.0, "uplink_s": 0.0, "predicted_e2e_s": 1.0}
OUTPUT = {
    "request_id": "r1",
    "output": "",
    "input_tokens": 20,
    "output_tokens": 12,
    "finish_reason": "length",
}
OUTPUT |= {"engine": "emulated", "downlink_share": 1.0, "downlink_s": 0.0}
NODE = {"name": "node-2", "detail": "", "engine": "emulated", "model": "m", "batching": "static", "url": ""}
NODE |= {"in_flight": 0, "kv_reserved_tokens": 0, "kv_capacity_tokens": 1, "kv_use": 0.0}
GONE = aiohttp.ClientConnectionError("refused")
SILENCE = object()


class Held(NamedTuple):
    """An answer that comes after 0.3 s, in which the controller goes on listing its nodes."""

    then: object


def error(status, code):
    return HttpAnswer(status, json.dumps({"code": code, "detail": ""}))


def play(schedule=(ASSIGNED,), generate=OUTPUT, slo_s=60.0, state="idle", **fields):
    """The record and the bodies sent. The controller gives its answers in turn, and repeats the last."""
    answers, sent = list(schedule), []

    async def call(url, message=None, timeout_s=None):
        if url.endswith("/nodes"):
            return HttpAnswer(200, json.dumps([NODE | {"state": state}]))
        sent.append(message.model_dump())
        answer = generate if url.endswith("/generate") else answers.pop(0) if answers[1:] else answers[0]
        if answer is SILENCE:
            await asyncio.wait_for(asyncio.sleep(math.inf), timeout_s)
        if isinstance(answer, Held):
            for _ in range(30):
                await directory.refresh()
                await asyncio.sleep(0.01)
            answer = answer.then
        if isinstance(answer, Exception):
            raise answer
        return HttpAnswer(200, json.dumps(answer)) if isinstance(answer, dict) else answer

    async def run():
        await directory.refresh()
        await Exchange(client, client, directory, PAPER, 0).play(request, record)

    client = SimpleNamespace(call=call)
    directory = Directory(client, "http://controller")
    request = SimulatedRequest(
        0.0, deadline_spec(20, 16, slo_s), 12, (), [10.0, 11.0, 12.0], [20.0, 21.0, 22.0]
    )
    request = request._replace(**fields)
    record = UserRecord.of(request, "user-1", 0.0)
    asyncio.run(run())
    return record, sent


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    for name in ("_ASK_AGAIN_S", "_DECISION_TIMEOUT_S", "_LOOK_UP_S"):
        monkeypatch.setattr(exchange, name, 0.01)


def test_a_user_sends_its_channel_and_exact_lengths():
    record, (asked, generated) = play()
    assert asked["channels"] == {"node-2": {"uplink_snr_db": 11.0, "downlink_snr_db": 21.0}}
    assert (asked["input_tokens"], asked["max_output_tokens"]) == (20, 16)
    assert (len(generated["prompt"]), generated["output_tokens"], generated["ticket"]) == (20, 12, "t")
    assert (record.outcome, record.slot, record.node, record.output_tokens) == ("good", 7, "node-2", 12)


def test_streaming_limits_are_sent_and_judged_by_the_nodes_decoding_time():
    spec = Spec((20,), 16, Limits(ttft_s=50, tpot_s=0.1), 60.0)
    record, (asked, _) = play(generate=OUTPUT | {"decode_s": 2.2}, spec=spec)
    assert (asked["slo_s"], asked["tpot_s"], asked["session"]) == (None, 0.1, None)
    assert 0 < asked["ttft_s"] <= 50
    assert (record.outcome, record.missed, record.tpot_s) == ("late", ("tpot",), pytest.approx(0.2))


def test_a_prompt_with_blocks_names_its_session_and_repeats_them():
    (asked, first), (_, later) = (
        play(spec=deadline_spec(1100, 16, 60.0), blocks=(0, last))[1] for last in (1, 2)
    )
    assert asked["session"] == "user-1"
    assert first["prompt"][:512] == later["prompt"][:512]
    assert first["prompt"][512:1024] != later["prompt"][512:1024]


def test_radio_time_is_waited_out_and_can_make_an_answer_late():
    record, _ = play([ASSIGNED | {"uplink_s": 0.3}], OUTPUT | {"downlink_s": 0.3}, slo_s=0.5)
    assert record.outcome == "late"
    assert record.e2e_s >= 0.6


def test_a_user_asks_again_with_the_time_that_is_left():
    record, sent = play([GONE, error(503, "unready"), error(422, "unknown_node"), ASSIGNED])
    slos_s = [body["slo_s"] for body in sent[:-1]]
    assert record.outcome == "good"
    assert len(slos_s) == 4
    assert 60 >= slos_s[0] > slos_s[1] > slos_s[2] > slos_s[3]


@pytest.mark.parametrize(
    ("answer", "outcome", "reason"),
    [
        (DECIDED | {"status": "rejected", "reason": "no_idle_node"}, "rejected", "no_idle_node"),
        (error(429, "overloaded"), "rejected", "overloaded"),
        (error(422, "invalid_input"), "failed", "invalid_input"),
        ({"status": "something else"}, "failed", "invalid_message"),
        (GONE, "failed", "controller_unreachable"),
        (SILENCE, "failed", "controller_unreachable"),
    ],
)
def test_how_a_request_ends_at_the_controller(answer, outcome, reason):
    record, _ = play([answer], slo_s=0.5)
    assert (record.outcome, record.reason, record.node) == (outcome, reason, None)


@pytest.mark.parametrize(
    ("answer", "outcome", "reason"),
    [
        (error(507, "oom"), "oom", "oom"),
        (error(502, "engine_failed"), "failed", "engine_failed"),
        (error(410, "ticket_expired"), "cancelled", "ticket_expired"),
        (HttpAnswer(500, b"<html>"), "failed", "unexpected_answer"),
        (GONE, "failed", "node_unreachable"),
        (SILENCE, "failed", "node_silent"),
    ],
)
def test_how_a_request_ends_at_the_node(answer, outcome, reason):
    record, _ = play(generate=answer, slo_s=0.5, state="down")
    assert (record.outcome, record.reason, record.node) == (outcome, reason, "node-2")


def test_a_wrong_key_ends_the_run():
    with pytest.raises(InputError, match="--api-key"):
        play([error(401, "unauthorized")])


@pytest.mark.parametrize(
    ("names", "places"),
    [
        (["node-3", "node-1"], [2, 0]),
        (["shed", "node-1", "attic"], [2, 0, 1]),
        (["node-1", "node-2", "node-3", "extra"], [0, 1, 2, 0]),
    ],
)
def test_any_name_gets_a_place_and_the_scenarios_keep_theirs(names, places):
    assert positions(names, OWN_NAMES) == dict(zip(names, places, strict=True))


def test_a_request_with_no_limit_states_none_but_its_tenant_and_priority():
    spec = Spec((20,), 16, Limits(ttft_s=30), 60.0, patient=True, priority=-1, tenant="a")
    record, (asked, _) = play(spec=spec, states_limits=False)
    assert [asked[name] for name in ("slo_s", "ttft_s", "tpot_s", "on_miss")] == [None] * 4
    assert (asked["tenant"], asked["priority"], record.tenant, record.ttft_limit_s) == ("a", -1, "a", 30)


def test_a_request_waits_past_its_deadline_while_the_controller_is_alive(monkeypatch):
    monkeypatch.setattr(exchange, "_DECISION_TIMEOUT_S", 0.15)
    assert play([Held(ASSIGNED)], slo_s=0.05)[0].outcome == "late"


def test_an_overdue_patient_request_asks_again_after_the_controller_restarts(monkeypatch):
    monkeypatch.setattr(exchange, "_DECISION_TIMEOUT_S", 0.15)
    spec = deadline_spec(20, 16, 0.2)._replace(patient=True)
    record, (_, again, _) = play([Held(GONE), ASSIGNED], spec=spec, on_miss="wait")
    assert (record.outcome, again["on_miss"], again["slo_s"]) == ("late", "wait", 0.001)


def channel_at(snr_db):
    """At 0 dB the whole band carries 1 Mbit/s."""
    return FixedChannel(PAPER.radio.model_copy(update={"uplink_band_hz": 1e6}), [snr_db] * 3, [30.0] * 3)


def test_a_user_reports_only_the_estimate_and_waits_out_the_true_channel():
    spec = deadline_spec(20, 16, 60)._replace(upload_bytes=25_000)
    told = ASSIGNED | {"uplink_s": 0.01}
    record, (asked, _) = play([told], spec=spec, channel=channel_at(0.0), noise_db=[[6.0] * 3] * 2)
    assert (asked["upload_bytes"], asked["channels"]["node-2"]["uplink_snr_db"]) == (25_000, 6.0)
    assert (record.estimated_snr_db, record.true_snr_db, record.upload_bytes) == (6.0, 0.0, 25_000)
    assert record.e2e_s >= record.uplink_s >= 0.2


def test_a_node_in_an_outage_is_out_of_reach_and_an_endless_upload_fails(monkeypatch):
    monkeypatch.setattr(exchange, "_ANSWER_TIMEOUT_S", 0.01)
    record, (asked,) = play(slo_s=0.1, channel=channel_at(-math.inf), noise_db=[[0.0] * 3] * 2)
    assert (asked["channels"], record.outcome, record.reason) == ({}, "failed", "outage")


@pytest.mark.parametrize(("queued", "last_end_s"), [(False, 1.0), (True, 4.0)])
def test_a_freed_share_goes_to_the_others_and_a_later_group_may_queue(queued, last_end_s):
    async def ends_s():
        air, channel = Air(lambda: 0.0, queued=queued), channel_at(0.0)
        transfers = [TrueTransfer(channel, 0, *each) for each in ((1e6, 0.5), (2e6, 0.5), (1e6, 1.0))]
        return await asyncio.gather(*(air.end_s("node-1", each, downlink=False) for each in transfers))

    assert asyncio.run(ends_s()) == pytest.approx([2.0, 3.0, last_end_s])


@pytest.mark.parametrize("at_the_node", [False, True])
def test_a_record_says_that_the_fallback_decided(at_the_node):
    assert not play()[0].fallback
    assert play([ASSIGNED | {"fallback": not at_the_node}], OUTPUT | {"fallback": at_the_node})[0].fallback
