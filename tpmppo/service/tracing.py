"""The headers that follow a request from its client to its engine: its id, and W3C trace context."""

import uuid

from starlette.datastructures import Headers
from starlette.types import Scope

REQUEST_ID = "x-request-id"
_LONGEST_ID = 256
_PASSED_ON = ("traceparent", "tracestate", "baggage")


def request_id(scope: Scope, in_body: str | None = None) -> str:
    """The client's own id, from its header or else its body, if it is safe in a log. Or else a new one."""
    if REQUEST_ID not in scope:
        given = Headers(scope=scope).get(REQUEST_ID, in_body or "")
        scope[REQUEST_ID] = given if _is_plain(given) and len(given) <= _LONGEST_ID else uuid.uuid4().hex
    return str(scope[REQUEST_ID])


def trace_headers(scope: Scope, id_in_body: str | None = None) -> dict[str, str]:
    headers = Headers(scope=scope)
    values = {name: ",".join(headers.getlist(name)) for name in _PASSED_ON}
    return {name: v for name, v in values.items() if _is_plain(v)} | {
        REQUEST_ID: request_id(scope, id_in_body)
    }


def _is_plain(value: str) -> bool:
    return bool(value) and value.isascii() and value.isprintable()
