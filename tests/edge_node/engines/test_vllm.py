"""A node on a fake vLLM server, over real sockets: what passes through, and every fault."""

import asyncio
import json
import logging
import os
import signal
import sys
import time
from contextlib import asynccontextmanager
from pathlib import Path
from unittest.mock import AsyncMock

import pytest

from edge_node.engines import health
from edge_node.engines.base import Uncountable
from edge_node.engines.remote import connection
from edge_node.engines.remote.engine import RemoteEngine
from edge_node.engines.remote.launches import vllm_launch
from edge_node.engines.remote.supervised import ServerLog, SupervisedEngine
from edge_node.node import EdgeNode
from edge_node.serving.worker import Worker
from tests.edge_node import fake_vllm
from tests.edge_node.fake_vllm import WORDS, FakeVllm
from tests.edge_node.nodes import (
    PROFILE,
    admission,
    announce,
    beat,
    chunks_of,
    complete,
    generate,
    is_gone,
    outcomes,
    read,
    real_time,
    until,
    watched,
)
from tpmppo.errors import InputError
from tpmppo.model.memory import KvMemory

both_modes = pytest.mark.parametrize("mode", ["static", "continuous"])
PRIVATE = "a private prompt"
SLOW_STEP_S = 0.1  # So that 500 tokens outlast any test.


@pytest.fixture(autouse=True)
def quick_watch(monkeypatch):
    monkeypatch.setattr(health, "WATCH_S", 0.05)


@asynccontextmanager
async def attached(fake, api_key=None, model=None, *, ready=True):
    await fake.start()
    try:
        async with watched(
            RemoteEngine(f"{fake.url}/v1/", api_key, model, kind="vllm"), PROFILE, grace_s=60
        ) as node:
            await until(lambda: not ready or is_ready(node))
            yield node
    finally:
        await fake.kill()


def is_ready(node):
    return beat(node).state == "ready"


async def stream(node, **body):
    (one,) = announce(node, "continuous", admission(10, 5))
    written, error = await complete(node, one, "completions", {"stream": True, "prompt": "x"} | body)
    assert all(events.endswith(b"\n\n") for events in written)
    return chunks_of(written), error


@real_time
async def test_the_node_takes_its_model_and_memory_from_the_engine(tmp_path):
    async with attached(FakeVllm(tmp_path, api_key="key"), "key") as node:
        assert (beat(node).model, beat(node).memory) == ("fake", KvMemory(1024, 2048, 512, 16))
        (one,) = announce(node, "static", admission(3, 5))
        answer = await generate(node, one, prompt="three whole words")
        assert (answer.output, answer.input_tokens, answer.engine) == ("".join(WORDS), 3, "vllm")
        for prompt, says in (("a b c d", "has 4."), ("a" * 1000, "has far more.")):
            error = await generate(node, *announce(node, "static", admission(3, 5)), prompt=prompt)
            assert (error.code, says in error.detail) == ("prompt_too_long", True)


@real_time
async def test_a_request_must_fit_one_rank_of_a_data_parallel_server(tmp_path):
    fake = FakeVllm(tmp_path)
    fake.ranks, fake.blocks = 2, 21
    async with attached(fake) as node:
        assert beat(node).memory == KvMemory(640, 2048, 320, 16)


@real_time
async def test_the_vitals_show_the_limit_on_sequences_until_the_engine_is_connected_again(tmp_path):
    fake = FakeVllm(tmp_path)
    async with attached(fake) as node:
        for started in range(1, 5):
            fake.metrics = {
                "num_requests_running": 8,
                "num_requests_waiting": 1,
                "prompt_tokens_total": started,
            }
            vitals = await node.engine.vitals()
        assert vitals.max_sequences == 8
        await node.engine.connect()
        assert (await node.engine.vitals()).max_sequences is None


@pytest.mark.parametrize(
    ("prompt", "cached_tokens"), [("a b", 1), ([5, 6], 1), (["a b"], 1), (["a", "b"], None)]
)
@real_time
async def test_the_cached_tokens_of_one_prompt_do_not_stand_for_several(tmp_path, prompt, cached_tokens):
    fake = FakeVllm(tmp_path)
    fake.usage = {"prompt_tokens_details": {"cached_tokens": 1}}
    async with attached(fake) as node:
        body = {"prompt": prompt, "max_tokens": 1}
        _, whole = await node.engine.answer(read("completions", body))
        _, streamed = await node.engine.stream(read("completions", body | {"stream": True}), AsyncMock())
        assert whole.cached_tokens == streamed.cached_tokens == cached_tokens


@real_time
async def test_a_lora_adapter_has_the_size_of_its_base_model(tmp_path):
    async with attached(FakeVllm(tmp_path), model="lora") as node:
        assert (beat(node).model, beat(node).memory) == ("lora", KvMemory(1024, 2048, 512, 16))


