"""`/v1/completions`, `/v1/chat/completions` and `/v1/models`."""

import time
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Header, Request, Response

from controller.api.openai.proxy import Proxy
from controller.api.openai.schemas import (
    ChatRequest,
    CompletionRequest,
    ModelCard,
    ModelList,
    OpenAiErrorBody,
)
from controller.state.cell import CellState
from tpmppo.protocol.base import MAX_SLO_S
from tpmppo.service.errors import ApiError
from tpmppo.service.streaming import ProxyResponse

Slo = Annotated[
    float | None, Header(alias="x-slo-s", gt=0, le=MAX_SLO_S, description="The deadline, in seconds.")
]
_ANSWERS: dict[int | str, dict[str, Any]] = {
    200: {"description": "OpenAI's answer.", "content": {"text/event-stream": {}}},
    "4XX": {"model": OpenAiErrorBody},
    "5XX": {"model": OpenAiErrorBody},
}


def openai_routes(cell: CellState, proxy: Proxy) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["OpenAI"], responses=_ANSWERS)
    created = int(time.time())

    @router.post("/completions")
    async def completions(body: CompletionRequest, http: Request, slo_s: Slo = None) -> Response:
        return ProxyResponse(partial(proxy.serve, body, http, slo_s))

    @router.post("/chat/completions")
    async def chat_completions(body: ChatRequest, http: Request, slo_s: Slo = None) -> Response:
        return ProxyResponse(partial(proxy.serve, body, http, slo_s))

    @router.get("/models")
    async def models() -> ModelList:
        engines = {n.heartbeat.model: n.heartbeat.engine for n in cell.nodes.ready(cell.clock())}
        return ModelList(
            data=[ModelCard(id=name, created=created, owned_by=by) for name, by in engines.items()]
        )

    @router.get("/models/{name:path}")
    async def model(name: str) -> ModelCard:
        for card in (await models()).data:
            if card.id == name:
                return card
        raise ApiError(404, "model_not_found", "No ready node serves that model. /v1/models lists them.")

    return router
