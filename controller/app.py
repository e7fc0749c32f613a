"""Puts the controller together, and runs it."""

import logging
import socket
import time
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from fastapi import FastAPI
from prometheus_client import CollectorRegistry

from controller.api.openai.proxy import Proxy
from controller.api.openai.routes import openai_routes
from controller.api.openai.shedding import LoadShedder
from controller.api.openai.sizing import Sizer
from controller.api.openai.targets import Targets
from controller.api.routes import node_routes, user_routes
from controller.api.token_counting import TokenCounter
from controller.monitoring.history import History
from controller.monitoring.live_page import live_routes
from controller.monitoring.metrics import ControllerMetrics
from controller.monitoring.trace_recorder import TraceRecorder
from controller.node_api import ApiOf, RemoteNode
from controller.scheduling.dry_run import DryRun
from controller.scheduling.loop import SlotLoop
from controller.scheduling.runner import SchedulerRunner
from controller.state.cell import CellState
from policy import load_scheduler
from tpmppo.model.outcome import Limits
from tpmppo.model.scenario import Scenario
from tpmppo.model.scheduler import Scheduler
from tpmppo.service.app import WebSettings, service_app
from tpmppo.service.client import HttpClient
from tpmppo.service.server import is_loopback, serve

_USER_PATHS = ("/schedule", "/plan", "/tokenize", "/nodes", "/v1/")
# A very short slot must not turn a hiccup of the host into a fallback.
_LEAST_DECISION_BUDGET_S = 0.1
_PLAN_BUDGET_S = 10.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ControllerSettings:
    """The defaults are for a request that states no limit, and for an OpenAI call with no cap."""

    scenario: Scenario
    scheduler_name: str
    scheduler: Scheduler
    plan_scheduler: Scheduler
    secret: str
    default_limits: Limits
    default_max_tokens: int | None
    strict_models: bool
    web: WebSettings
    api_key: str | None = None
    recorder: TraceRecorder | None = None


class Controller(NamedTuple):
    app: FastAPI
    cell: CellState
    slots: SlotLoop
    registry: CollectorRegistry


def build_controller(settings: ControllerSettings, api_of: ApiOf) -> Controller:
    scenario, metrics, history = settings.scenario, ControllerMetrics(), History(time.monotonic)
    cell = CellState(
        scenario, time.monotonic, [metrics, history], settings.recorder.add if settings.recorder else None
    )
    metrics.watch(cell)

    counter, shedder = TokenCounter(api_of), LoadShedder(cell.clock, lambda: cell.holding)
    targets = Targets(cell, api_of, strict_models=settings.strict_models)
    sizer = Sizer(scenario, counter, settings.default_max_tokens)
    proxy = Proxy(cell, api_of, targets, sizer, shedder, settings.default_limits)
    fallback = load_scheduler("deadline", scenario)
    runner = SchedulerRunner(settings.scheduler, fallback, max(scenario.slot_s, _LEAST_DECISION_BUDGET_S))
    dry_run = DryRun(cell, SchedulerRunner(settings.plan_scheduler, fallback, _PLAN_BUDGET_S))

    def unready_because() -> str | None:
        if cell.draining:
            return "The controller is stopping."
        return None if cell.nodes.ready(cell.clock()) else "No node is ready. See /nodes."

    app = service_app(
        "tpmppo controller",
        secret=settings.secret,
        web=settings.web,
        registry=metrics.registry,
        unready_because=unready_because,
        api_key_for=lambda path: settings.api_key if path.startswith(_USER_PATHS) else None,
    )
    # The busiest routes go first, and not by include_router, which adds a layer of routing to each request.
    app.router.routes[:0] = user_routes(cell, dry_run, counter, settings.default_limits).routes
    app.router.routes[:0] = openai_routes(cell, proxy, counter).routes
    guarded = settings.api_key is not None
    app.include_router(live_routes(cell, history, scheduler_name=settings.scheduler_name, guarded=guarded))
    return Controller(app, cell, SlotLoop(cell, runner, metrics, api_of), metrics.registry)


async def run_controller(settings: ControllerSettings, listener: socket.socket) -> None:
    async with aclosing(HttpClient(settings.secret)) as client:
        app, cell, slots, _ = build_controller(settings, partial(RemoteNode, client))
        app.router.routes += node_routes(cell).routes
        host, port = listener.getsockname()[:2]
        log.info("Listening on %s:%d for the scenario %r", host, port, settings.scenario.name)
        warn_if_unguarded(settings, listener)
        await serve(app, listener, slots.run, slots.drain)


def warn_if_unguarded(settings: ControllerSettings, listener: socket.socket) -> None:
    if not settings.api_key and not is_loopback(listener):
        log.warning("Anyone who can reach this port can use the cell. Set TPMPPO_API_KEY to guard it.")
