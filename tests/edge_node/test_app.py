"""The node's routes over real sockets, and its command."""

import asyncio
import json
import signal
import socket
from base64 import b64encode
from contextlib import asynccontextmanager

import httpx
import pytest
import uvicorn
from typer.testing import CliRunner

from edge_node.app import node_app
from edge_node.engines.emulated.engine import EmulatedEngine
from harness.cell import Cell, Metrics
from testbed.cli import app
from tests.edge_node.nodes import admission, outcomes, real_time, until, watched
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.internal import REQUEST_HEADER, Announcement, Report
from tpmppo.service import streaming
from tpmppo.service.app import WebSettings
from tpmppo.service.gate import bearer
from tpmppo.service.server import listen

SECRET, ENDLESS = "the-secret", 1_000_000
QUICK = LatencyProfile(step_s=2e-4)


@asynccontextmanager
async def served():
    engine = EmulatedEngine("model", QUICK, KvMemory(2 * ENDLESS, 8, 2 * ENDLESS, 16))
    client = httpx.AsyncClient(headers=bearer(SECRET), timeout=60, trust_env=False)
    async with watched(engine, QUICK, grace_s=60) as node, client:
        with listen("127.0.0.1", 0) as listener:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
            client.base_url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            server = uvicorn.Server(
                uvicorn.Config(node_app(node, SECRET, WebSettings()), log_config=None, lifespan="off")
            )
            serving = asyncio.create_task(server.serve([listener]))
            await until(lambda: server.started and node.health.state == "ready")
            try:
                yield node, client
            finally:
                await client.aclose()
                server.should_exit = True
                await serving


def streamed(node, cap, **changes):
    announcement = Announcement(instance=node.instance, batching="continuous", requests=[admission(10, cap)])
    headers = {REQUEST_HEADER: b64encode(announcement.model_dump_json().encode()).decode()}
    body = {"prompt": "x", "stream": True, "max_tokens": cap} | changes
    return {"url": "/internal/run/completions", "json": body, "headers": headers}


@real_time
async def test_only_the_secret_opens_the_internal_routes():
    async with served() as (_, client):
        for path in ("announce", "tokenize/completions", "run/completions"):
            answer = await client.post(f"/internal/{path}", json={}, headers=bearer("wrong"))
            assert answer.status_code == 401
        answer = await client.post("/internal/tokenize/completions", json={"prompt": "12345"})
        assert answer.json() == [2]


@real_time
async def test_a_stream_ends_with_its_report_and_an_error_before_its_first_token_is_a_plain_error():
    async with served() as (node, client):
        answer = await client.post(**streamed(node, 3))
        *events, last = answer.text.split("\n\n")
        report = Report.model_validate_json(last)
        endings = [json.loads(event[6:])["choices"][0]["finish_reason"] for event in events]
        assert (endings, report.unsent) == ([None, None, "length"], b"data: [DONE]\n\n")
        assert (report.record.outcome, node.reports) == ("good", [])
        answer = await client.post(**streamed(node, 3, prompt=""))
        assert (answer.status_code, answer.json()["code"]) == (400, "invalid_input")


@pytest.mark.parametrize(
    ("fault", "outcome"), [("leaves", "cancelled"), ("slow", "cancelled"), ("engine", "failed")]
)
@real_time
async def test_a_stream_that_cannot_go_on_frees_its_blocks_and_does_not_look_whole(
    monkeypatch, fault, outcome
):
    monkeypatch.setattr(streaming, "SLOW_READER_TIMEOUT_S", 0.2 if fault == "slow" else 60)
    async with served() as (node, client):
        async with client.stream("POST", **streamed(node, ENDLESS)) as answer:
            metrics = Metrics((await client.get("/metrics")).text)
            assert 0 < metrics("tpmppo_ledger_reserved_tokens") < ENDLESS
            if fault == "engine":
                node.worker.abort_all(502, "engine_failed", "")
                last = (await answer.aread()).split(b"\n\n")[-1]
                assert (json.loads(last)["status"], json.loads(last)["code"]) == (502, "engine_failed")
            if fault == "slow":
                await until(node.worker.idle.is_set)
                with pytest.raises(httpx.RemoteProtocolError):
                    await answer.aread()
        await until(node.worker.idle.is_set)
        assert (outcomes(node), node.engine.stepper.requests) == ([outcome], [])


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        (["--grace-s", "nan"], "above 0"),
        (["--controller-url", "localhost:8000"], "an address such as"),
        (["--root-path", "https://host/llm"], "a path such as"),
        (["--allow-origin", "chat.example.org"], "an origin such as"),
        (["--name", ""], "1 to 128"),
        (["--model", "gpt2"], "Add --engine vllm"),
        (["--profile", "missing.toml"], "missing.toml"),
        (["--engine", "vllm", "--vllm-python", "missing"], "--vllm-python"),
        (["--engine", "vllm", "--vllm-python", "sh", "--vllm-args", "'"], "--vllm-args"),
    ],
)
def test_a_bad_setting_is_a_clear_error(flags, says):
    result = CliRunner().invoke(app, ["node", "--secret", SECRET, *flags], env={"COLUMNS": "200"})
    assert result.exit_code
    assert says in f"{result.output}{result.exception}"


def test_a_node_with_no_controller_exits_cleanly_on_sigterm(tmp_path):
    with Cell(tmp_path) as cell:
        cell.start_controller().kill()
        node = cell.start_node("node-1").wait_for("/readyz")
        node.signal(signal.SIGTERM)
        assert node.exit_status() == 0
        assert "Traceback" not in node.log
