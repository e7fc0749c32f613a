"""A node as its callers see it: announcements, prompts, proxied requests and its own state."""

import logging
import uuid
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager, suppress

from pydantic import ValidationError

from edge_node.engines.base import Engine, EngineBadRequest, EngineError, Uncountable, greedy_body
from edge_node.engines.health import EngineHealth
from edge_node.latency.calibration.profile_file import KeptProfiles
from edge_node.serving.job import Job
from edge_node.serving.worker import Worker
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.protocol.generate import GenerateAnswer, GenerateRequest
from tpmppo.protocol.inference import Endpoint, Json, dump_json, read_request
from tpmppo.protocol.internal import Announcement, Completion, Heartbeat, HeartbeatAnswer
from tpmppo.service.errors import ApiError
from tpmppo.service.streaming import EVENT_END, Reply
from tpmppo.service.tracing import REQUEST_ID

log = logging.getLogger(__name__)

_LONGEST_TOKEN_CHARACTERS = 256


class EdgeNode:
    """The controller calls it over HTTP, or directly under `tpmppo serve`."""

    def __init__(
        self,
        engine: Engine,
        worker: Worker,
        latency: PaperLatency | LatencyProfile | None,
        profiles: KeptProfiles | None = None,
    ) -> None:
        self.engine, self.worker = engine, worker
        self.health = EngineHealth(engine, worker, latency, profiles)
        self.instance = uuid.uuid4().hex
        self._draining = False

    def unready_because(self) -> str | None:
        return "The node is shutting down." if self._draining else self.health.detail or None

    async def announce(self, announcement: Announcement) -> None:
        self.admit(announcement)

    def admit(self, announcement: Announcement) -> None:
        """Take all of its requests, or raise a 409."""
        if announcement.instance != self.instance:
            raise ApiError(409, "other_instance", "This node has restarted since its last heartbeat.")
        if reason := self.unready_because():
            raise ApiError(409, "unready", reason)
        self.worker.admit(announcement)

    async def list_models(self) -> list[Json]:
        with suppress(EngineError):  # The health check deals with a faulty engine.
            await self.engine.vitals()
        return self.engine.models

    async def count_tokens(self, endpoint: Endpoint, body: Json) -> list[int]:
        if self.health.state != "ready":
            raise ApiError(503, "unready", self.health.detail)
        try:
            return await self.engine.count_tokens(endpoint, body)
        except ValidationError as error:  # A chat that `/tokenize` passed on is beyond a prompt's limit.
            raise ApiError(422, "invalid_input", error.errors()[0]["msg"]) from None
        except EngineError as error:
            self.health.probe_now()
            raise ApiError(502, "engine_failed", str(error)) from None

    async def generate(self, request: GenerateRequest) -> GenerateAnswer:
        """Serve a user of `/schedule`.

        `serving` claims the ticket; on exit it frees the KV blocks and queues the report. `on_engine` waits
        for the job's turn; on exit it shares out the downlink.
        """
        async with self.worker.serving(request.ticket) as job:
            with self._engine_errors(job.admission.request_id, invalid_status=422):
                await self._measure(request, job)
                body = greedy_body(request.prompt, job.output_tokens, exact=request.output_tokens is not None)
                async with self.worker.on_engine(job):
                    headers = {REQUEST_ID: job.admission.request_id}
                    answer, usage = await self.engine.answer("completions", body, headers)
                    job.finished(usage)
        return GenerateAnswer(
            request_id=job.admission.request_id,
            output=answer["choices"][0]["text"],
            input_tokens=job.prompt_tokens[0],
            output_tokens=job.output_tokens,
            finish_reason=answer["choices"][0]["finish_reason"],
            engine=self.engine.name,
            decode_s=job.ready_at_s - (job.first_token_at_s or job.ready_at_s),
            downlink_share=job.downlink_share,
            downlink_s=job.downlink_s,
        )

    async def complete(self, call: Completion, reply: Reply) -> None:
        """Serve a proxied request, in the same two blocks as `generate`."""
        if call.announcement:
            self.admit(call.announcement)
        async with self.worker.serving(call.ticket) as job:
            job.proxied, job.streamed = True, bool(read_request(call.endpoint, call.body).stream)

            def write(events: bytes) -> Awaitable[None]:
                if not job.events:
                    self.worker.first_token(job)
                job.events += events.count(EVENT_END)
                return reply.write(events)

            with self._engine_errors(call.headers[REQUEST_ID]):
                async with self.worker.on_engine(job):
                    if job.streamed:
                        last_events, usage = await self.engine.stream(
                            call.endpoint, call.body, call.headers, write
                        )
                    else:
                        answer, usage = await self.engine.answer(call.endpoint, call.body, call.headers)
                    job.finished(usage)
        # The end is sent only now that the job is reported, so a client that leaves at once cannot cancel it.
        await (reply.write(last_events, last=True) if job.streamed else reply.write_json(dump_json(answer)))

    def drain(self) -> None:
        """Take no more work. Once all that was taken has ended, the node is `stopped`."""
        self._draining = True
        self.worker.changed.set()

    def heartbeat(self, url: str, public_url: str) -> Heartbeat:
        worker, resources, idle = self.worker, self.worker.resources, self.worker.idle.is_set()
        active = worker.progress()
        return Heartbeat(
            name=worker.name,
            instance=self.instance,
            url=url,
            public_url=public_url,
            state=self.health.state if not self._draining else "stopped" if idle else "draining",
            detail=self.unready_because() or "",
            engine=self.engine.name,
            model=self.engine.model,
            models=self.engine.models,
            latency=resources.correction.latency if resources else None,
            margin=worker.margin,
            memory=resources.ledger.memory if resources else None,
            kv_reserved_tokens=resources.ledger.reserved_tokens if resources else 0,
            shared_tokens=resources.ledger.shared_tokens if resources else 0,
            headroom_tokens=resources.ledger.headroom_tokens if resources else 0,
            max_sequences=self.health.vitals.max_sequences,
            engine_starts=self.health.starts,
            hit_share=resources.hits.hit_share if resources else 1.0,
            preemptions=self.health.preemptions,
            downlink_busy_s=worker.downlink.busy_s,
            active=active,
            reports=list(worker.reports),
        )

    def heard(self, heartbeat: Heartbeat, answer: HeartbeatAnswer) -> None:
        """The controller has answered this heartbeat: drop its reports, and cancel what it asks."""
        del self.worker.reports[: len(heartbeat.reports)]
        for request_id in answer.cancel:
            detail = "The controller cancelled this request. Get a new ticket from /schedule."
            self.worker.abort(request_id, ApiError(409, "cancelled", detail))

    async def _measure(self, request: GenerateRequest, job: Job) -> None:
        """Learn the job's true lengths, and hold them to its ticket."""
        declared = job.admission
        job.output_tokens = request.output_tokens or declared.max_output_tokens
        if job.output_tokens > declared.max_output_tokens:
            detail = f"output_tokens is above the ticket's max_output_tokens of {declared.max_output_tokens}."
            raise ApiError(422, "invalid_input", detail)
        # Counting a huge text takes seconds, and the rest of its batch would wait.
        [declared_tokens] = declared.prompt_tokens
        if len(request.prompt) > _LONGEST_TOKEN_CHARACTERS * declared_tokens:
            raise _too_long("far more", declared_tokens)
        with suppress(Uncountable):  # Then the ticket is taken at its word.
            job.prompt_tokens = await self.engine.count_tokens("completions", {"prompt": request.prompt})
        if job.prompt_tokens[0] > declared_tokens:
            raise _too_long(job.prompt_tokens[0], declared_tokens)

    @contextmanager
    def _engine_errors(self, request_id: str, invalid_status: int | None = None) -> Iterator[None]:
        """After any error the engine is probed, since one that refuses every request is broken too."""
        try:
            yield
        except EngineBadRequest as error:
            self.health.probe_now()
            if invalid_status:
                raise ApiError(invalid_status, "invalid_input", error.detail) from None
            raise
        except EngineError as error:
            self.health.probe_now()
            log.warning("Request %s failed: %s", request_id, error)
            raise ApiError(502, "engine_failed", str(error)) from None


def _too_long(tokens: int | str, declared_tokens: int) -> ApiError:
    return ApiError(
        422,
        "prompt_too_long",
        f"The ticket is for {declared_tokens} prompt tokens, and the prompt has {tokens}. "
        "Count them with the controller's /tokenize, and get a new ticket.",
    )
