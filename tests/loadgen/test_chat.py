import asyncio
import json
from contextlib import aclosing

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from loadgen.chat import ChatClient
from loadgen.records import UserRecord
from loadgen.requests import Turn
from loadgen.stream import AnswerStream
from tpmppo.errors import InputError
from tpmppo.model.outcome import Limits
from tpmppo.service.client import HttpClient


def event(**fields):
    return f"data: {json.dumps(fields)}\r\n\r\n".encode()


ROLE = event(choices=[{"delta": {"role": "assistant", "content": ""}}])
TOKEN = event(choices=[{"delta": {"content": "error"}}], usage=None)
COUNTS = {"prompt_tokens": 30, "completion_tokens": 5, "prompt_tokens_details": {"cached_tokens": 16}}
USAGE, DONE = event(choices=[], usage=COUNTS), b"data: [DONE]\n\n"
ANSWER = ROLE + TOKEN + TOKEN + USAGE + DONE
TURN = Turn("chat-1", ({"role": "user", "content": "Hi"},), 24, None, 5, Limits(ttft_s=60, tpot_s=30))


def served(use, status=200, body=ANSWER, models=b'{"data": [{"id": "first"}]}', delay_s=0, **options):
    """The headers and bodies of the chats that `use(client)` sent to a server with one fixed answer."""
    sent = []

    async def answer(request):
        if request.path == "/v1/models":
            return web.Response(body=models)
        sent.append((request.headers, await request.json()))
        await asyncio.sleep(delay_s)
        return web.Response(status=status, body=body)

    async def run():
        app = web.Application()
        app.router.add_route("*", "/v1/{route:models|chat/completions}", answer)
        async with TestServer(app) as server, aclosing(HttpClient()) as client:
            await use(
                ChatClient(client, str(server.make_url("/v1")), None, **{"exact_lengths": False} | options)
            )

    asyncio.run(run())
    return sent


def play(turn=TURN, **answer):
    record = UserRecord.of(turn, "user-1", 0.0)
    [sent] = served(lambda client: client.play(turn, record), **answer)
    return record, *sent


@pytest.mark.parametrize("piece", [1, 7, 1000])
def test_a_stream_is_timed_from_its_first_token_to_its_last_however_it_is_cut(piece):
    stream = AnswerStream()
    for now_s, data in enumerate([ROLE, b": comment\n\n", TOKEN, TOKEN, TOKEN, USAGE, DONE]):
        for start in range(0, len(data), piece):
            stream.feed(data[start : start + piece], now_s)
    assert (stream.first_token_s, stream.last_token_s, stream.ended, stream.error) == (2, 4, True, None)
    assert (stream.input_tokens, stream.output_tokens, stream.cached_tokens) == (30, 5, 16)


def test_a_turn_with_no_limit_states_none_outwaits_the_timeout_and_is_judged_by_the_yardstick(monkeypatch):
    monkeypatch.setattr("loadgen.chat._ANSWER_TIMEOUT_S", 0.2)
    patient = TURN._replace(limits=Limits())
    record, headers, _ = play(patient, delay_s=0.3)
    assert [name for name in headers if name.startswith(("x-slo", "x-tenant", "x-priority"))] == []
    assert (record.outcome, record.ttft_limit_s) == ("good", 30)
    assert play(patient._replace(on_miss="reject"), delay_s=0.3)[0].reason == "server_silent"


def test_a_turn_states_its_tenant_its_priority_and_its_patience():
    record, headers, _ = play(TURN._replace(on_miss="wait", tenant="Zoë", priority=-2))
    assert [headers[name] for name in ("x-slo-on-miss", "x-tenant", "x-priority")] == ["wait", "Zoë", "-2"]
    assert record.tenant == "Zoë"


def test_a_turn_states_its_limits_and_session_and_takes_the_servers_counts():
    record, headers, body = play()
    assert (headers["x-slo-ttft-ms"], headers["x-slo-tpot-ms"]) == ("60000", "30000")
    assert (headers["x-session-id"], headers.get("x-slo-s")) == ("chat-1", None)
    assert body.keys() == {"model", "messages", "stream", "stream_options"}
    assert (record.outcome, record.input_tokens, record.output_tokens) == ("good", 30, 5)
    assert record.cached_tokens == 16


def test_without_usage_each_event_is_a_token():
    record, _, _ = play(body=ROLE + TOKEN * 3 + DONE)
    assert (record.input_tokens, record.output_tokens, record.cached_tokens) == (24, 3, None)


@pytest.mark.parametrize(("tokens", "least"), [(5, 4), (1, None)])
def test_an_exact_length_needs_no_cap(tokens, least):
    _, _, body = play(TURN._replace(output_tokens=tokens), exact_lengths=True)
    assert (body.get("min_tokens"), body.get("max_tokens"), body["logit_bias"]) == (least, None, {"0": 100})


@pytest.mark.parametrize(
    ("status", "body", "outcome", "reason"),
    [
        (429, b'{"error": {"code": "no_capacity"}}', "rejected", "no_capacity"),
        (408, b"", "rejected", "http_408"),
        (400, b'{"error": {"code": 400}}', "failed", "http_400"),
        (502, b"<html>", "failed", "http_502"),
        (200, TOKEN + event(error={"code": "node_lost"}) + DONE, "failed", "node_lost"),
        (200, TOKEN + TOKEN, "failed", "broken_stream"),
        (200, DONE, "failed", "broken_stream"),
        (200, b"data: [1]\n\n", "failed", "invalid_message"),
    ],
)
def test_how_a_turn_ends(status, body, outcome, reason):
    record, _, _ = play(status=status, body=body)
    assert (record.outcome, record.reason) == (outcome, reason)


@pytest.mark.parametrize("status", [200, 429])
def test_the_first_listed_model_is_tried_and_may_be_busy(status):
    [(_, body)] = served(ChatClient.connect, status)
    assert body["model"] == "first"


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ({"status": 401}, "--api-key"),
        ({"status": 404, "body": b'{"error": {"message": "No such model"}}'}, "No such model.*--model"),
        ({"body": b"<html>"}, "streams no chat"),
        ({"models": b"<html>"}, "lists no model"),
    ],
)
def test_a_wrong_server_fails_before_the_run(answer, message):
    with pytest.raises(InputError, match=message):
        served(ChatClient.connect, **answer)
