"""Serves the page, its files and its state."""

from pathlib import Path

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import JSONResponse

from controller.cell import Cell
from controller.live.history import History
from controller.live.state import page_state

_STATIC = Path(__file__).with_name("static")
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {"Content-Security-Policy": "default-src 'self'", "Cache-Control": "no-cache"}


def live_routes(cell: Cell, history: History, *, scheduler_name: str, guarded: bool) -> APIRouter:
    """`guarded` says that the user routes need an API key."""
    router = APIRouter(include_in_schema=False)
    files = {path.name: path.read_bytes() for path in _STATIC.iterdir() if path.suffix in _MEDIA_TYPES}

    @router.get("/")
    async def page() -> Response:
        return await file("index.html")

    @router.get("/live/state")
    async def state() -> Response:
        return JSONResponse(page_state(cell, history, scheduler_name, guarded))

    @router.get("/live/{name}")
    async def file(name: str) -> Response:
        if name not in files:
            raise HTTPException(404)
        return Response(files[name], headers=_HEADERS, media_type=_MEDIA_TYPES[Path(name).suffix])

    return router
