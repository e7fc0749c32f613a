"""Puts the controller together, and runs it."""

import asyncio
import logging
import math
import socket
import time
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from fastapi import FastAPI
from prometheus_client import CollectorRegistry

from controller.api.defaults import Defaults
from controller.api.openai.proxy import Proxy
from controller.api.openai.routes import openai_routes, openai_shortcut
from controller.api.openai.shedding import LoadShedder
from controller.api.openai.sizing import Sizer
from controller.api.openai.targets import Targets
from controller.api.routes import node_routes, user_routes
from controller.api.token_counting import TokenCounter
from controller.config.file import Config
from controller.config.watcher import ConfigWatcher
from controller.monitoring.history import History
from controller.monitoring.live_page import live_routes
from controller.monitoring.metrics import ControllerMetrics
from controller.monitoring.request_log import LogFile, RequestLog
from controller.monitoring.trace_recorder import TraceRecorder
from controller.monitoring.usage import UsageBook
from controller.remote.leases import Leases
from controller.remote.node import RemoteNode
from controller.scheduling.decisions import OwnUplink
from controller.scheduling.dry_run import DryRun
from controller.scheduling.loop import SlotLoop
from controller.scheduling.runner import SchedulerRunner
from controller.state.cell import CellState
from controller.state.description import CellDescription
from policy.registry import load_live_scheduler
from tpmppo.model.allocator import Allocator
from tpmppo.model.outcome import Limits
from tpmppo.model.scheduler import Scheduler
from tpmppo.model.spec import OnMiss
from tpmppo.protocol.endpoints import ENDPOINTS
from tpmppo.protocol.schedule import Reason
from tpmppo.service.app import WebSettings, service_app
from tpmppo.service.client import HttpClient
from tpmppo.service.gate import Keys
from tpmppo.service.server import is_loopback, serve
from tpmppo.service.tasks import first_of

_USER_PATHS = ("/schedule", "/plan", "/tokenize", "/nodes", "/usage", "/v1/")
_INFERENCE_PATHS = ("/schedule", *(f"/v1/{name}" for name in ENDPOINTS))
# A very short slot must not turn a hiccup of the host into a fallback.
_LEAST_DECISION_BUDGET_S = 0.1
_PLAN_BUDGET_S = 10.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ControllerSettings:
    """The defaults are for a request that states no limit, or no cap. If None, the mode has its own."""

    description: CellDescription
    scheduler_name: str
    scheduler: Scheduler
    plan_scheduler: Scheduler
    default_limits: Limits | None
    default_max_tokens: int | None
    strict_models: bool
    web: WebSettings
    api_key: str | None = None
    recorder: TraceRecorder | None = None
    on_miss: OnMiss | None = None  # For a request that does not say.
    max_wait_s: float | None = None  # A patient request is rejected after waiting this long.
    drain_timeout_s: float = math.inf
    config: ConfigWatcher | None = None
    request_log: LogFile | None = None
    allocator: Allocator | None = None  # In place of the uplink's solver.

    async def watch_config(self) -> None:
        await (self.config.watch() if self.config else asyncio.Future())


class Controller(NamedTuple):
    app: FastAPI
    cell: CellState
    slots: SlotLoop
    registry: CollectorRegistry


def build_controller(settings: ControllerSettings, secret: str | None = None) -> Controller:
    """A controller with no nodes yet. `secret` is for the routes of nodes in other processes."""
    description, cell = (
        settings.description,
        CellState(settings.description, time.monotonic, settings.max_wait_s or math.inf),
    )
    mode = cell.mode
    metrics, history = ControllerMetrics(), History(cell.clock, mode.timeline_group_s / description.slot_s)
    cell.on_start = [metrics.started, history.started]
    book, request_log = UsageBook(cell.tenants), RequestLog(cell, settings.request_log)
    cell.on_end = [each.ended for each in (metrics, history, book, request_log, settings.recorder) if each]
    metrics.watch(cell, settings.config)
    metrics.registry.register(book)

    counter, shedder = TokenCounter(), LoadShedder(cell.clock, lambda: cell.holding)
    defaults = Defaults(mode, cell.tenants, settings.default_limits, settings.on_miss)
    default_cap = settings.default_max_tokens or mode.default_cap
    sizer = Sizer(counter, default_cap, always_count=mode.counts_every_prompt)
    targets = Targets(cell, strict_models=settings.strict_models)
    proxy = Proxy(cell, targets, sizer, shedder, defaults, request_log.invalid)

    def apply(config: Config) -> None:
        cell.tenants.apply(config)
        targets.apply(config)
        if settings.recorder:
            settings.recorder.named_tenants = cell.tenants.named

    if settings.config:
        apply(settings.config.config)
        settings.config.on_change.append(apply)

    fallback = load_live_scheduler("deadline", description)
    budget_s = max(description.slot_s, _LEAST_DECISION_BUDGET_S)
    uplink = OwnUplink(settings.allocator, description.radio.bits_per_token) if settings.allocator else None
    runner = SchedulerRunner(
        settings.scheduler, fallback, budget_s, inline=mode.decides_inline, uplink=uplink
    )
    dry_run = DryRun(cell, SchedulerRunner(settings.plan_scheduler, fallback, _PLAN_BUDGET_S, uplink=uplink))

    def unready_because() -> str | None:
        if cell.draining:
            return "The controller is stopping."
        return None if cell.nodes.ready() else "No node is ready. See /nodes."

    def count_refusal(path: str, code: str) -> None:
        """As a request, if it asked for inference and nothing is known to be wrong with it."""
        if path in _INFERENCE_PATHS and code in ("client_left", Reason.OVERLOADED, Reason.SHUTTING_DOWN):
            cell.count_early_end(None, None if code == "client_left" else Reason(code))

    app = service_app(
        "tpmppo controller",
        keys=Keys(secret, settings.api_key, _USER_PATHS, cell.tenants),
        web=settings.web,
        registry=metrics.registry,
        unready_because=unready_because,
        shortcut=partial(openai_shortcut, proxy),
        on_refusal=count_refusal,
    )
    # `/schedule` is busy, so it goes first, and not by include_router, which adds a layer of routing.
    app.router.routes[:0] = user_routes(cell, dry_run, targets, counter, defaults, book).routes
    app.include_router(openai_routes(proxy, counter))
    name, has_key = settings.scheduler_name, settings.api_key is not None
    app.include_router(
        live_routes(cell, history, book, settings.config, scheduler_name=name, has_key=has_key)
    )
    return Controller(app, cell, SlotLoop(cell, runner, metrics), metrics.registry)


async def run_controller(settings: ControllerSettings, listener: socket.socket, secret: str) -> None:
    """Run a controller whose nodes are in other processes."""
    app, cell, slots, _ = build_controller(settings, secret)
    async with aclosing(HttpClient(secret)) as client:
        leases = Leases(cell, partial(RemoteNode, client, cell.description.batching, cell.clock))
        app.router.routes += node_routes(cell, leases).routes
        host, port = listener.getsockname()[:2]
        log.info("Listening on %s:%d for the scenario %r", host, port, cell.description.name)
        warn_if_unguarded(settings, listener)
        drain = partial(slots.drain, settings.drain_timeout_s)
        await serve(
            app, listener, lambda: first_of(slots.run(), leases.watch(), settings.watch_config()), drain
        )


def warn_if_unguarded(settings: ControllerSettings, listener: socket.socket) -> None:
    has_keys = settings.api_key or (settings.config and settings.config.config.has_keys)
    if not has_keys and not is_loopback(listener):
        log.warning("Anyone who can reach this port can use the cell. Set TPMPPO_API_KEY to guard it.")
