"""The routes under `/v1/`. Fields that their schemas do not list pass through to the engine."""

import json
import time
from contextlib import suppress
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from starlette.types import Scope

from controller.api.openai.headers import HEADER_PARAMETERS
from controller.api.openai.proxy import Proxy
from controller.api.openai.schemas import (
    ContextManagement,
    InferenceError,
    MessageTokens,
    ModelCard,
    ModelList,
)
from controller.api.token_counting import TokenCounter
from controller.state.nodes import RegisteredNode
from tpmppo.protocol.endpoints import ENDPOINTS, InferenceRequest
from tpmppo.protocol.endpoints.messages import MessagesRequest
from tpmppo.service.errors import ApiError
from tpmppo.service.gate import KEY_OWNER
from tpmppo.service.root_path import route_path
from tpmppo.service.streaming import ProxyResponse

_BY_PATH = {f"/v1/{name}": adapter for name, adapter in ENDPOINTS.items()}
_ANSWERS: dict[int | str, dict[str, Any]] = {
    200: {"description": "The engine's answer.", "content": {"text/event-stream": {}}},
    "4XX": {"model": InferenceError},
    "5XX": {"model": InferenceError},
}


def openai_shortcut(proxy: Proxy, scope: Scope, content: bytes) -> Response | None:
    """A valid request to an endpoint skips FastAPI, which would add a tenth to its CPU time.

    Any other goes on to the routes below, which word the errors and make the API page.
    """
    adapter = _BY_PATH.get(route_path(scope))
    if adapter and scope["method"] == "POST" and (b"content-type", b"application/json") in scope["headers"]:
        with suppress(ValueError):
            return _response(proxy, adapter.model_validate(json.loads(content)), scope)
    return None


def _response(proxy: Proxy, body: InferenceRequest, scope: Scope) -> Response:
    serve = partial(proxy.serve, body, scope)
    return ProxyResponse(serve, lambda error: body.error_event(error.status, error.body))


def openai_routes(proxy: Proxy, counter: TokenCounter) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["OpenAI"], responses=_ANSWERS)
    created = int(time.time())

    def add_endpoint(adapter: type[InferenceRequest]) -> None:
        async def infer(body: InferenceRequest, http: Request) -> Response:
            return _response(proxy, body, http.scope)

        infer.__annotations__["body"], infer.__doc__ = adapter, adapter.__doc__  # FastAPI reads these.
        name = adapter.endpoint.replace("/", "_")
        router.post(f"/{adapter.endpoint}", name=name, openapi_extra=HEADER_PARAMETERS)(infer)

    for adapter in ENDPOINTS.values():
        add_endpoint(adapter)

    @router.post("/messages/count_tokens")
    async def count_tokens(body: MessagesRequest, http: Request) -> MessageTokens:
        target = await proxy.targets.find(body, http.scope.get(KEY_OWNER) or "")
        # No engine can count a message's media without harm, so those are estimated.
        [count] = (
            proxy.sizer.estimate(body, target).tokens if body.has_media else await counter.count(target, body)
        )
        unedited = ContextManagement(original_input_tokens=count)
        return MessageTokens(input_tokens=count, context_management=unedited)

    def card_of(name: str, nodes: list[RegisteredNode]) -> ModelCard:
        """That of the largest node that has the model, with its limit if that is known."""
        node = max(reversed(nodes), key=lambda node: node.memory.longest_request_tokens)
        card = node.models[node.model_for(proxy.targets.aliases.get(name, (name,))) or node.status.model]
        is_unknown = node.status.traits.embeds or node.status.load_s
        limit = {} if is_unknown else {"max_model_len": node.memory.longest_request_tokens}
        usual = {"created": created, "owned_by": node.status.engine}
        return ModelCard.model_validate(usual | card | limit | {"id": name})

    @router.get("/models")
    async def models(http: Request) -> ModelList:
        offering = proxy.targets.offering(http.scope.get(KEY_OWNER) or "")
        return ModelList(data=[card_of(*each) for each in offering.items()])

    @router.get("/models/{name:path}")
    async def model(name: str, http: Request) -> ModelCard:
        offering = proxy.targets.offering(http.scope.get(KEY_OWNER) or "")
        if not (nodes := offering.get(proxy.targets.known_as(name) or "")):
            raise ApiError(404, "model_not_found", "No ready node serves that model. /v1/models lists them.")
        return card_of(name, nodes)

    return router
