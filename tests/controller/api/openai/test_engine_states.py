"""Busy, loading, silent and down engines under `serve`. Time is virtual, so every timeout is the real one."""

import asyncio
import json
import math
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace

import pytest

import controller.app
from controller.app import ControllerSettings, build_controller
from controller.state.description import CellDescription
from edge_node.engines.base import EngineBusy, EngineDown, EngineError, EngineHung, Vitals
from edge_node.engines.emulated.engine import EmulatedEngine
from edge_node.latency.calibration.profile_file import KeptProfiles
from policy.registry import load_live_scheduler
from testbed.fleet import attach
from tests.edge_node.nodes import now_s, until, virtual_time, watched
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.events import KEEP_ALIVE
from tpmppo.service.app import WebSettings

SPEED = LatencyProfile(0.01, 1e-3, 0.05, 1e-7)
MEMORY = KvMemory(200_000, 8, 50_000, 16)
FIRM = {"x-slo-ttft-ms": "1000", "x-slo-tpot-ms": "90"}  # It can be met at `SPEED`, but not at a third of it.
streamed_or_not = pytest.mark.parametrize("stream", [False, True])


class Engine(EmulatedEngine):
    """It refuses what is over `limit`, and sends nothing before `silent_until_s`, nor to a "stuck" prompt.

    With `counts_tokens` off, it publishes as little as a plain OpenAI server.
    """

    def __init__(self, speed=SPEED, max_requests=None, *, limit=math.inf, busy=(503, 0), counts_tokens=True):
        super().__init__("model", speed, MEMORY, max_requests=max_requests)
        self.limit, self.busy, self.counts_tokens, self.slots = limit, busy, counts_tokens, max_requests
        self.silent_until_s, self.fault, self.keep_alive_s = 0.0, None, None
        self.open, self.refused_at_s = 0, []
        self._turns = asyncio.Semaphore(max_requests or 10**6)

    async def vitals(self):
        if isinstance(self.fault, EngineHung):
            await asyncio.sleep(6)  # As the two tries of a real call take.
        if self.fault:
            raise self.fault
        return await super().vitals() if self.counts_tokens else Vitals(None, None, None, 0, self.slots)

    async def answer(self, body):
        with self._taken(body):
            async with self._turns:
                await self._silence(body, None)
                return await super().answer(body)

    async def stream(self, body, write):
        async def after_silence(events):
            await self._silence(body, write)
            await write(events)

        with self._taken(body):
            async with self._turns:
                await self._silence(body, write)
                return await super().stream(body, after_silence)

    @contextmanager
    def _taken(self, body):
        if self.open + body.sequences_per_prompt > self.limit:
            self.refused_at_s.append(now_s())
            raise EngineBusy("The engine is full.", *self.busy)
        self.open += body.sequences_per_prompt
        try:
            yield
        finally:
            self.open -= body.sequences_per_prompt

    async def _silence(self, body, write):
        while now_s() < self.silent_until_s or body.prompts == ["stuck"]:
            await asyncio.sleep(self.keep_alive_s or 0.5)
            if write and self.keep_alive_s:
                await write(KEEP_ALIVE)


@dataclass
class Answer:
    status: int = 0
    headers: dict = field(default_factory=dict)
    writes: list = field(default_factory=list)  # Each with the time since the request was sent.

    @property
    def took_s(self):
        return self.writes[-1][0]

    @property
    def last(self):
        """The whole answer, or the last event's data."""
        text = b"".join(body for _, body in self.writes).decode().strip().rpartition("data: ")[2]
        return text if text == "[DONE]" else json.loads(text)

    @property
    def whole(self):
        return self.status == 200 and (self.last == "[DONE]" or "error" not in self.last)


