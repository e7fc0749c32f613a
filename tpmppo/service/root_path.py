"""Serving behind a reverse proxy, which may or may not cut the prefix of `--root-path` off each path."""

from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send


def route_path(scope: Scope) -> str:
    """The path without the prefix."""
    path, root = str(scope["path"]), scope.get("root_path", "")
    return path.removeprefix(root) if f"{path}/".startswith(f"{root}/") else path


class RootPath:
    """ASGI middleware. Routes always see the path with its prefix, and redirects name no scheme or host."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app, self._prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            scope["root_path"] = self._prefix
            scope["path"] = self._prefix + (path := route_path(scope))
            if not path or path.endswith("/"):
                send = _with_relative_redirects(send)
        await self._app(scope, receive, send)


def _with_relative_redirects(send: Send) -> Send:
    """A trailing slash is redirected. Behind a proxy, our scheme and host are not those the client used."""

    async def relative(message: Message) -> None:
        if message.get("status") == 307:
            headers = MutableHeaders(scope=message)
            headers["location"] = urlsplit(headers["location"])._replace(scheme="", netloc="").geturl()
        await send(message)

    return relative
