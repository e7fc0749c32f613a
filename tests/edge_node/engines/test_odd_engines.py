"""Over real sockets: refusals, every form of server-sent events, absurd values, and TLS."""

import asyncio
import json
import math
import ssl
import subprocess
import time
from email.utils import formatdate

import pytest

from controller.api.openai.schemas import ModelCard
from edge_node.engines import health
from edge_node.engines.base import EngineError
from edge_node.engines.remote import connection
from edge_node.engines.remote.answers import LONG_ANSWER_BYTES, error_for, model_cards
from edge_node.engines.remote.engine import RemoteEngine
from edge_node.engines.vllm.metrics import read_metrics
from harness.cell import Cell, wait_until
from tests.controller.api.openai.test_proxy import background_loop
from tests.edge_node import fake_vllm
from tests.edge_node.engines.test_vllm import attached, is_ready, stream
from tests.edge_node.fake_vllm import WORDS, FakeVllm, metrics_page
from tests.edge_node.nodes import admission, announce, beat, complete, generate, read, real_time, until
from tests.live.users import SCENARIO

ABSURD = [-5, 1e30, 10**400, math.inf, math.nan, "many", True, [1], {"a": 1}]


@pytest.fixture(autouse=True)
def quick_watch(monkeypatch):
    monkeypatch.setattr(health, "WATCH_S", 0.05)


@pytest.mark.parametrize("status", [429, 503])
@real_time
async def test_a_refusal_keeps_its_status_and_header_and_spares_the_other_requests(tmp_path, status):
    async with attached(fake := FakeVllm(tmp_path)) as node:
        fake.limit, fake.refusal = 2, (status, "7")
        fake.stepping.clear()
        running = asyncio.gather(stream(node), stream(node))
        await until(lambda: fake.running == 2)
        _, error = await stream(node)
        assert (error.status, error.code, error.headers) == (status, "engine_busy", {"Retry-After": "7"})
        assert (beat(node).state, beat(node).max_sequences) == ("ready", 2)
        fake.stepping.set()
        assert [(len(chunks), error) for chunks, error in await running] == [(5, None)] * 2


@pytest.mark.parametrize(
    ("header", "wait_s"),
    [("7", 7), ("0.2", 1), ("", 0), ("-3", 0), ("soon", 0), ("nan", 0), ("1e999", 0), ("9" * 30, 86_400)],
)
def test_any_retry_after_is_read(header, wait_s):
    assert error_for(429, "", "", header).retry_after_s == wait_s


def test_retry_after_may_be_a_date():
    assert 50 < error_for(503, "", "", formatdate(time.time() + 60, usegmt=True)).retry_after_s <= 60


def on_many_lines(event):
    data = event.removeprefix(b"data: ").strip()
    lines = [data] if data == b"[DONE]" else json.dumps(json.loads(data), indent=1).encode().split(b"\n")
    return b"".join(b"data: %s\n" % line for line in lines) + b"\n"


FRAMINGS = {
    "CRLF": lambda event: event.replace(b"\n", b"\r\n"),
    "CR": lambda event: event.replace(b"\n", b"\r"),
    "no space": lambda event: event.replace(b"data: ", b"data:", 1),
    "other fields": lambda event: b"id: 1\n: why\n" + event[:-1] + b"retry: 5\n\n\n: after\n\n",
    "many lines": on_many_lines,
}


@pytest.mark.parametrize("split_bytes", [False, True])
@pytest.mark.parametrize("framing", FRAMINGS)
@real_time
async def test_every_form_of_event_is_read(tmp_path, framing, split_bytes):
    async with attached(fake := FakeVllm(tmp_path)) as node:
        marks = ["\ufeff".encode()]
        fake.split_bytes = split_bytes
        fake.reframe = lambda event: (marks.pop() if marks else b"") + FRAMINGS[framing](event)
        written, error = await complete(
            node, admission(10, 5), "completions", {"stream": True, "prompt": "x"}
        )
        events = (
            "\n".join(line[5:] for line in event.split("\n") if line.startswith("data:")).strip()
            for event in b"".join(written).decode().split("\n\n")
        )
        *tokens, last = filter(None, events)
        assert ([json.loads(t)["choices"][0]["text"] for t in tokens], last, error) == (WORDS, "[DONE]", None)
        assert node.reports[0].usage.output_tokens == 5


@pytest.mark.parametrize("streamed", [False, True])
@real_time
async def test_an_absurd_usage_fails_only_its_request(tmp_path, streamed):
    usages = [{name: value} for value in ABSURD for name in ("completion_tokens", "prompt_tokens")]
    usages += [{"prompt_tokens_details": {"cached_tokens": value}} for value in ABSURD]
    async with attached(fake := FakeVllm(tmp_path)) as node:
        body = {"stream": streamed, "prompt": "x"}
        for fake.usage in usages:
            _, error = await complete(node, admission(10, 1), "completions", body)
            assert (error.status, "absurd" in error.detail) == (502, True)
            fake.usage = {}
            await until(lambda: is_ready(node))
        fake.usage = {"completion_tokens": 10**9}
        await complete(node, admission(10, 1), "completions", body)
        assert node.reports[-1].record.output_tokens == beat(node).memory.context_tokens