class Served:
    def __init__(self, app, cell):
        self._app, self.cell, self.outcomes = app, cell, []
        cell.on_end.append(lambda request, record, reason: self.outcomes.append(record.outcome))

    def states(self):
        return [node.state for node in self.cell.node_infos()]

    def ask(self, tokens=20, headers=None, endpoint="completions", **fields):
        """A task that ends with the answer."""
        chat = {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": tokens}
        body = {
            "completions": {"prompt": "Hi", "max_tokens": tokens},
            "responses": {"input": "Hi", "max_output_tokens": tokens},
        }.get(endpoint, chat)
        return asyncio.create_task(self._post(f"/v1/{endpoint}", body | fields, headers or {}))

    async def _post(self, path, body, headers):
        answer, sent_s, content = Answer(), now_s(), json.dumps(body).encode()
        headers = headers | {"content-type": "application/json", "content-length": str(len(content))}
        scope = {"type": "http", "method": "POST", "path": path, "query_string": b"", "http_version": "1.1"}
        scope["headers"] = [(name.encode(), value.encode()) for name, value in headers.items()]
        (incoming := asyncio.Queue()).put_nowait({"type": "http.request", "body": content})

        async def send(message):
            if "status" in message:
                assert not answer.status
                answer.status = message["status"]
                answer.headers = {name.decode(): value.decode() for name, value in message["headers"]}
            else:
                answer.writes.append((now_s() - sent_s, message["body"]))

        await self._app(scope, incoming.get, send)
        return answer


@pytest.fixture(autouse=True)
def virtual_clock(monkeypatch):
    monkeypatch.setattr(controller.app, "time", SimpleNamespace(monotonic=now_s))
    monkeypatch.setattr("edge_node.engines.emulated.engine._TICK_S", 0.2)  # Coarser steps, for speed.


@asynccontextmanager
async def served(*engines, latency=SPEED, profiles=None, max_wait_s=None, measured=True, **options):
    description = CellDescription.of_attached_engines()
    scheduler = load_live_scheduler("tp-mppo", description)
    settings = ControllerSettings(
        description, "tp-mppo", scheduler, scheduler, None, None, False, WebSettings(), max_wait_s=max_wait_s
    )
    app, cell, slots, *_ = build_controller(settings)
    async with AsyncExitStack() as stack:
        for number, engine in enumerate(engines, 1):
            node = watched(engine, latency, f"node-{number}", profiles=profiles, **options)
            attach(cell, await stack.enter_async_context(node), "http://node")
        await until(lambda: len(cell.nodes.ready()) == len(engines), 600)
        await until(lambda: not (measured and any(node.status.measuring for node in cell.nodes)), 600)
        stack.callback(asyncio.create_task(slots.run()).cancel)
        yield Served(app, cell)
    assert cell.open_requests == 0


# Busy


@streamed_or_not
@pytest.mark.parametrize("busy", [(503, 0), (429, 7)])
@virtual_time
async def test_what_a_full_engine_refuses_waits_and_its_limit_is_learned(stream, busy):
    async with served(engine := Engine(limit=4, busy=busy)) as cell:
        answers = [cell.ask(200, stream=stream) for _ in range(5)]
        await until(lambda: engine.refused_at_s)
        assert cell.cell.nodes["node-1"].status.max_sequences == 4
        answers += [cell.ask(200, stream=stream) for _ in range(15)]
        assert all(answer.whole for answer in await asyncio.gather(*answers))
        assert len(engine.refused_at_s) <= 7  # In the 50 s that five rounds take.
        assert now_s() < 55


@virtual_time
async def test_a_refused_request_moves_and_a_limit_that_was_passing_is_soon_forgotten():
    async with served(full := Engine(limit=1), Engine()) as cell:
        answers = await asyncio.gather(*(cell.ask(200, stream=True) for _ in range(6)))
        assert sorted(answer.headers["x-tpmppo-node"] for answer in answers) == ["node-1"] + ["node-2"] * 5
        assert all(answer.whole and answer.writes[0][0] < 1 for answer in answers)
        full.limit = math.inf
        await until(lambda: cell.cell.nodes["node-1"].status.max_sequences is None, 15)


@streamed_or_not
@pytest.mark.parametrize("status", [429, 503])
@virtual_time
async def test_retry_after_is_obeyed_and_a_request_that_cannot_wait_gets_it(status, stream):
    async with served(engine := Engine(busy=(status, 7))) as cell:
        engine.limit = 0
        firm = await cell.ask(headers=FIRM, stream=stream)
        assert (firm.status, firm.headers["retry-after"]) == (status, "7")
        assert int((await cell.ask(headers=FIRM)).headers["retry-after"]) >= 5
        engine.limit = math.inf
        assert (await cell.ask(stream=stream)).whole
        assert 7 < now_s() - engine.refused_at_s[0] < 10
        assert cell.outcomes == ["rejected", "rejected", "good"]


@virtual_time
async def test_a_request_that_an_engine_never_has_room_for_ends_and_delays_no_other():
    async with served(Engine(limit=4)) as cell:
        too_many = cell.ask(n=8)
        while not too_many.done():
            assert (await cell.ask()).took_s < 1.5
        assert (too_many.result().status, too_many.result().last["error"]["code"]) == (503, "engine_busy")


@pytest.mark.parametrize("limit", [1, 4])
@virtual_time
async def test_an_engine_with_a_limit_is_measured(limit):
    async with served(Engine(limit=limit), latency=None) as cell:
        found = cell.cell.nodes["node-1"].status.latency
        assert (found.prefill_s_per_token, found.steps_s(1, 0, 1)) == pytest.approx((1e-3, 0.05), rel=0.1)


# Loading and silent


@streamed_or_not
@pytest.mark.parametrize("counts_tokens", [False, True])
@virtual_time
async def test_an_engine_that_takes_12_s_to_load_answers(stream, counts_tokens):
    async with served(engine := Engine(counts_tokens=counts_tokens)) as cell:
        engine.silent_until_s = now_s() + 12
        first = cell.ask(stream=stream)
        await until(lambda: cell.states() == ["silent"], 10)
        second = cell.ask(stream=stream)  # No other node can take it.
        assert ((await first).whole, (await second).whole) == (True, True)
        await until(lambda: cell.states() == ["idle"], 2)


@virtual_time
async def test_an_engine_that_takes_minutes_to_load_at_the_start_becomes_ready():
    engine = Engine()
    engine.silent_until_s = 200
    async with served(engine):
        assert now_s() < 202


@virtual_time
async def test_a_stream_outlasts_12_s_of_silence_of_the_only_slot_and_stays_there():
    async with served(one := Engine(max_requests=1, counts_tokens=False), Engine()) as cell:
        answer = cell.ask(100, stream=True)
        await asyncio.sleep(1)
        one.silent_until_s = now_s() + 12
        await until(lambda: cell.states() == ["silent", "idle"], 9)
        assert (await cell.ask()).headers["x-tpmppo-node"] == "node-2"
        assert ((await answer).whole, (await answer).headers["x-tpmppo-node"]) == (True, "node-1")


@pytest.mark.parametrize("headers", [{}, FIRM], ids=["patient", "firm"])
@pytest.mark.parametrize("keep_alive_s", [None, 1])
@virtual_time
async def test_a_stream_with_no_token_leaves_a_silent_engine_which_then_gets_no_work(headers, keep_alive_s):
    async with served(silent := Engine(), Engine()) as cell:
        silent.silent_until_s, silent.keep_alive_s = now_s() + 60, keep_alive_s
        moved = await cell.ask(headers=headers, stream=True)
        assert moved.whole
        assert 6 < next(at_s for at_s, body in moved.writes if body != KEEP_ALIVE) < 8.5
        later = await asyncio.gather(*(cell.ask() for _ in range(8)))
        assert {answer.headers["x-tpmppo-node"] for answer in later} == {"node-2"}
        assert (cell.states(), len(cell.outcomes)) == (["silent", "idle"], 9)
        await until(lambda: cell.states() == ["idle", "idle"])


@virtual_time
async def test_a_token_that_comes_while_a_stream_is_being_moved_does_not_reach_the_client():
    async with served(silent := Engine(), Engine()) as cell:
        silent.silent_until_s = math.inf
        # As a node in another process does, it hears of the move too late.
        cell.cell.nodes["node-1"].api.release = lambda _: setattr(silent, "silent_until_s", 0)
        moved = await cell.ask(20, stream=True)
        assert (moved.whole, moved.headers["x-tpmppo-node"]) == (True, "node-2")
        assert b"".join(body for _, body in moved.writes).count(b'"text"') == 20


@virtual_time
async def test_a_stream_stays_on_a_silent_engine_while_no_other_has_room():
    async with served(Engine(max_requests=1), silent := Engine(max_requests=1)) as cell:
        long = cell.ask(400, stream=True)
        await asyncio.sleep(1)
        silent.silent_until_s = now_s() + 12
        stayed = await cell.ask(stream=True)
        assert (stayed.whole, stayed.took_s < 14, stayed.headers["x-tpmppo-node"]) == (True, True, "node-2")
        assert (await long).whole


@streamed_or_not
@virtual_time
async def test_a_request_that_stalls_for_good_ends_with_a_504_and_frees_its_memory(stream):
    async with served(Engine()) as cell:
        stuck = cell.ask(headers=FIRM, prompt="stuck", stream=stream)
        await asyncio.sleep(300)
        assert (cell.states(), (await cell.ask()).whole) == (["busy"], True)
        stuck = await stuck
        assert (stuck.status, stuck.last["error"]["code"]) == (504, "engine_silent")
        assert 600 < stuck.took_s < 605
        assert (cell.cell.node_infos()[0].kv_reserved_tokens, cell.outcomes) == (0, ["good", "failed"])


@virtual_time
async def test_an_engines_keep_alive_comments_pass_and_are_no_progress():
    async with served(engine := Engine(), silence_timeout_s=20) as cell:
        engine.keep_alive_s = 1
        stuck = await cell.ask(headers=FIRM, prompt="stuck", stream=True)
        assert [body for _, body in stuck.writes[:19]] == [KEEP_ALIVE] * 19
        assert (stuck.last["error"]["code"], 20 < stuck.took_s < 22) == ("engine_silent", True)


@streamed_or_not
@pytest.mark.parametrize("latency", [SPEED, SPEED.scaled(0.1)], ids=["as planned", "far slower"])
@virtual_time
async def test_an_answer_that_takes_longer_than_the_silence_timeout_is_not_cut(stream, latency):
    async with served(Engine(), latency=latency, silence_timeout_s=10) as cell:
        answers = await asyncio.gather(cell.ask(1000, stream=stream), cell.ask(900, stream=stream))
        assert [(answer.whole, answer.took_s > 40) for answer in answers] == [(True, True)] * 2


@virtual_time
async def test_an_engine_that_stays_silent_is_unready_after_the_timeout():
    async with served(engine := Engine(), silence_timeout_s=30) as cell:
        engine.silent_until_s = now_s() + 100
        assert (await cell.ask()).status == 504
        await until(lambda: cell.states() == ["unready"], 5)
        assert "made no token" in cell.cell.node_infos()[0].detail
        await until(lambda: cell.states() == ["idle"], 75)


# Down


@pytest.mark.parametrize(
    "fault", [EngineDown("Refused."), EngineHung("Hung."), EngineError("A 500."), EngineBusy("Full.", 503)]
)
@virtual_time
async def test_a_stream_that_makes_progress_outlives_whatever_the_probes_say(fault):
    async with served(engine := Engine()) as cell:
        answer = cell.ask(1000, stream=True)
        await asyncio.sleep(1)
        engine.fault = fault
        await asyncio.sleep(20)
        assert cell.states() == ["busy" if isinstance(fault, EngineHung | EngineBusy) else "unready"]
        engine.fault = None
        await until(lambda: cell.states() == ["busy"], 8)
        assert (await answer).whole


@virtual_time
async def test_a_frozen_engine_fails_its_requests_and_gets_no_work_within_7_s():
    async with served(engine := Engine()) as cell:
        answer = cell.ask(1000, stream=True)
        await asyncio.sleep(1.3)
        engine.fault, engine.silent_until_s = EngineHung("Hung."), math.inf
        await until(lambda: cell.states() == ["unready"] and answer.done(), 7)
        assert answer.result().last["error"]["code"] == "engine_failed"


@virtual_time
async def test_a_proxy_whose_engine_is_gone_gets_no_work():
    async with served(engine := Engine()) as cell:
        engine.fault = EngineBusy("No healthy upstream.", 503)
        await until(lambda: cell.states() == ["unready"], 1.1)


# A wrong estimate


async def rejected_for_s(cell):
    """Send a firm request each second until ten in a row are on time. Returns when that run began."""
    started_s, run = now_s(), []
    while len(run) < 10:
        assert now_s() - started_s < 120
        sent_s, answer = now_s(), await cell.ask(16, FIRM, prompt=[math.ceil(now_s())] * 500, stream=True)
        run = [*run, sent_s] if answer.whole and cell.outcomes[-1] == "good" else []
        await asyncio.sleep(1)
    return run[0] - started_s


@virtual_time
async def test_an_engine_that_was_slow_while_measured_recovers_and_stays_so_after_a_restart(tmp_path):
    async with served(
        engine := Engine(SPEED.scaled(3)), latency=None, profiles=KeptProfiles(tmp_path)
    ) as cell:
        engine.stepper.latency = SPEED
        assert 0 < await rejected_for_s(cell) < 20
        await asyncio.sleep(120)
        assert await rejected_for_s(cell) == 0
    async with served(Engine(), latency=None, profiles=KeptProfiles(tmp_path)) as cell:
        assert await rejected_for_s(cell) == 0


@virtual_time
async def test_an_engine_that_was_slow_for_a_minute_recovers_beside_a_long_stream():
    async with served(engine := Engine()) as cell:
        long = cell.ask(20_000, stream=True)
        engine.stepper.latency = SPEED.scaled(3)
        while now_s() < 60:
            await cell.ask(16, prompt=[math.ceil(now_s())] * 500, stream=True)
        engine.stepper.latency = SPEED
        assert 0 < await rejected_for_s(cell) < 20
        long.cancel()
        await asyncio.wait([long])


@virtual_time
async def test_a_right_estimate_goes_on_rejecting_and_costs_few_checks():
    async with served(engine := Engine(SPEED.scaled(3)), latency=SPEED.scaled(3)) as cell:
        while now_s() < 100:
            assert (await cell.ask(16, FIRM, prompt=[1] * 500)).status == 429
            await asyncio.sleep(1)
        assert 0 < engine.stepper.prompt_tokens < 1000


# Held streams


@pytest.mark.parametrize("endpoint", ["completions", "chat/completions", "responses", "messages"])
@virtual_time
async def test_a_held_patient_stream_gets_comments_and_then_its_failure_as_an_event(endpoint):
    async with served(Engine(max_requests=1), max_wait_s=65) as cell:
        long = cell.ask(1500)
        await asyncio.sleep(1)
        held = await cell.ask(endpoint=endpoint, stream=True)
        *comments, (_, error) = held.writes
        assert (held.status, held.headers["content-type"].split(";")[0]) == (200, "text/event-stream")
        assert [(round(at_s, -1), body) for at_s, body in comments] == [
            (s, KEEP_ALIVE) for s in (30, 40, 50, 60)
        ]
        assert error.startswith(b"event: error\n") == (endpoint in ("responses", "messages"))
        assert (held.last["error"]["type"], "x-request-id" in held.headers) == ("rate_limit_error", True)
        assert (await long).whole


@virtual_time
async def test_a_held_stream_is_answered_after_its_comments():
    async with served(Engine(max_requests=1)) as cell:
        _, held = await asyncio.gather(cell.ask(1000), cell.ask(1000, stream=True))
        assert (held.writes[0][1], held.whole) == (KEEP_ALIVE, True)


@pytest.mark.parametrize(("headers", "stream"), [({}, False), ({"x-slo-ttft-ms": "50000"}, True)])
@virtual_time
async def test_firm_and_unstreamed_requests_keep_their_true_status(headers, stream):
    async with served(Engine(max_requests=1), max_wait_s=45) as cell:
        long = cell.ask(1500)
        await asyncio.sleep(1)
        held = await cell.ask(headers=headers, stream=stream)
        assert (held.status, held.took_s > 40, (await long).whole) == (429, True, True)


@virtual_time
async def test_a_tenant_pays_for_what_a_client_used_before_it_left():
    async with served(Engine()) as cell:
        whole, left = (
            cell.ask(200, {"x-tenant": "stays"}),
            cell.ask(2000, {"x-tenant": "leaves"}, stream=True),
        )
        await whole
        left.cancel()
        await asyncio.wait([left])
        accounts = cell.cell.waiting._accounts
        assert accounts["leaves"].used_s == pytest.approx(accounts["stays"].used_s, rel=0.15)


@pytest.mark.parametrize(("ttft_ms", "most_at_once"), [("2000", range(8, 20)), ("1", range(40, 61))])
@virtual_time
async def test_a_flood_leaves_a_node_quick_for_another_tenants_limit_unless_that_is_hopeless(
    ttft_ms, most_at_once
):
    speed = LatencyProfile(0.01, 1e-3, 0.05, 0, 0.01)
    async with served(engine := Engine(speed), latency=speed) as cell:
        await cell.ask(2, {"x-tenant": "chat", "x-slo-ttft-ms": ttft_ms})
        flood = asyncio.gather(*(cell.ask(30, {"x-tenant": "flood"}) for _ in range(60)))
        await asyncio.sleep(3)
        running = engine.open
        assert all(answer.whole for answer in await flood)
    assert running in most_at_once
