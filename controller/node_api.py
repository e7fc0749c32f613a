"""What the controller asks of a node, and the HTTP calls that ask it of one in another process."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from pydantic import BaseModel, ValidationError

from controller.state.nodes import RegisteredNode
from tpmppo.protocol.inference import Endpoint, Json, dump_json
from tpmppo.protocol.internal import (
    ANNOUNCE_PATH,
    ANNOUNCEMENT_HEADER,
    COMPLETE_PATH,
    LEASE_S,
    MODELS_PATH,
    TICKET_HEADER,
    TOKENIZE_PATH,
    Announcement,
    Completion,
    OfferedModels,
    PromptTokens,
)
from tpmppo.protocol.schedule import Reason
from tpmppo.service.client import NETWORK_ERRORS, HttpAnswer, HttpClient
from tpmppo.service.errors import ApiError
from tpmppo.service.streaming import Reply, pass_on

_COUNT_TIMEOUT_S = 10.0
# Errors that show that the controller is not talking to its node.
_WRONG_ADDRESS = "unexpected_answer", "unauthorized", "not_found"


class NodeApi(Protocol):
    """Each call raises ApiError if it fails, with the code `unreachable` if no node has answered."""

    async def announce(self, announcement: Announcement) -> None:
        """A node that cannot take the requests now answers 409."""

    async def list_models(self) -> list[Json]: ...

    async def count_tokens(self, endpoint: Endpoint, body: Json) -> list[int]: ...

    async def complete(self, call: Completion, reply: Reply) -> None:
        """Write the engine's answer to `reply`."""


ApiOf = Callable[[RegisteredNode], NodeApi]


class RemoteNode:
    def __init__(self, client: HttpClient, node: RegisteredNode) -> None:
        self._client, self._url = client, node.heartbeat.url

    async def announce(self, announcement: Announcement) -> None:
        with self._reaching():
            await self._call(ANNOUNCE_PATH, announcement, LEASE_S)

    async def list_models(self) -> list[Json]:
        with self._reaching():
            return OfferedModels.model_validate_json(await self._call(MODELS_PATH, None, LEASE_S)).models

    async def count_tokens(self, endpoint: Endpoint, body: Json) -> list[int]:
        with self._reaching():
            counted = await self._call(TOKENIZE_PATH + endpoint, dump_json(body), _COUNT_TIMEOUT_S)
            return PromptTokens.model_validate_json(counted).counts

    async def complete(self, call: Completion, reply: Reply) -> None:
        url, headers = self._url + COMPLETE_PATH + call.endpoint, call.headers | {TICKET_HEADER: call.ticket}
        if call.announcement:
            headers[ANNOUNCEMENT_HEADER] = call.announcement.model_dump_json()
        with self._reaching():
            async with self._client.open(url, dump_json(call.body), headers) as response:
                if response.content_type == "text/event-stream":
                    await pass_on(response.content.readany, reply.write)
                    await reply.write(b"", last=True)
                else:
                    await reply.write_json(HttpAnswer(response.status, await response.read()).checked())

    async def _call(self, path: str, message: BaseModel | bytes | None, timeout_s: float) -> bytes:
        return (await self._client.call(self._url + path, message, timeout_s)).checked()

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except (ApiError, ValidationError, *NETWORK_ERRORS) as error:
            if isinstance(error, ApiError) and error.code not in _WRONG_ADDRESS:
                raise
            cause = error if isinstance(error, ApiError) else type(error).__name__
            raise ApiError(502, Reason.UNREACHABLE, f"Cannot reach it at {self._url}: {cause}") from None
