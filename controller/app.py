"""Puts the controller together, and runs it."""

import logging
import socket
import time
from dataclasses import dataclass

import httpx
from fastapi import FastAPI

from controller.cell import Cell
from controller.decider import Decider
from controller.dry_run import DryRun
from controller.front_door.reception import Defaults
from controller.front_door.routes import front_door_routes
from controller.live.history import History
from controller.live.routes import live_routes
from controller.metrics import Metrics
from controller.routes import node_routes, user_routes
from controller.slots import SlotLoop
from controller.tokenizer import Tokenizer
from policy import load_scheduler
from tpmppo.model.scenario import Scenario
from tpmppo.model.scheduler import Scheduler
from tpmppo.service.app import service_app
from tpmppo.service.client import http_client
from tpmppo.service.server import is_loopback, serve

_USER_PATHS = ("/schedule", "/plan", "/tokenize", "/nodes", "/v1/")
# A very short slot must not turn a hiccup of the host into a fallback.
_LEAST_DECISION_BUDGET_S = 0.1
_PLAN_BUDGET_S = 10.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    scenario: Scenario
    scheduler_name: str
    scheduler: Scheduler
    plan_scheduler: Scheduler
    secret: str
    defaults: Defaults
    api_key: str | None = None


def build_controller(settings: Settings, client: httpx.AsyncClient) -> tuple[FastAPI, SlotLoop]:
    scenario, metrics, history = settings.scenario, Metrics(), History(time.monotonic)
    cell = Cell(scenario, time.monotonic, [metrics, history])
    metrics.watch(cell)

    tokenizer = Tokenizer(client)
    fallback = load_scheduler("deadline", scenario)
    decider = Decider(settings.scheduler, fallback, max(scenario.slot_s, _LEAST_DECISION_BUDGET_S))
    dry_run = DryRun(cell, Decider(settings.plan_scheduler, fallback, _PLAN_BUDGET_S))

    def unready_because() -> str | None:
        if cell.draining:
            return "The controller is stopping."
        return None if cell.registry.ready(cell.clock()) else "No node is ready. See /nodes."

    app = service_app(
        "tpmppo controller",
        secret=settings.secret,
        registry=metrics.registry,
        unready_because=unready_because,
        api_key_for=lambda path: settings.api_key if path.startswith(_USER_PATHS) else None,
    )
    # First in line, and not included: an included router adds a layer of routing to each request.
    app.router.routes[:0] = user_routes(cell, dry_run, tokenizer).routes
    app.include_router(front_door_routes(cell, client, tokenizer, settings.defaults))
    app.include_router(node_routes(cell))
    guarded = settings.api_key is not None
    app.include_router(live_routes(cell, history, scheduler_name=settings.scheduler_name, guarded=guarded))
    return app, SlotLoop(cell, decider, metrics, client)


async def run_controller(settings: Settings, listener: socket.socket) -> None:
    async with http_client(settings.secret) as client:
        app, slots = build_controller(settings, client)
        host, port = listener.getsockname()[:2]
        log.info("Listening on %s:%d for the scenario %r", host, port, settings.scenario.name)
        if not settings.api_key and not is_loopback(listener):
            log.warning("Anyone who can reach this port can use the cell. Set TPMPPO_API_KEY to guard it.")
        await serve(app, listener, slots.run, slots.drain)
