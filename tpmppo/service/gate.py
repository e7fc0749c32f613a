"""The gate lets a request in to the routes if it has the right key, and there is room for its body."""

import asyncio
import hmac
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple, Protocol

from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tpmppo.protocol.base import MAX_BODY_BYTES
from tpmppo.protocol.internal import INTERNAL
from tpmppo.service.errors import ApiError, internal_error, stopping_error
from tpmppo.service.json_limits import SMALL_BODY_BYTES, as_utf8, parsed_bytes
from tpmppo.service.memory import Reclaimer
from tpmppo.service.root_path import route_path
from tpmppo.service.tasks import let_streams_run

# Given a request and its body, the response of a busy route that skips FastAPI, or None for any other.
Shortcut = Callable[[Scope, bytes], ASGIApp | None]
# Called with the path and the error's code, for each request that ends at the gate.
OnRefusal = Callable[[str, str], None]

MAX_HELD_BYTES = 256 * 2**20
REFUSAL = "tpmppo.refusal"  # In a scope: the error for a user whose connection there is no room for.
KEY_OWNER = "tpmppo.key_owner"  # In a scope: the tenant whose key was shown, if it was a tenant's.
REFUSAL_CODES = "unauthorized", "too_large", "invalid_input", "overloaded", "client_left", "shutting_down"
_SLOW_TO_PARSE_BYTES = 2**19
_TICKET_PATH = "/generate"
_OPTIONS = Response(status_code=204, headers={"Allow": "GET, HEAD, POST, OPTIONS"})


class TenantKeys(Protocol):
    keys_required: bool

    def owner(self, key: bytes) -> str | None: ...


class Keys(NamedTuple):
    """The secret guards the `/internal/` routes. The API key or a tenant's opens those under `user_paths`."""

    secret: str | None
    api_key: str | None = None
    user_paths: tuple[str, ...] = ()
    tenants: TenantKeys | None = None


def bearer(key: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {key}"}


class Gate:
    """ASGI middleware. It also answers a request that hits a bug, or that the server's stop cuts off."""

    def __init__(self, app: ASGIApp, keys: Keys, shortcut: Shortcut, on_refusal: OnRefusal) -> None:
        self._app, self._keys, self._shortcut, self._on_refusal = app, keys, shortcut, on_refusal
        # By the key that was shown. A ticket is inside its body, so strangers can fill only their own share.
        self._held_bytes = Counter[str | None]()
        self._reclaimer = Reclaimer()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] == "HEAD":  # The server, which keeps the first scope, leaves out the body.
            scope = {**scope, "method": "GET"}
        upload = _Upload(receive)
        try:
            await self._pass(scope, upload, send)
            return
        except ApiError as raised:
            error = raised.with_traceback(None)  # Its frames would keep the body in memory.
        except asyncio.CancelledError:  # Only the server cancels a request, as it stops.
            error, upload.ended = stopping_error(), True
        except Exception:
            await upload.answer(internal_error().response(scope), send)
            raise
        if not upload.admitted:
            self._on_refusal(route_path(scope), error.code)
        await upload.answer(error.response(scope), send)

    async def _pass(self, scope: Scope, upload: "_Upload", send: Send) -> None:
        if scope["method"] == "OPTIONS":  # HAProxy's health check.
            await _OPTIONS(scope, upload.receive, send)
            return
        keys, path, headers, held_bytes = self._keys, route_path(scope), dict(scope["headers"]), 0
        internal = keys.secret is not None and path.startswith(INTERNAL)
        for_users = path.startswith(keys.user_paths)
        key = keys.secret if internal else keys.api_key if for_users else None
        if for_users and keys.tenants and keys.tenants.keys_required:
            scope[KEY_OWNER] = next(filter(None, map(keys.tenants.owner, _given_keys(headers))), None)
            key = key or ""  # With no operator's key, only a tenant's will do.
        if key is not None and not scope.get(KEY_OWNER):
            _check_key(headers, key, "the cell's secret" if internal else "the API key")
        takes_body = scope["method"] == "POST" and (internal or for_users or path == _TICKET_PATH)
        if takes_body and not internal and REFUSAL in scope:
            raise scope.pop(REFUSAL)

        def hold(more_bytes: int) -> None:
            """Small bodies and the cell's own calls are always taken, so large ones cannot crowd them out."""
            nonlocal held_bytes
            held_bytes += more_bytes
            self._held_bytes[key] += more_bytes
            if self._held_bytes[key] > MAX_HELD_BYTES and held_bytes > SMALL_BODY_BYTES and not internal:
                detail = "Too many large requests are under way. Ask again later."
                raise ApiError(429, "overloaded", detail, {"Retry-After": "1"})

        try:
            _check_size(float(headers.get(b"content-length", 0)))
            body = as_utf8(await upload.read(hold if takes_body else None))
            hold(await parsed_bytes(body))
            response = self._shortcut(scope, body) if takes_body else None
            if len(body) > _SLOW_TO_PARSE_BYTES:
                await let_streams_run()
            upload.admitted = True
            if response:
                await response(scope, upload.receive, send)
            else:
                await self._app(scope, _replaying(body, upload.receive), send)
        finally:
            self._held_bytes[key] -= held_bytes
            self._reclaimer.released(held_bytes)


class _Upload:
    """A request's body, as it arrives."""

    def __init__(self, receive: Receive) -> None:
        self.receive, self.ended, self.admitted = receive, False, False

    async def read(self, hold: Callable[[int], None] | None) -> bytes:
        """The whole body. Without `hold` it is thrown away."""
        body, size_bytes = bytearray(), 0
        while not self.ended:
            chunk = await self._next_chunk()
            _check_size(size_bytes := size_bytes + len(chunk))
            if hold:
                hold(len(chunk))
                body += chunk
        return bytes(body)

    async def answer(self, error: Response, send: Send) -> None:
        """Answer now, but read the body to its end: most clients look for an answer only once it is sent."""
        with suppress(RuntimeError, asyncio.CancelledError):  # Another answer has begun, or the server stops.
            await send(
                {"type": "http.response.start", "status": error.status_code, "headers": error.raw_headers}
            )
            await send({"type": "http.response.body", "body": error.body, "more_body": not self.ended})
            if not self.ended:
                with suppress(ApiError, asyncio.CancelledError):
                    while not self.ended:
                        await self._next_chunk()
                await send({"type": "http.response.body"})

    async def _next_chunk(self) -> bytes:
        message = await self.receive()
        self.ended = not message.get("more_body")
        if message["type"] == "http.disconnect":
            raise ApiError(499, "client_left", "The client closed the connection.")
        return bytes(message.get("body", b""))


def _replaying(body: bytes, receive: Receive) -> Receive:
    unread: list[Message] = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return unread.pop() if unread else await receive()

    return replay


def _given_keys(headers: dict[bytes, bytes]) -> Iterator[bytes]:
    """A key comes as OpenAI's clients send it, or as Anthropic's do."""
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    return filter(None, (token.lstrip() if scheme.lower() == b"bearer" else b"", headers.get(b"x-api-key")))


def _check_key(headers: dict[bytes, bytes], key: str, name: str) -> None:
    if not any(hmac.compare_digest(each, key.encode()) for each in _given_keys(headers)):
        detail = f"This route needs {name}, in the header Authorization: Bearer <key>."
        raise ApiError(401, "unauthorized", detail, {"WWW-Authenticate": "Bearer"})


def _check_size(size_bytes: float) -> None:
    if size_bytes > MAX_BODY_BYTES:
        raise ApiError(413, "too_large", f"A body may have at most {MAX_BODY_BYTES // 2**20} MiB.")
