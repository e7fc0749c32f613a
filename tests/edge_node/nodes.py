"""Nodes inside the test's own event loop, whose clock can jump to the next timer."""

import asyncio
import functools
import itertools
import json
import math
import selectors
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

import psutil

from edge_node.engines.emulated.engine import EmulatedEngine
from edge_node.node import EdgeNode
from edge_node.serving.worker import Worker
from tpmppo.model.channel import Link
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory
from tpmppo.model.outcome import Limits
from tpmppo.model.progress import Progress
from tpmppo.model.spec import Spec
from tpmppo.protocol.endpoints import ENDPOINTS
from tpmppo.protocol.generate import GenerateRequest
from tpmppo.protocol.internal import Announcement
from tpmppo.service.errors import ApiError

GRACE_S = 0.25
PROFILE = LatencyProfile(prefill_s_per_token=1e-3, step_s=0.01, cached_s_per_token=1e-6)
MEMORY = KvMemory(capacity_tokens=1024, bytes_per_token=8, context_tokens=512, block_tokens=16)
_ids = itertools.count()


class _JumpingSelector(selectors.SelectSelector):
    now_s = 0.0

    def select(self, timeout=None):
        assert timeout is not None and self.now_s < 1e4, "Everything waits, and nothing will wake it"  # noqa: PT018
        self.now_s += timeout
        return []


def virtual_time(test):
    """Makes an async function a plain one."""

    def new_loop():
        loop = asyncio.SelectorEventLoop(selector := _JumpingSelector())
        loop.time = lambda: selector.now_s
        return loop

    @functools.wraps(test)
    def run(*arguments, **keywords):
        with asyncio.Runner(loop_factory=new_loop) as runner:
            return runner.run(test(*arguments, **keywords))

    return run


def real_time(test):
    @functools.wraps(test)
    def run(*arguments, **keywords):
        asyncio.run(test(*arguments, **keywords))

    return run


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def now_s():
    return asyncio.get_running_loop().time()


async def until(condition, timeout_s=60):
    async with asyncio.timeout(timeout_s):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


@asynccontextmanager
async def watched(engine, latency, name="node-1", grace_s=GRACE_S, **options):
    """A node on this engine. Whatever a test does, it must leave no request and no block behind."""
    node = EdgeNode(engine, Worker(name, grace_s, now_s), latency, **options)
    node.reports = []
    node.worker.on_report = node.reports.append
    health = asyncio.create_task(node.health.run())
    try:
        yield node
        await until(node.worker.idle.is_set)
        assert (beat(node).active, beat(node).kv_reserved_tokens) == ([], 0)
    finally:
        health.cancel()
        await asyncio.wait([health])
        await engine.aclose()
    assert health.cancelled(), health.exception()


@asynccontextmanager
async def emulated(latency=PROFILE, memory=MEMORY, name="node-1"):
    async with watched(EmulatedEngine("model", latency, memory), latency, name) as node:
        await until(lambda: node.health.state == "ready")
        yield node


def admission(prompt=10, cap=20, sequences=1, remaining_s=100, cached_share=0.0, uplink_s=0.0, **changes):
    """A request that has waited for half a second."""
    link, slo_s = Link(0.0, changes.pop("downlink_s_per_token", 0.0)), 0.5 + remaining_s
    limits = Limits(slo_s if changes.pop("has_deadline", True) else math.inf, **changes)
    spec = Spec((prompt,) * sequences, cap, limits, slo_s)
    return Progress(f"r{next(_ids)}", spec, spec.prompt_tokens, 7, 0.5, 0.5, link, uplink_s, cached_share)


def ticket_of(admitted):
    return f"ticket-{admitted.id}"


def announce(node, batching, *admissions, instance=None):
    tickets = {one.id: ticket_of(one) for one in admissions}
    fields = {"batching": batching, "requests": list(admissions), "tickets": tickets}
    with suppress(StopIteration):  # It never waits, so it needs no task.
        node.announce(Announcement(instance=instance or node.instance, **fields)).send(None)
    return admissions


def read(endpoint, body):
    return ENDPOINTS[endpoint].model_validate(body)


async def generate(node, admitted, **changes):
    """The answer or the error that a user gets, who comes once its upload is over."""
    await asyncio.sleep(admitted.uplink_s)
    values = {"ticket": ticket_of(admitted), "prompt": [1] * admitted.spec.prompt_tokens[0]} | changes
    return await or_error(node.generate(GenerateRequest(**values)))


async def complete(node, admitted, endpoint, body):
    """The pieces of the body that the node gives for a proxied request, and the error that ends it."""
    sent, body = [], read(endpoint, {"max_tokens": admitted.spec.max_output_tokens} | body)
    body.trace = {"x-request-id": "mine"}

    async def write(events):
        sent.append(events)

    if isinstance(report := await or_error(node.run(admitted, body, write)), ApiError):
        return sent, report
    if not any(each is report for each in node.reports):
        node.reports.append(report)
    return [*sent, report.unsent], None


def chunks_of(sent):
    events = b"".join(sent).split(b"\n\n")[:-1]
    return [json.loads(event.removeprefix(b"data: ")) for event in events if event.startswith(b"data: {")]


async def or_error(awaitable):
    try:
        return await awaitable
    except ApiError as error:
        return error


def beat(node):
    """The node's status and its work, as one object."""
    work = node.work()
    fields = {name: getattr(work, name) for name in work.__slots__} | {"active": list(work.active.values())}
    return SimpleNamespace(**dict(node.status("http://node", "http://node")), **fields)


def records(node):
    assert len({report.request_id for report in node.reports}) == len(node.reports)
    return {report.request_id: report.record for report in node.reports}


def outcomes(node):
    return sorted(record.outcome for record in records(node).values())