@real_time
async def test_a_node_starts_whatever_stops_it_from_looking_up_its_model(tmp_path, monkeypatch):
    fake = FakeVllm(tmp_path)
    fake.card["root"] = "org/not-in-the-cache"
    await fake.start()
    await fake.kill()  # It has its port now, and will stand in for the hub too.
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(name, "localhost,fd00::/8")
    monkeypatch.setenv("HF_ENDPOINT", fake.url)
    monkeypatch.delenv("HF_HUB_OFFLINE", raising=False)
    async with attached(fake) as node:
        assert beat(node).memory == KvMemory(1024, 0, 512, 16)


@real_time
async def test_a_chat_is_counted_with_what_vllm_gives_its_template(tmp_path):
    async with attached(fake := FakeVllm(tmp_path)) as node:
        chat = {"messages": [{"role": "user", "content": "Hi"}], "continue_final_message": True}
        options = {"reasoning_effort": "low", "chat_template_kwargs": {"date": "today"}, "seed": 1}
        await node.count_tokens(read("chat/completions", chat | options))
        expected = {"enable_thinking": True, "reasoning_effort": "low", "date": "today"}
        assert fake.counted == [chat | {"model": "fake", "chat_template_kwargs": expected}]


@real_time
async def test_a_message_with_an_image_is_never_sent_to_be_counted(tmp_path):
    async with attached(fake := FakeVllm(tmp_path)) as node:
        body, asked = read("messages", {"messages": [{"content": [{"type": "image"}]}]}), len(fake.headers)
        with pytest.raises(Uncountable):
            await node.count_tokens(body)
        assert (fake.counted, len(fake.headers)) == ([], asked)


@pytest.mark.parametrize("usage", [False, True])
@real_time
async def test_a_stream_split_at_every_byte_passes_through_with_its_parameters(tmp_path, usage):
    async with attached(fake := FakeVllm(tmp_path)) as node:
        fake.split_bytes = True
        asked = {"seed": 3}
        chunks, error = await stream(node, stream_options={"include_usage": usage}, **asked)
        assert [choice["text"] for chunk in chunks for choice in chunk["choices"]] == WORDS
        assert (len(chunks), error) == (len(WORDS) + usage, None)
        assert node.reports[0].record.output_tokens == 5
        (sent,) = (body for body in fake.bodies if body.get("stream"))
        assert (sent["model"], sent["seed"], sent["max_tokens"]) == ("fake", 3, 5)


@pytest.mark.parametrize(
    "event", [{"error": {"message": PRIVATE, "code": 500}}, {"choices": [{"finish_reason": "abort"}]}]
)
@real_time
async def test_an_error_in_mid_stream_fails_the_request(tmp_path, event):
    async with attached(fake := FakeVllm(tmp_path)) as node:
        fake.last_event = event
        _, error = await stream(node)
        assert (error.status, outcomes(node)) == (502, ["failed"])
        assert PRIVATE not in error.detail


