"""The FastAPI application that both services start from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.cors import CORSMiddleware
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    disable_created_metrics,
    generate_latest,
)
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from tpmppo.service.api_page import add_api_page
from tpmppo.service.errors import ApiError, answer_error, documented
from tpmppo.service.gate import REFUSAL_CODES, Gate, Keys, OnRefusal, Shortcut
from tpmppo.service.output import DROPPED_LINES
from tpmppo.service.root_path import RootPath

# What a page from another origin may read of an answer's headers.
_EXPOSED = "x-request-id x-tpmppo-node x-tpmppo-wait-s x-tpmppo-reason x-should-retry retry-after"
_EXPOSED += " x-tpmppo-fallback" + "".join(
    f" x-ratelimit-{a}-{b}" for a in ("limit", "remaining", "reset") for b in ("requests", "tokens")
)


@dataclass(frozen=True)
class WebSettings:
    """The prefix under which a reverse proxy shows a service, and the origins whose pages may call it."""

    root_path: str = ""
    allowed_origins: Sequence[str] = ()


class _Service(FastAPI):
    """Our middleware goes in `front` of FastAPI's own, so that a shortcut's tokens pass through neither."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.front: ASGIApp = super().__call__

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self.front(scope, receive, send)


def service_app(
    title: str,
    *,
    keys: Keys,
    web: WebSettings,
    registry: CollectorRegistry,
    unready_because: Callable[[], str | None],
    shortcut: Shortcut,
    on_refusal: OnRefusal = lambda path, code: None,
) -> FastAPI:
    """An app with probes, metrics and uniform errors, behind a gate."""
    disable_created_metrics()  # type: ignore[no-untyped-call]
    refusals = Counter("tpmppo_gate_refusals", "Requests that reached no route.", ["code"], registry=registry)
    refusals_by_code = {code: refusals.labels(code) for code in REFUSAL_CODES}
    registry.register(DROPPED_LINES)

    def refused(path: str, code: str) -> None:
        refusals_by_code[code].inc()
        on_refusal(path, code)

    app = _Service(
        title=title, version=version("tpmppo"), docs_url=None, redoc_url=None, root_path=web.root_path
    )
    add_api_page(app, keys.user_paths)
    app.front = RootPath(Gate(app.front, keys, shortcut, refused), web.root_path)
    if web.allowed_origins:  # Outside the gate: a preflight has no key, and errors need the headers too.
        exposed = _EXPOSED.split()
        app.front = CORSMiddleware(
            app.front, web.allowed_origins, ["GET", "POST"], ["*"], expose_headers=exposed
        )
    for kind in (ApiError, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, answer_error)

    @app.get("/healthz", tags=["operations"])
    async def healthz() -> dict[str, str]:
        """The process is alive."""
        return {"status": "ok"}

    @app.get("/health", include_in_schema=False)  # vLLM's name for it, which its clients ask first.
    @app.get("/readyz", tags=["operations"], responses=documented(503))
    async def readyz() -> dict[str, str]:
        """Requests can be served."""
        if reason := unready_because():
            raise ApiError(503, "unready", reason)
        return {"status": "ready"}

    @app.get("/metrics", tags=["operations"], response_class=Response)
    async def metrics() -> Response:
        """For Prometheus."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return app
