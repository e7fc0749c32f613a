"""Errors as HTTP answers."""

from collections.abc import Mapping, Sequence
from typing import Any

from fastapi import Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException

from tpmppo.errors import TpmppoError
from tpmppo.protocol.base import ErrorBody

_OPENAI_TYPES = {401: "authentication_error", 429: "rate_limit_error"}
_MOST_FIELDS_NAMED = 5


class ApiError(TpmppoError):
    """Raise it anywhere under a route to answer with this status."""

    def __init__(self, status: int, code: str, detail: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(detail)
        self.status, self.code, self.detail, self.headers = status, code, detail, dict(headers or {})

    @property
    def blames_the_request(self) -> bool:
        """Whether the request itself is invalid, so that no other node would serve it."""
        return self.status in (400, 413, 422)

    def openai_body(self) -> dict[str, Any]:
        kind = _OPENAI_TYPES.get(
            self.status, "server_error" if self.status >= 500 else "invalid_request_error"
        )
        return {"error": {"message": self.detail, "type": kind, "param": None, "code": self.code}}

    def response(self, path: str) -> JSONResponse:
        if path.startswith("/v1/"):
            return JSONResponse(self.openai_body(), 400 if self.status == 422 else self.status, self.headers)
        return JSONResponse({"code": self.code, "detail": self.detail}, self.status, self.headers)


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """A route's `responses`, for the errors that it may answer with."""
    return {status: {"model": ErrorBody} for status in statuses}


async def answer_error(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, RequestValidationError):
        error = ApiError(422, "invalid_input", _describe(error.errors()))
    elif isinstance(error, HTTPException) and error.status_code == 400:
        error = ApiError(422, "invalid_input", "The body is not valid JSON in UTF-8.")
    elif isinstance(error, HTTPException):
        code = error.detail.lower().replace(" ", "_")
        error = ApiError(error.status_code, code, f"{error.detail}. /docs lists the routes.", error.headers)
    assert isinstance(error, ApiError)
    return error.response(request.scope["path"])


def _describe(errors: Sequence[Any]) -> str:
    """Names fields but never repeats values, which may be prompts, or NaN."""
    lines = []
    for error in errors[:_MOST_FIELDS_NAMED]:
        if error["type"] == "json_invalid":
            return f"The body is not valid JSON: {error['ctx']['error']} at character {error['loc'][-1]}."
        if isinstance(error.get("input"), bytes):
            return "Send the body as JSON, with the header Content-Type: application/json."
        field = ".".join(str(part)[:64] for part in error["loc"][1:] or error["loc"])
        lines.append(f"{field}: {error['msg'].removeprefix('Value error, ')}")
    return "; ".join(lines).encode(errors="replace").decode()
