"""The live page at `/`: its files, and the document that it polls, which is no part of the API."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import JSONResponse

from controller.config.watcher import ConfigWatcher
from controller.monitoring.history import BIN_S, BINS, BatchHistory, Bin, History
from controller.monitoring.usage import UsageBook
from controller.state.cell import CellState
from tpmppo.model.outcome import Outcome

_STATIC = Path(__file__).with_name("static")
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {"Content-Security-Policy": "default-src 'self'", "Cache-Control": "no-cache"}
RECENT_S = 30
TIMELINE_S = 30


def live_routes(
    cell: CellState,
    history: History,
    book: UsageBook,
    config: ConfigWatcher | None,
    *,
    scheduler_name: str,
    has_key: bool,
) -> APIRouter:
    """`has_key` says that the operator has set an API key."""
    router = APIRouter(include_in_schema=False)
    files = {path.name: path.read_bytes() for path in _STATIC.iterdir() if path.suffix in _MEDIA_TYPES}

    @router.get("/")
    async def page() -> Response:
        return await file("index.html")

    @router.get("/live/state")
    async def state() -> Response:
        shown = page_state(cell, history, scheduler_name, has_key or cell.tenants.keys_required)
        tenants = [{"name": name} | totals for name, totals in book.by_tenant() if cell.tenants.named]
        return JSONResponse(shown | {"tenants": tenants, "config_problem": config.problem if config else ""})

    @router.get("/live/requests/{request_id}")
    async def whereabouts(request_id: str) -> Response:
        """For the form, whose answer names its node only once the first token has come."""
        return JSONResponse({"node": cell.server_running(request_id)})

    @router.get("/live/{name}")
    async def file(name: str) -> Response:
        if name not in files:
            raise HTTPException(404)
        return Response(files[name], headers=_HEADERS, media_type=_MEDIA_TYPES[Path(name).suffix])

    return router


def page_state(cell: CellState, history: History, scheduler_name: str, guarded: bool) -> dict[str, Any]:
    """The page needs no key, so of a `guarded` cell it shows nothing that only /nodes would tell."""
    description, bins, timelines = cell.description, history.bins(), _timelines(cell, history)
    hidden = {"url", "engine_url", "detail"} if guarded else {"url", "engine_url"}
    overdue, oldest_wait_s = cell.waiting.overdue(cell.clock())
    return {
        "scenario": description.name,
        "scheduler": scheduler_name,
        "batching": description.batching,
        "slot_s": description.slot_s,
        "guarded": guarded,
        "recent": _summary(bins[-RECENT_S // BIN_S :]),
        "overdue": {"requests": overdue, "oldest_wait_s": oldest_wait_s},
        "bin_s": BIN_S,
        "bins": [{}] * (BINS - len(bins)) + [each.outcomes for each in bins],
        "timeline_s": TIMELINE_S,
        "nodes": [n.model_dump(exclude=hidden) | {"batches": timelines[n.name]} for n in cell.node_infos()],
    }


def _summary(bins: Sequence[Bin]) -> dict[str, Any]:
    answered = sum(each.answered for each in bins)
    late = sum((each.late for each in bins), Counter[tuple[str, ...]]())
    mean_s: defaultdict[str, float] = defaultdict(float)
    for each in bins:
        for part, total_s in each.latency_s.items():
            mean_s[part] += total_s / answered
    return {
        "span_s": len(bins) * BIN_S,
        "outcomes": sum((each.outcomes for each in bins), Counter()),
        "reasons": sum((each.reasons for each in bins), Counter()),
        "late": [{"limits": limits, "count": count} for limits, count in late.items()],
        "prompt_tokens": sum(each.prompt_tokens for each in bins),
        "cached_tokens": sum(each.cached_tokens for each in bins),
        "latency_s": mean_s,
    }


def _timelines(cell: CellState, history: History) -> defaultdict[str | None, list[dict[str, Any]]]:
    now_s = cell.clock()
    # From the cell, not the history: a request that is retried elsewhere never ends in its first batch.
    under_way = {
        (node.server, history.first_slot(request.slot))
        for node in cell.nodes
        for request in node.in_flight.values()
    }
    timelines = defaultdict(list)
    for (node, slot), batch in history.batches.items():
        running = (node, slot) in under_way
        if running or now_s - batch.last_event_s - batch.downlink_s < TIMELINE_S:
            age_s = now_s - batch.started_s
            due = batch.outcomes.total() if running else batch.size
            timelines[node].append(
                {
                    "age_s": age_s,
                    "size": batch.size,
                    "outcomes": batch.outcomes,
                    "missed": batch.outcomes[Outcome.GOOD] < due,
                    "phases_s": _unanswered(batch, "running", age_s) if running else _ended(batch),
                }
            )
    return timelines


def _ended(batch: BatchHistory) -> dict[str, float]:
    if not (timing := batch.slowest):
        return _unanswered(batch, "unanswered", batch.last_event_s - batch.started_s)
    gathering_s = timing.uplink_s + timing.batching_s
    uplink_s = min(batch.uplink_s, gathering_s)
    return {
        "uplink": uplink_s,
        "batching": gathering_s - uplink_s,
        "prefill": timing.prefill_s,
        "decode": timing.decode_s,
        "downlink": batch.downlink_s,
    }


def _unanswered(batch: BatchHistory, phase: str, length_s: float) -> dict[str, float]:
    uplink_s = min(batch.uplink_s, length_s)
    return {"uplink": uplink_s, phase: length_s - uplink_s}
