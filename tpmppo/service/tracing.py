"""What follows a request from its client to its engine: its start, its id, and W3C trace context."""

import uuid

from starlette.datastructures import Headers
from starlette.types import Scope

REQUEST_ID = "x-request-id"
FIRST_BYTE_S = "tpmppo.first_byte_s"  # In a scope: when its first byte came, by `time.monotonic`.
_LONGEST_ID = 256
_LONGEST_PASSED_ON = 8000  # Some engines refuse a header line of 8 KiB.
_PASSED_ON = ("traceparent", "tracestate", "baggage")


def request_id(scope: Scope, in_body: str | None = None) -> str:
    """The id that the client gave in its header or body, if that is safe to log. Otherwise a new one."""
    if REQUEST_ID not in scope:
        given = Headers(scope=scope).get(REQUEST_ID, in_body or "")
        scope[REQUEST_ID] = given if _is_plain(given, _LONGEST_ID) else uuid.uuid4().hex
    return str(scope[REQUEST_ID])


def trace_headers(scope: Scope, id_in_body: str | None = None) -> dict[str, str]:
    headers = Headers(scope=scope)
    given = {name: ",".join(headers.getlist(name)) for name in _PASSED_ON}
    passed = {name: text for name, text in given.items() if _is_plain(text, _LONGEST_PASSED_ON)}
    return passed | {REQUEST_ID: request_id(scope, id_in_body)}


def _is_plain(value: str, most_characters: int) -> bool:
    return 0 < len(value) <= most_characters and value.isascii() and value.isprintable()
