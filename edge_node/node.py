"""An edge node. The controller calls it as a `NodeApi`: over HTTP, or directly under `tpmppo serve`."""

import logging
import uuid
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Literal

from edge_node.engines.base import (
    Engine,
    EngineBadRequest,
    EngineBusy,
    EngineError,
    LongAnswer,
    Uncountable,
    greedy_request,
)
from edge_node.engines.health import EngineHealth
from edge_node.latency.calibration.profile_file import KeptProfiles
from edge_node.latency.idle_time import IdleTime
from edge_node.latency.measuring import Measurer
from edge_node.serving.batching import BATCHES
from edge_node.serving.job import Job
from edge_node.serving.worker import Worker
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.progress import Progress
from tpmppo.protocol.base import Json, dump_json
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.endpoints.completions import CompletionRequest
from tpmppo.protocol.events import EVENT_END, has_data
from tpmppo.protocol.generate import GenerateAnswer, GenerateRequest
from tpmppo.protocol.internal import (
    ENGINE_BUSY,
    SILENCE_TIMEOUT_S,
    Announcement,
    NodeStatus,
    NodeWork,
    Report,
    Write,
)
from tpmppo.service.errors import ApiError
from tpmppo.service.tracing import REQUEST_ID

log = logging.getLogger(__name__)

_LONGEST_TOKEN_CHARACTERS = 256


