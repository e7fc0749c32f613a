"""A real controller and nodes on stand-ins for vLLM: which model answers, faults, tracing and proxies."""

import asyncio
import threading
from contextlib import ExitStack, contextmanager

import httpx
import pytest

from harness.cell import wait_until
from tests.edge_node.fake_vllm import POISON, FakeVllm
from tests.live.users import QuickCell, raw_post

MODELS = {"node-1": "chat", "node-2": "chat", "node-3": "chat", "node-4": "coder"}
ORIGIN = "https://chat.example"
TRACE = {"traceparent": "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01", "tracestate": "a=1"}


async def close_connections():
    """A server that stops does not know of the connections that it was still accepting."""
    for _ in range(3):  # The turns of the loop from an accepted socket to its transport, and to its end.
        for transport in list(asyncio.get_running_loop()._transports.values()):
            transport.abort()
        await asyncio.sleep(0)


@contextmanager
def background_loop():
    """Yields a function that runs a coroutine on it."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield lambda coroutine: asyncio.run_coroutine_threadsafe(coroutine, loop).result(60)
    finally:
        asyncio.run_coroutine_threadsafe(close_connections(), loop).result(60)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cell")
    with (
        background_loop() as run,
        ExitStack() as engines,
        QuickCell(folder, "continuous", api_key="key") as cell,
    ):
        cell.run, cell.engines = run, {}
        cell.start_controller(
            "--root-path", "llm/", "--allow-origin", f"{ORIGIN}/", "--default-max-tokens", 4
        )
        for name, model in MODELS.items():
            cell.engines[name] = engine = FakeVllm(folder, port=cell.free_port())
            engine.card["id"], engine.adapters = model, []
            run(engine.start())
            engines.callback(lambda engine=engine: run(engine.kill()))
            flags = "--engine", "vllm", "--engine-url", engine.url, "--profile", cell.scenario
            cell.start_node(name, *flags, "--grace-s", 10)
        yield cell.wait_ready()


def ask(cell, headers=None, **changes):
    return cell.client.post(f"{cell.url}/v1/completions", json={"prompt": "Hi"} | changes, headers=headers)


def listed(cell):
    return {card["id"]: card for card in cell.controller.get("/v1/models").json()["data"]}


def counted_since(cell, before):
    return {name: n - before.get(name, 0) for name, n in cell.counts().items() if n != before.get(name)}


def settled_counts(cell):
    wait_until(lambda: not any(node["in_flight"] for node in cell.node_infos().values()))
    return cell.counts()


def test_a_name_picks_its_model_and_an_unknown_one_picks_any(cell):
    assert [ask(cell, model=name).json()["model"] for name in ("coder", "chat")] == ["coder", "chat"]
    assert ask(cell, model="gpt-4").json()["model"] in MODELS.values()
    assert (listed(cell)["coder"]["root"], listed(cell)["coder"]["max_model_len"]) == (str(cell.folder), 512)


def test_an_adapter_is_offered_while_its_engine_has_it_and_never_falls_to_another_model(cell):
    engine = cell.engines["node-2"]
    engine.adapters = [{"id": "sql", "parent": "chat", "max_model_len": None}]
    assert wait_until(lambda: listed(cell).get("sql"))["max_model_len"] == 512
    answer = ask(cell, model="sql")
    assert (answer.json()["model"], answer.headers["x-tpmppo-node"]) == ("sql", "node-2")
    engine.adapters = []
    wait_until(lambda: "sql" not in listed(cell))
    assert ask(cell, model="sql").status_code == 503


def test_an_adapter_answers_the_moment_it_is_loaded(cell):
    for name in ("step-1", "step-2", "step-3"):
        cell.engines["node-3"].adapters = [{"id": name, "parent": "chat", "max_model_len": None}]
        answers = [cell.later(ask, cell, model=name) for _ in range(3)]
        assert [answer.result().json()["model"] for answer in answers] == [name] * 3


def test_a_model_whose_engine_is_down_is_unavailable(cell):
    cell.run(cell.engines["node-4"].kill())
    cell.wait_for_state("node-4", "unready", timeout_s=60)
    answer = ask(cell, model="coder")
    cell.run(cell.engines["node-4"].start())
    cell.wait_ready()
    assert (answer.status_code, answer.json()["error"]["code"]) == (503, "no_ready_node")
    assert answer.headers["retry-after"]


def test_with_strict_models_an_unknown_name_is_a_404(tmp_path):
    with QuickCell(tmp_path, "continuous") as cell:
        [name] = listed(cell.start(controller_flags=["--strict-models"]))
        assert [cell.complete(model=model).status_code for model in ("gpt-4", name, None)] == [404, 200, 200]
        assert cell.complete(model="gpt-4").json()["error"]["code"] == "model_not_found"


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(("model", "tries"), [("chat", 2), ("coder", 1)])
def test_an_engines_500_is_a_502_that_is_failed_logged_and_tried_once_more_at_most(
    cell, model, tries, stream
):
    before, mine = settled_counts(cell), f"mine-{model}-{stream}"
    answer = ask(cell, {"x-request-id": mine}, model=model, prompt=POISON, stream=stream)
    assert (answer.status_code, answer.json()["error"]["code"]) == (502, "engine_failed")
    assert answer.headers["x-request-id"] == mine
    tried = [
        name for name, engine in cell.engines.items() for h in engine.headers if h.get("x-request-id") == mine
    ]
    assert len(tried) == len(set(tried)) == tries
    assert wait_until(lambda: counted_since(cell, before)) == {"failed": 1}
    for service in (cell.controller, *(cell.nodes[name] for name in tried)):
        assert (mine in service.log, POISON in service.log) == (True, False)


@pytest.mark.parametrize("stream", [False, True])
def test_an_engines_refusal_reaches_a_client_that_cannot_wait(cell, monkeypatch, stream):
    monkeypatch.setattr(engine := cell.engines["node-4"], "refusal", (429, "2"))
    monkeypatch.setattr(engine, "limit", 0)
    answer = ask(cell, {"x-slo-ttft-ms": "1000"}, model="coder", stream=stream)
    assert (answer.status_code, answer.headers["retry-after"]) == (429, "2")
    assert answer.json()["error"]["code"] == "engine_busy"
    engine.limit = 1
    assert ask(cell, model="coder").is_success


def test_a_stream_with_only_comments_so_far_leaves_a_silent_node(cell, monkeypatch):
    for name in ("node-1", "node-2", "node-3"):
        monkeypatch.setattr(cell.engines[name], "keep_alive", True)
        monkeypatch.setattr(cell.engines[name], "step_s", 60)
    asking = cell.later(ask, cell, model="chat", stream=True, prompt="moves")
    [silent] = wait_until(
        lambda: [n for n, e in cell.engines.items() if any(b["prompt"] == "moves" for b in e.bodies)]
    )
    for name in {"node-1", "node-2", "node-3"} - {silent}:
        cell.engines[name].step_s = 0.002
    events = asking.result(40).text.split("\n\n")
    assert (events[:2], len(events), events[-2]) == ([": keep-alive"] * 2, 8, "data: [DONE]")
    assert cell.states()[silent] == "silent"
    cell.run(cell.engines[silent].kill())
    monkeypatch.undo()
    cell.run(cell.engines[silent].start())
    cell.wait_ready()


@pytest.mark.parametrize("given", ["mine-17", None, "x" * 1000])
def test_one_id_and_the_trace_context_reach_the_engine(cell, given):
    answer = ask(cell, TRACE | ({"x-request-id": given} if given else {}), model="coder")
    answered = answer.headers["x-request-id"]
    assert answered == given if given == "mine-17" else len(answered) == 32
    [seen] = (h for h in cell.engines["node-4"].headers if h.get("x-request-id") == answered)
    assert TRACE.items() <= seen.items()
    assert "authorization" not in seen


def test_an_id_in_the_body_stands_in_for_the_header(cell):
    assert ask(cell, request_id="mine-18").headers["x-request-id"] == "mine-18"
    assert ask(cell, {"x-request-id": "mine-19"}, request_id="mine-18").headers["x-request-id"] == "mine-19"


def test_a_body_reaches_the_engine_as_it_came_but_for_a_default_cap(cell):
    odd = {"model": "coder", "prompt": "Hi", "stream": 0, "top_k": 1.0, "unheard": [None, "é"]}
    assert ask(cell, **odd).is_success
    assert odd | {"max_tokens": 4} in cell.engines["node-4"].bodies


def test_a_prompt_is_counted_only_near_the_limit_and_a_wrong_estimate_refuses_nothing(cell):
    engine = cell.engines["node-4"]
    engine.counted.clear()
    assert ask(cell, model="coder").is_success
    assert engine.counted == []
    # This engine has a token for each word, so the first is estimated far too high and the second too low.
    assert ask(cell, model="coder", prompt="x" * 50_000).is_success
    error = ask(cell, model="coder", prompt="a " * 512, max_tokens=4).json()["error"]
    assert error["code"] == "context_length_exceeded"
    assert error["message"].startswith("This model's maximum context length is 512 tokens.")
    assert ask(cell, model="coder", prompt="a " * 511, max_tokens=4).is_success
    assert engine.bodies[-1]["max_tokens"] == 4


def test_tokenize_goes_to_a_node_with_the_model_and_takes_vllms_fields(cell):
    asked = {"model": "coder", "prompt": "a b", "return_token_strs": True, "add_special_tokens": False}
    assert cell.post("/tokenize", asked).json() == {"input_tokens": 2, "count": 2}
    assert cell.engines["node-4"].counted[-1] == asked


def test_a_client_that_leaves_while_its_prompt_is_counted_is_counted(cell, monkeypatch):
    async def never_answer(path, *rest):
        if path == "/tokenize":
            asked.set()
            await asyncio.Future()
        await route(path, *rest)

    engine, before, asked = cell.engines["node-4"], settled_counts(cell), threading.Event()
    route, body = engine._route, {"model": "coder", "prompt": "x" * 50_000}
    monkeypatch.setattr(engine, "_route", never_answer)
    with raw_post(f"{cell.url}/v1/completions", body, "x-api-key: key\r\n"):
        assert asked.wait(60)
    assert wait_until(lambda: counted_since(cell, before)) == {"cancelled": 1}


def test_a_chat_that_the_engine_cannot_count_is_served_at_any_estimate(cell, monkeypatch):
    monkeypatch.setattr(engine := cell.engines["node-4"], "tokenize_status", 400)
    call = {"id": "abcdefghi", "type": "function", "function": {"name": "f", "arguments": "{}"}}
    chat = [{"role": "user", "content": "x" * 50_000}, {"role": "assistant", "tool_calls": [call]}]
    assert cell.post("/v1/chat/completions", {"model": "coder", "messages": chat}).is_success
    assert engine.counted[-1]["messages"] == chat


def test_an_allowed_origin_passes_its_preflight_with_no_key_and_can_read_errors(cell):
    asking = {
        "access-control-request-method": "POST",
        "access-control-request-headers": "authorization,x-slo-s",
    }
    with httpx.Client(base_url=cell.url, trust_env=False) as browser:
        answer = browser.options("/v1/completions", headers=asking | {"origin": ORIGIN})
        assert (answer.status_code, answer.headers["access-control-allow-origin"]) == (200, ORIGIN)
        answer = browser.options("/v1/completions", headers=asking | {"origin": "https://other.example"})
        assert "access-control-allow-origin" not in answer.headers
        answer = browser.post("/v1/completions", headers={"origin": ORIGIN})
        assert (answer.status_code, answer.headers["access-control-allow-origin"]) == (401, ORIGIN)
        assert "x-request-id" in answer.headers["access-control-expose-headers"]


@pytest.mark.parametrize("kept", ["", "/llm"])
def test_links_and_redirects_keep_the_prefix_whether_or_not_the_proxy_does(cell, kept):
    assert "'/llm/openapi.json'" in cell.controller.get(f"{kept}/docs").text
    assert cell.controller.get(f"{kept}/openapi.json").json()["servers"] == [{"url": "/llm"}]
    assert cell.controller.get(f"{kept}/docs/?a=1").headers["location"] == "/llm/docs?a=1"
    assert "/llm/docs" in cell.controller.get(f"{kept}/nothing").json()["detail"]
    assert cell.controller.get(f"{kept}/v1/nothing").json()["error"]["code"] == "not_found"
    assert cell.controller.get("/llm").headers["location"] == "/llm/"
    for path in ("/v1/models", "/nodes", "/internal/heartbeat"):
        assert httpx.get(cell.url + kept + path, trust_env=False).status_code == 401
