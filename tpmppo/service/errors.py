"""Errors as HTTP answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.types import Scope

from tpmppo.errors import TpmppoError
from tpmppo.protocol.base import ErrorBody, dump_json
from tpmppo.protocol.endpoints import ENDPOINTS, InferenceRequest
from tpmppo.protocol.schedule import Reason
from tpmppo.service.root_path import route_path
from tpmppo.service.tracing import REQUEST_ID, request_id

_MOST_FIELDS_NAMED = 5
_JSON = "application/json"


@dataclass(eq=False)
class ApiError(TpmppoError):
    """Raise it anywhere under a route to answer with this status, in the shape of that route's API."""

    status: int
    code: str
    detail: str
    headers: dict[str, str] = field(default_factory=dict)
    param: str | None = None

    def __str__(self) -> str:
        return self.detail

    @property
    def blames_the_request(self) -> bool:
        """Whether the request itself is invalid, so that no other node would serve it."""
        return self.code in ("invalid_input", "context_length_exceeded", "too_large")

    @property
    def body(self) -> ErrorBody:
        return ErrorBody.model_construct(code=self.code, detail=self.detail, param=self.param)

    def response(self, scope: Scope) -> Response:
        """Under `/v1/` it has the shape of the endpoint that its path starts with, or else OpenAI's."""
        path, status = route_path(scope), self.status
        if path.startswith("/v1/"):
            adapters = (kind for name, kind in ENDPOINTS.items() if path.startswith(f"/v1/{name}"))
            body = next(adapters, InferenceRequest).error_body(status, self.body)
            status = 400 if status == 422 else status
        else:
            body = self.body.model_dump(exclude_none=True)
        return Response(dump_json(body), status, self.headers | {REQUEST_ID: request_id(scope)}, _JSON)


def stopping_error() -> ApiError:
    detail = "The server stopped before this request could end. Ask again."
    return ApiError(503, Reason.SHUTTING_DOWN, detail, {"Retry-After": "1"})


def internal_error() -> ApiError:
    return ApiError(
        500, "internal_error", "This is a bug in tpmppo. Please report it, with the server's log."
    )


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """A route's `responses`, for the errors that it may answer with."""
    return {status: {"model": ErrorBody} for status in statuses}


async def answer_error(request: Request, error: Exception) -> Response:
    unparsed = isinstance(error, HTTPException) and error.status_code == 400
    if unparsed and request.headers.get("content-encoding", "identity") != "identity":
        error = ApiError(422, "invalid_input", "A compressed body is not read. Send it as plain JSON.")
    elif unparsed:
        error = ApiError(422, "invalid_input", "The body is not valid JSON in UTF-8.")
    elif isinstance(error, RequestValidationError):
        error = ApiError(422, "invalid_input", _describe(error.errors()))
    elif isinstance(error, HTTPException):
        code, detail = error.detail.lower().replace(" ", "_"), f"{error.detail}. {_routes_hint(request)}"
        error = ApiError(error.status_code, code, detail, dict(error.headers or {}))
    return (error if isinstance(error, ApiError) else internal_error()).response(request.scope)


def _routes_hint(request: Request) -> str:
    paths = request.app.openapi()["paths"]
    served = ", ".join(f"{verb.upper()} {path}" for path in paths for verb in paths[path] if "/v1/" in path)
    docs = f"{request.scope.get('root_path', '')}/docs lists the routes."
    return (
        f"Under /v1 there are only {served}. {docs}" if served and "/v1/" in request.scope["path"] else docs
    )


def _describe(errors: Sequence[Any]) -> str:
    """The fields at fault, without their values: a value may be a prompt, or NaN, which JSON cannot hold."""
    lines = []
    for error in errors[:_MOST_FIELDS_NAMED]:
        if error["type"] == "json_invalid":
            return f"The body is not valid JSON: {error['ctx']['error']} at character {error['loc'][-1]}."
        if isinstance(error.get("input"), bytes):
            return "Send the body as JSON, with the header Content-Type: application/json."
        name = ".".join(str(part)[:64] for part in error["loc"][1:] or error["loc"])
        lines.append(f"{name}: {error['msg'].removeprefix('Value error, ')}")
    return "; ".join(lines).encode(errors="replace").decode()