class EdgeNode:
    """Without a `latency`, it learns its engine's speed. The nodes of one server share an `idle_time`.

    `name` is unique in the cell, and the worker's name is the one that users see.
    """

    def __init__(
        self,
        engine: Engine,
        worker: Worker,
        latency: PaperLatency | LatencyProfile | None,
        profiles: KeptProfiles | None = None,
        silence_timeout_s: float = SILENCE_TIMEOUT_S,
        idle_time: IdleTime | None = None,
    ) -> None:
        self.engine, self.worker, self.name = engine, worker, worker.name
        idle_time = idle_time or IdleTime(worker.clock)
        self.measurer = Measurer(engine, worker, latency, profiles or KeptProfiles(), idle_time)
        self.health = EngineHealth(engine, worker, self.measurer, silence_timeout_s)
        self.instance = uuid.uuid4().hex
        self.on_listing: Callable[[], None] = lambda: None  # It has just asked for the server's models.
        self._draining = self._stopping = False

    async def keep_in_service(self) -> None:
        """Watch the engine until cancelled."""
        try:
            await self.health.run()
        finally:
            self.worker.abort_all(502, "engine_failed", "The node was stopped. Ask /schedule again.")

    def drain(self, *, draining: bool = True, stopping: bool = True) -> None:
        """Take no more work, or take it again. Once all has ended, the node is `stopped`, or `drained`."""
        self._draining, self._stopping = draining, stopping
        self.worker.on_change()

    def unready_because(self) -> str | None:
        if self._draining:
            return "The node is shutting down." if self._stopping else "The config file has it drain."
        return None if self.health.in_service else self.health.detail

    def status(self, url: str, public_url: str) -> NodeStatus:
        worker, health, resources = self.worker, self.health, self.worker.resources
        speed = resources.speed if resources else None
        empty: Literal["stopped", "drained"] = "stopped" if self._stopping else "drained"
        return NodeStatus(
            name=self.name,
            server=worker.name,
            instance=self.instance,
            url=url,
            public_url=public_url,
            state=health.state if not self._draining else "draining" if worker.jobs else empty,
            detail=self.unready_because() or health.detail,
            engine=self.engine.name,
            engine_url=self.engine.url,
            model=self.engine.model,
            models=self.engine.models,
            traits=self.engine.traits,
            load_s=speed.load_s if speed and not speed.loaded else 0.0,
            latency=speed.correction.latency if speed else None,
            speed_known=bool(speed and speed.known),
            measuring=self.measurer.pending and bool(speed and speed.loaded),
            margin=min(speed.correction.margin, worker.batch_kind.most_margin) if speed else 1.0,
            memory=resources.ledger.memory if resources else None,
            max_sequences=health.max_sequences,
            paused_s=health.limit.paused_s(worker.clock()),
            engine_starts=health.starts,
            hit_share=speed.hits.hit_share if speed else 1.0,
            preemptions=health.preemptions,
        )

    def work(self) -> NodeWork:
        return self.worker.work()

    async def run(self, progress: Progress, body: InferenceRequest, write: Write) -> Report:
        """Serve a proxied request. A static batch has been announced before; any other is admitted now."""
        worker = self.worker
        if (job := worker.jobs.get(progress.id)) is None or job.interrupt:
            self._check_ready()
            if worker.batch_kind.exclusive:
                raise ApiError(409, "not_announced", "This request is not in the node's batch.")
            [job] = worker.admit([progress])
        job.progress.streamed = bool(body.stream)

        def counted(events: bytes) -> Awaitable[None]:
            if events[:5] == b"data:" or has_data(events):  # The usual case saves a call.
                if not job.events and worker.resources:
                    worker.resources.speed.first_token(job)
                    if job.cold:
                        worker.on_change()
                job.events += events.count(EVENT_END)
            else:
                job.keep_alives += 1
            return write(events)

        async with worker.serving(job):
            with self._engine_errors(job, body.trace[REQUEST_ID]):
                await worker.start(job)
                if body.stream:
                    unsent, usage = await self.engine.stream(body, counted)
                else:
                    answer, usage = await self.engine.answer(body)
                    unsent = answer.content if isinstance(answer, LongAnswer) else dump_json(answer)
            await self.worker.finish(job, usage)
        assert job.report is not None
        job.report.unsent = unsent
        return job.report

    async def generate(self, request: GenerateRequest) -> GenerateAnswer:
        """Serve a user of `/schedule`, who brings a ticket."""
        job = self.worker.tickets.claim(request.ticket)
        progress = job.progress
        async with self.worker.serving(job):
            with self._engine_errors(job, progress.id, invalid_status=422):
                await self._measure(request, job)
                body = greedy_request(request.prompt, job.output_tokens, exact=bool(request.output_tokens))
                body.trace = {REQUEST_ID: progress.id}
                await self.worker.start(job)
                answer, usage = await self.engine.answer(body)
                output, finish_reason = _first_choice(answer)
            await self.worker.finish(job, usage)
        return GenerateAnswer(
            request_id=progress.id,
            output=output,
            input_tokens=progress.prompt_tokens[0],
            output_tokens=job.output_tokens,
            finish_reason=finish_reason,
            engine=self.engine.name,
            decode_s=job.ready_s - progress.first_token_s,
            downlink_share=job.downlink_share,
            downlink_s=job.downlink_s,
            fallback=job.by_fallback,
        )

    async def announce(self, announcement: Announcement) -> None:
        self.follow(announcement)
        self._check_ready()
        self.worker.expect(announcement)

    def follow(self, announcement: Announcement) -> None:
        """Take on the batching mode of the controller that sent this, unless it means an earlier process."""
        if announcement.instance != self.instance:
            raise ApiError(409, "other_instance", "This node has restarted since its last heartbeat.")
        self.worker.batch_kind = BATCHES[announcement.batching]

    def release(self, request_id: str) -> None:
        if job := self.worker.jobs.get(request_id):
            detail = "The controller cancelled this request. Get a new ticket from /schedule."
            self.worker.abort(job, ApiError(409, "cancelled", detail))

    def check_speed(self) -> None:
        self.measurer.doubt()

    async def list_models(self) -> list[Json]:
        with suppress(EngineError):  # The health check deals with a faulty engine.
            await self.engine.vitals()
        self.on_listing()
        return self.engine.models

    async def count_tokens(self, body: InferenceRequest) -> list[int]:
        with self._tokenizing():
            return await self.engine.count_tokens(body)

    async def tokenize(self, body: InferenceRequest) -> bytes:
        with self._tokenizing():
            return await self.engine.tokenize(body)

    @contextmanager
    def _tokenizing(self) -> Iterator[None]:
        if not self.health.in_service:
            raise ApiError(503, "unready", self.health.detail)
        try:
            yield
        except EngineError as error:
            self.health.probe_now()
            raise ApiError(502, "engine_failed", str(error)) from None

    def _check_ready(self) -> None:
        if reason := self.unready_because():
            raise ApiError(409, "unready", reason)

    async def _measure(self, request: GenerateRequest, job: Job) -> None:
        """Learn the job's true lengths, and check them against its ticket."""
        progress, cap = job.progress, job.progress.spec.max_output_tokens
        job.output_tokens = request.output_tokens or cap
        if job.output_tokens > cap:
            detail = f"output_tokens is above the ticket's max_output_tokens of {cap}."
            raise ApiError(422, "invalid_input", detail)
        # Counting a huge text takes seconds, and the rest of its batch would wait.
        [declared_tokens] = progress.spec.prompt_tokens
        if len(request.prompt) > _LONGEST_TOKEN_CHARACTERS * declared_tokens:
            raise _too_long("far more", declared_tokens)
        with suppress(Uncountable):  # Then the ticket's count stands.
            counts = await self.engine.count_tokens(CompletionRequest(prompt=request.prompt))
            progress.prompt_tokens = tuple(counts)
        if progress.prompt_tokens[0] > declared_tokens:
            raise _too_long(progress.prompt_tokens[0], declared_tokens)

    @contextmanager
    def _engine_errors(self, job: Job, request_id: str, invalid_status: int | None = None) -> Iterator[None]:
        """A refusal shows the engine's limit. After any other error it is probed, as it may give all that."""
        try:
            yield
        except EngineBadRequest as error:
            self.health.probe_now()
            if invalid_status:
                raise ApiError(invalid_status, "invalid_input", error.detail) from None
            raise
        except EngineError as error:
            if isinstance(error, EngineBusy) and not job.events:
                if job in self.worker.on_engine:
                    self.health.refused(error)
                headers = {"Retry-After": str(error.retry_after_s or 1)}
                raise ApiError(error.status, ENGINE_BUSY, str(error), headers) from None
            self.health.probe_now()
            log.warning("Request %s failed: %s", request_id, error)
            raise ApiError(502, "engine_failed", str(error)) from None


def _first_choice(answer: Json) -> tuple[str, str]:
    """A completion's text and why it ended, without any unpaired surrogate."""
    match answer:
        case {"choices": [{"text": str(text), "finish_reason": str(reason)}, *_]}:
            return text.encode(errors="replace").decode(), reason.encode(errors="replace").decode()
    raise EngineError("The engine's answer has no text. Check it, and its URL.")


def _too_long(tokens: int | str, declared_tokens: int) -> ApiError:
    return ApiError(
        422,
        "prompt_too_long",
        f"The ticket is for {declared_tokens} prompt tokens, and the prompt has {tokens}. "
        "Count them with the controller's /tokenize, and get a new ticket.",
    )