@real_time
async def test_a_request_that_the_engine_refuses_gets_its_words_and_leaves_the_node_ready(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    async with attached(fake := FakeVllm(tmp_path)) as node:
        chunks, error = await stream(node, prompt=PRIVATE, temperature=-1)
        assert (chunks, error.status, error.detail) == ([], 400, f"Bad: {PRIVATE}")
        await until(lambda: len(fake.bodies) >= 2 and not fake.running)  # The node has tried it out.
        assert is_ready(node)
    assert PRIVATE not in caplog.text


@real_time
async def test_a_request_that_is_slow_to_start_is_not_taken_for_a_hung_engine(tmp_path):
    async with attached(fake := FakeVllm(tmp_path)) as node:
        asking = asyncio.create_task(generate(node, *announce(node, "static", admission()), prompt="stuck"))
        await until(lambda: len(fake.bodies) >= 5)  # The node has tried the engine out, again and again.
        assert is_ready(node)
        assert not asking.done()
        asking.cancel()


@both_modes
@real_time
async def test_a_user_who_leaves_is_aborted_on_the_engine(tmp_path, mode):
    async with attached(fake := FakeVllm(tmp_path)) as node:
        fake.step_s = SLOW_STEP_S
        asking = asyncio.create_task(generate(node, *announce(node, mode, admission(10, 500))))
        await until(lambda: node.health.vitals.kv_used_tokens)
        asking.cancel()
        await until(lambda: not fake.running and not node.health.vitals.kv_used_tokens, timeout_s=30)
        assert outcomes(node) == ["cancelled"]


@both_modes
@pytest.mark.parametrize(("fault", "says"), [("killed", "is down"), ("frozen", "is hung")])
@real_time
async def test_a_fault_in_mid_batch_fails_it_and_the_node_rejoins(tmp_path, monkeypatch, mode, fault, says):
    async with attached(fake := FakeVllm(tmp_path)) as node:
        fake.step_s = SLOW_STEP_S
        users = asyncio.gather(
            *(generate(node, one) for one in announce(node, mode, admission(10, 500), admission(10, 500)))
        )
        await until(lambda: fake.running >= 2)
        with monkeypatch.context() as impatient:
            if fault == "killed":
                await fake.kill()
            else:
                fake.answering.clear()
                impatient.setattr(connection, "TIMEOUT_S", 0.1)
            assert [(error.status, says in error.detail) for error in await users] == [(502, True)] * 2
            await until(lambda: beat(node).state == "unready")
        assert says in beat(node).detail
        assert (outcomes(node), beat(node).kv_reserved_tokens) == (["failed"] * 2, 0)
        fake.answering.set()
        if fault == "killed":
            await fake.start()
        await until(lambda: is_ready(node))
        assert (await generate(node, *announce(node, mode, admission(10, 2)))).output_tokens == 2


@pytest.mark.parametrize(
    ("status", "says"), [(400, "(400)"), (401, "--engine-api-key"), (404, "--model"), (500, "500")]
)
@real_time
async def test_an_engine_that_turns_to_errors_makes_the_node_unready_until_it_mends(tmp_path, status, says):
    async with attached(fake := FakeVllm(tmp_path)) as node:
        fake.status = status
        error = await generate(node, *announce(node, "static", admission()), prompt=PRIVATE)
        assert error.status == (422 if status == 400 else 502)
        await until(lambda: beat(node).state == "unready")
        assert says in beat(node).detail
        assert PRIVATE not in beat(node).detail
        fake.status = 200
        await until(lambda: is_ready(node))


@real_time
async def test_a_node_says_what_it_waits_for_until_its_engine_is_right(tmp_path):
    fake = FakeVllm(tmp_path, api_key="other")
    async with attached(fake, "key", "wanted", ready=False) as node:
        await until(lambda: "401. Give its API key with --engine-api-key" in beat(node).detail)
        await fake.kill()
        await until(lambda: f"127.0.0.1:{fake.port} is down or still starting" in beat(node).detail)
        fake.api_key = "key"
        await fake.start()
        await until(
            lambda: "no model 'wanted' (404). Leave out --model, or choose from: fake" in beat(node).detail
        )
        assert beat(node).state == "starting"
        fake.card["id"] = "wanted"
        await until(lambda: is_ready(node))


def supervised(folder, model):
    python = folder / "python"
    python.write_text(f'#!/bin/sh\nexec "{sys.executable}" "{fake_vllm.__file__}" "$@"\n')
    python.chmod(0o755)
    return SupervisedEngine(
        vllm_launch(str(model), str(python), "--dtype 'two words'", "key"),
        "key",
        0,
        folder / "logs" / "vllm.log",
    )


def started(folder):
    return json.loads(Path(folder, "started.json").read_text())


@real_time
async def test_a_supervised_server_is_restarted_and_leaves_no_process_behind(tmp_path):
    async with watched(supervised(tmp_path, tmp_path), PROFILE) as node:
        await until(lambda: is_ready(node))
        first = started(tmp_path)
        assert {"two words", "--enable-prompt-tokens-details"} <= set(first["argv"])
        os.kill(first["pids"][0], signal.SIGKILL)
        await until(lambda: f"See its log, {tmp_path}/logs/vllm.log." in beat(node).detail)
        await until(lambda: is_ready(node))
        assert all(map(is_gone, first["pids"]))
    await until(lambda: all(map(is_gone, started(tmp_path)["pids"])))


@real_time
async def test_a_supervised_server_ends_with_a_node_that_cannot_clean_up(tmp_path):
    async with watched(engine := supervised(tmp_path, tmp_path), PROFILE) as node:
        await until(lambda: is_ready(node))
        pids = started(tmp_path)["pids"]
        engine._server.process.stdin.write(b"\n")  # The tether takes a line as it takes the pipe's end.
        engine._server.process.stdin.flush()
        await until(lambda: all(map(is_gone, pids)))


@real_time
async def test_a_server_that_cannot_start_ends_the_node_with_its_error(tmp_path):
    engine = supervised(tmp_path, "nothing")
    with pytest.raises(InputError, match=r"(?s)exited with status 1 while starting.*nothing is not a model"):
        await EdgeNode(engine, Worker("node-1", 1, time.monotonic), PROFILE).health.run()
    await engine.aclose()
    assert "nothing is not a model" in (tmp_path / "logs" / "vllm.log").read_text()


def test_a_servers_log_is_bounded_and_only_its_owner_reads_it(tmp_path, monkeypatch):
    monkeypatch.setattr("edge_node.engines.remote.supervised.MOST_LOG_BYTES", 100)
    (path := tmp_path / "vllm.log").touch(0o644)
    output = ServerLog(path)
    for number in range(1000):
        output.write(b"line %d\n" % number)
    output.close()
    files = [file.stat() for file in tmp_path.iterdir()]
    assert [(file.st_mode & 0o777, file.st_size <= 100) for file in files] == [(0o600, True)] * 2
    assert path.read_text().endswith("line 999\n")


def test_a_log_that_cannot_be_written_is_only_a_warning(tmp_path, caplog):
    (tmp_path / "file").touch()
    output = ServerLog(tmp_path / "file" / "vllm.log")
    output.write(b"lost")
    assert (output.path, len(caplog.records)) == (None, 1)