@real_time
async def test_an_answer_of_another_shape_fails_only_its_request(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "MAX_ANSWER_BYTES", 200_000)
    usage = {"usage": {"completion_tokens": 1}}
    answers = ["[]", "null", "<html>", "[" * 100_000, " " * 300_000, {"error": "Oh"}, {"usage": 1}, usage]
    answers += [usage | {"choices": choices} for choices in (None, [], [1], [{"text": 1}])]
    async with attached(fake := FakeVllm(tmp_path)) as node:
        for fake.whole in answers:
            assert (await generate(node, *announce(node, "continuous", admission(10, 1)))).status == 502
            fake.whole = None
            await until(lambda: is_ready(node))


@pytest.mark.parametrize("value", [*ABSURD, None, "\ud800", json.loads("[" * 300 + "]" * 300)], ids=type)
def test_a_models_card_keeps_nothing_absurd(value):
    fields = dict.fromkeys(
        ["object", "created", "owned_by", "root", "parent", "max_model_len", "more"], value
    )
    cards = model_cards(json.dumps({"data": [{"id": "m"} | fields, {"id": value}]}))
    assert set(cards) - {"many"} == {"m"}
    assert cards["m"].get("max_model_len") is None
    usual = {"created": 0, "owned_by": "vllm"}
    assert ModelCard.model_validate(usual | cards["m"] | {"max_model_len": 9}).model_dump_json()


@pytest.mark.parametrize("value", ["NaN", "+Inf", "-1", "1e300", "x"])
@pytest.mark.parametrize(
    "name", ["kv_cache_usage_perc", "generation_tokens_total", "admission_rejections_total"]
)
def test_an_absurd_metric_is_an_error_of_the_engine(name, value):
    with pytest.raises(EngineError, match="/metrics"):
        read_metrics(metrics_page({"kv_cache_usage_perc": 0, name: value}, blocks=9))


@pytest.mark.parametrize(("blocks", "block_tokens"), [(0, 16), (-9, 16), (10**30, 16), (9, 0), (9, -16)])
def test_an_absurd_cache_is_an_error_of_the_engine(blocks, block_tokens):
    with pytest.raises(EngineError, match="/metrics"):
        read_metrics(metrics_page({"kv_cache_usage_perc": 0}, blocks=blocks, block_tokens=block_tokens))


@real_time
async def test_an_absurd_count_of_tokens_is_an_error_of_the_engine(tmp_path, monkeypatch):
    async with attached(FakeVllm(tmp_path)) as node:
        for value in ABSURD:
            monkeypatch.setattr("tests.edge_node.fake_vllm._words", lambda _, value=value: value)
            with pytest.raises(EngineError, match="absurd"):
                await node.engine.count_tokens(read("completions", {"prompt": "x"}))


@real_time
async def test_https_to_a_server_without_tls_says_so():
    async def refuse(reader, writer):
        await reader.read(1)
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(refuse, "127.0.0.1", 0) as server:
        engine = RemoteEngine(f"https://127.0.0.1:{server.sockets[0].getsockname()[1]}", None)
        with pytest.raises(EngineError, match="use http://"):
            await engine.connect()
        await engine.aclose()


def test_serve_ends_a_stalled_request_at_the_timeout_that_its_flag_sets(tmp_path):
    (profile := tmp_path / "profile.toml").write_text(SCENARIO.format(batching="continuous"))
    with background_loop() as run, Cell(tmp_path) as cell:
        fake = run(FakeVllm(tmp_path).start())
        cell.start_serve([fake.url], "--profile", profile, "--silence-timeout-s", 1)
        answer = cell.client.post(f"{cell.url}/v1/completions", json={"prompt": "stuck"})
        cell.controller.kill()
        run(fake.kill())
    assert (answer.status_code, answer.json()["error"]["code"]) == (504, "engine_silent")


def test_a_private_ca_is_named_and_the_fix_works(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "ca.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=engine -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    (profile := tmp_path / "profile.toml").write_text(SCENARIO.format(batching="continuous"))
    fake = FakeVllm(tmp_path)
    fake.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    fake.tls.load_cert_chain(certificate, key)
    with background_loop() as run, Cell(tmp_path) as cell:
        run(fake.start())
        cell.start_controller()
        flags = "--engine", "vllm", "--engine-url", f"https://127.0.0.1:{fake.port}", "--profile", profile
        cell.start_node("trusting", *flags, environment={"SSL_CERT_FILE": str(certificate)})
        cell.start_node("other", *flags)
        wait_until(lambda: "TLS certificate" in cell.node_infos().get("other", {}).get("detail", ""))
        assert (
            "self-signed certificate. For a private CA, set SSL_CERT_FILE"
            in cell.node_infos()["other"]["detail"]
        )
        wait_until(lambda: cell.states().get("trusting") == "idle")
        for node in cell.nodes.values():
            node.kill()
        run(fake.kill())


@real_time
async def test_a_long_answer_is_passed_on_unparsed_but_for_its_usage(tmp_path, monkeypatch):
    logprobs = [{"usage": -0.5, ' "usage": {': -1.5}] * (LONG_ANSWER_BYTES // 20)
    whole = {"choices": [{"logprobs": logprobs}], "usage": {"prompt_tokens": 3, "completion_tokens": 2}}

    async def answer(body, writer):
        fake_vllm.respond(writer, 200, whole)

    async with attached(fake := FakeVllm(tmp_path)) as node:
        monkeypatch.setattr(fake, "_answer", answer)
        body = read("completions", {"prompt": "Hi"})
        body.trace = {"x-request-id": "long"}
        report = await node.run(admission(3, 2), body, None)
    assert (report.usage.total_tokens, report.unsent) == (5, json.dumps(whole).encode())
