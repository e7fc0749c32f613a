"""`/v1/completions`, `/v1/chat/completions` and `/v1/models`."""

import time
from typing import Annotated, Any

import httpx
from fastapi import APIRouter, Header, Request, Response

from controller.cell import Cell
from controller.front_door.messages import (
    ChatRequest,
    CompletionRequest,
    ModelCard,
    ModelList,
    OpenAiProblem,
)
from controller.front_door.reception import Defaults, Reception
from controller.tokenizer import Tokenizer
from tpmppo.protocol.base import MAX_SLO_S
from tpmppo.service.problems import Refusal

Slo = Annotated[
    float | None, Header(alias="x-slo-s", gt=0, le=MAX_SLO_S, description="The deadline, in seconds.")
]
_ANSWERS: dict[int | str, dict[str, Any]] = {
    200: {"description": "OpenAI's answer.", "content": {"text/event-stream": {}}},
    "4XX": {"model": OpenAiProblem},
    "5XX": {"model": OpenAiProblem},
}


def front_door_routes(
    cell: Cell, client: httpx.AsyncClient, tokenizer: Tokenizer, defaults: Defaults
) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["OpenAI"], responses=_ANSWERS)
    created, reception = int(time.time()), Reception(cell, client, tokenizer, defaults)

    @router.post("/completions")
    async def completions(asked: CompletionRequest, request: Request, slo_s: Slo = None) -> Response:
        return await reception.take(asked, request, slo_s)

    @router.post("/chat/completions")
    async def chat_completions(asked: ChatRequest, request: Request, slo_s: Slo = None) -> Response:
        return await reception.take(asked, request, slo_s)

    @router.get("/models")
    async def models() -> ModelList:
        engines = {m.heartbeat.model: m.heartbeat.engine for m in cell.registry.ready(cell.clock())}
        return ModelList(
            data=[ModelCard(id=name, created=created, owned_by=by) for name, by in engines.items()]
        )

    @router.get("/models/{name:path}")
    async def model(name: str) -> ModelCard:
        for card in (await models()).data:
            if card.id == name:
                return card
        raise Refusal(404, "model_not_found", "No ready node serves that model. /v1/models lists them.")

    return router
