"""A node in another process, as a `NodeApi` over HTTP."""

from base64 import b64encode
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from pydantic import BaseModel, TypeAdapter, ValidationError

from controller.remote.mirror import Mirror
from tpmppo.model.progress import Progress
from tpmppo.model.scenario import Batching
from tpmppo.protocol.base import Json, dump_json
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.events import has_data
from tpmppo.protocol.internal import (
    ANNOUNCE_PATH,
    LEASE_S,
    MODELS_PATH,
    REQUEST_HEADER,
    RUN_PATH,
    TOKEN_IDS_PATH,
    TOKENIZE_PATH,
    Announcement,
    NodeStatus,
    Report,
    Write,
)
from tpmppo.protocol.schedule import Reason
from tpmppo.service.client import NETWORK_ERRORS, HttpAnswer, HttpClient
from tpmppo.service.errors import ApiError
from tpmppo.service.streaming import pass_on
from tpmppo.service.tasks import Interrupt

_COUNT_TIMEOUT_S = 10.0
# Errors that show that the controller is not talking to its node.
_WRONG_ADDRESS = "unexpected_answer", "unauthorized", "not_found"
_ENDING: TypeAdapter[Report | ApiError] = TypeAdapter(Report | ApiError)
_CARDS, _COUNTS = TypeAdapter(list[Json]), TypeAdapter(list[int])


class RemoteNode(Mirror):
    def __init__(
        self, client: HttpClient, batching: Batching, clock: Callable[[], float], status: NodeStatus
    ) -> None:
        super().__init__(clock)
        self._client, self._batching = client, batching
        self._url, self._instance = status.url, status.instance
        self._calls: dict[str, Interrupt] = {}
        self.speed_in_doubt = False  # Until the answer to its next heartbeat says so.

    async def run(self, progress: Progress, body: InferenceRequest, write: Write) -> Report:
        """The node answers with the stream's events, if there are any, and then its report or an error."""
        announcement = Announcement(instance=self._instance, batching=self._batching, requests=[progress])
        headers = body.trace | {REQUEST_HEADER: b64encode(announcement.model_dump_json().encode()).decode()}
        url = self._url + RUN_PATH + body.endpoint
        self.sent(progress)
        has_output = False

        def noting_output(events: bytes) -> bytes:
            nonlocal has_output
            if not has_output and (has_output := has_data(events)):
                self.answering(progress.id)
            return events

        with self._reaching():
            try:
                async with (
                    Interrupt() as self._calls[progress.id],
                    self._client.open(url, dump_json(body.sent), headers) as response,
                ):
                    if response.content_type == "text/event-stream":
                        last = await pass_on(response.content.readany, write, noting_output)
                    else:
                        self.answering(progress.id)
                        last = await response.read()
            finally:
                del self._calls[progress.id]
                progress.generated_tokens = self._estimator.requests.get(
                    progress.id, progress
                ).generated_tokens
            answer = HttpAnswer(response.status, last, response.headers.get("Retry-After"))
            ending = _ENDING.validate_json(answer.checked())
        if isinstance(ending, ApiError):
            raise ending
        self.release(progress.id, answered=True)
        return ending

    async def announce(self, announcement: Announcement) -> None:
        for progress in announcement.requests:
            self.sent(progress)
        with self._reaching():
            await self._call(ANNOUNCE_PATH, announcement, LEASE_S)

    def check_speed(self) -> None:
        self.speed_in_doubt = True

    def drop(self, request_ids: Sequence[str], reason: Reason) -> None:
        """Give these requests up, and break off their calls. A user who has a ticket may still be served."""
        for request_id in request_ids:
            self._known_at_s.pop(request_id, None)
            if call := self._calls.get(request_id):
                call.throw(ApiError(502, reason, "Its heartbeats have stopped, or leave the request out."))

    async def count_tokens(self, body: InferenceRequest) -> list[int]:
        with self._reaching():
            counted = await self._call(TOKENIZE_PATH + body.endpoint, dump_json(body.sent), _COUNT_TIMEOUT_S)
            return _COUNTS.validate_json(counted)

    async def tokenize(self, body: InferenceRequest) -> bytes:
        with self._reaching():
            return await self._call(TOKEN_IDS_PATH + body.endpoint, dump_json(body.sent), _COUNT_TIMEOUT_S)

    async def list_models(self) -> list[Json]:
        with self._reaching():
            return _CARDS.validate_json(await self._call(MODELS_PATH, None, LEASE_S))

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
