"""A node as its callers see it: announcements, prompts, proxied requests and its own state."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from pydantic_core import to_json

from edge_node.engines.base import Engine, EngineBadRequest, EngineError, Json, greedy_body
from edge_node.engines.health import EngineHealth
from edge_node.serving.job import Job
from edge_node.serving.worker import Worker
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.protocol.generate import GenerateAnswer, GenerateRequest, TokenizeRequest
from tpmppo.protocol.internal import Announcement, Completion, Endpoint, Heartbeat, HeartbeatAnswer
from tpmppo.service.errors import ApiError
from tpmppo.service.streaming import Reply

_LONGEST_TOKEN_CHARACTERS = 256


class EdgeNode:
    def __init__(self, engine: Engine, worker: Worker, latency: PaperLatency | LatencyProfile | None) -> None:
        self.engine, self.worker = engine, worker
        self.health = EngineHealth(engine, worker, latency)
        self.instance = uuid.uuid4().hex
        self._draining = False

    def unready_because(self) -> str | None:
        return "The node is shutting down." if self._draining else self.health.detail or None

    def announce(self, announcement: Announcement) -> None:
        if announcement.instance != self.instance:
            raise ApiError(409, "other_instance", "This node has restarted since its last heartbeat.")
        if reason := self.unready_because():
            raise ApiError(409, "unready", reason)
        self.worker.admit(announcement)

    async def count_tokens(self, request: TokenizeRequest) -> int:
        if self.health.state != "ready":
            raise ApiError(503, "unready", self.health.detail)
        with self._engine_errors(invalid_status=400):
            return await self.engine.count_tokens(request)

    async def generate(self, request: GenerateRequest) -> GenerateAnswer:
        async with self.worker.serving(request.ticket) as job:
            with self._engine_errors(invalid_status=422):
                await self._measure(request, job)
                body = greedy_body(request.prompt, job.output_tokens, exact=request.output_tokens is not None)
                choice = (await self._answer(job, "completions", body))["choices"][0]
        return GenerateAnswer(
            request_id=job.admission.request_id,
            output=choice["text"],
            input_tokens=job.input_tokens,
            output_tokens=job.output_tokens,
            finish_reason=choice["finish_reason"],
            engine=self.engine.name,
            downlink_share=job.downlink_share,
            downlink_s=job.downlink_s,
        )

    async def complete(self, completion: Completion, reply: Reply) -> None:
        """Serve a request that the controller proxies."""
        async with self.worker.serving(completion.ticket) as job:

            async def write(events: bytes) -> None:
                if job.first_token_at_s is None:
                    job.first_token_at_s = self.worker.clock()
                await reply.write(events)

            endpoint, body, answer = completion.endpoint, _capped(completion.body, job), None
            with self._engine_errors(invalid_status=400):
                if body.get("stream"):
                    async with self.worker.on_engine(job):
                        job.output_tokens = await self.engine.stream(endpoint, body, write)
                else:
                    answer = await self._answer(job, endpoint, body)
        # The end is sent only now that the job is reported, so a client that leaves at once cannot cancel it.
        await (reply.write_json(to_json(answer)) if answer else reply.write(b"data: [DONE]\n\n", last=True))

    def drain(self) -> None:
        """Take no more work. Once all that was taken has ended, the node is `stopped`."""
        self._draining = True
        self.worker.changed.set()

    def heartbeat(self, url: str, public_url: str) -> Heartbeat:
        worker, resources, idle = self.worker, self.worker.resources, self.worker.idle.is_set()
        return Heartbeat(
            name=worker.name,
            instance=self.instance,
            url=url,
            public_url=public_url,
            state=self.health.state if not self._draining else "stopped" if idle else "draining",
            detail=self.unready_because() or "",
            engine=self.engine.name,
            model=self.engine.model,
            latency=resources.correction.latency if resources else None,
            margin=resources.correction.margin if resources else 1.0,
            memory=resources.ledger.memory if resources else None,
            kv_reserved_tokens=resources.ledger.reserved_tokens if resources else 0,
            downlink_busy_s=worker.downlink.busy_s,
            active=worker.progress(),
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
        if len(request.prompt) > _LONGEST_TOKEN_CHARACTERS * declared.input_tokens:
            raise _too_long("far more", declared.input_tokens)
        to_count = TokenizeRequest.model_construct(prompt=request.prompt)
        job.input_tokens = await self.engine.count_tokens(to_count)
        if job.input_tokens > declared.input_tokens:
            raise _too_long(job.input_tokens, declared.input_tokens)

    async def _answer(self, job: Job, endpoint: Endpoint, body: Json) -> Json:
        async with self.worker.on_engine(job):
            answer = await self.engine.answer(endpoint, body)
            job.output_tokens = answer["usage"]["completion_tokens"]
        return answer

    @contextmanager
    def _engine_errors(self, invalid_status: int) -> Iterator[None]:
        try:
            yield
        except EngineBadRequest as error:
            self.health.probe_now()
            raise ApiError(invalid_status, "invalid_input", str(error)) from None
        except EngineError as error:
            self.health.probe_now()
            raise ApiError(502, "engine_failed", str(error)) from None


def _too_long(tokens: int | str, declared_tokens: int) -> ApiError:
    return ApiError(
        422,
        "prompt_too_long",
        f"The ticket is for {declared_tokens} prompt tokens, and the prompt has {tokens}. "
        "Count them with the controller's /tokenize, and get a new ticket.",
    )


def _capped(body: Json, job: Job) -> Json:
    """The ledger holds only if the engine stops at the ticket's cap, which OpenAI has two names for."""
    others = {key: value for key, value in body.items() if key != "max_completion_tokens"}
    return others | {"max_tokens": job.admission.max_output_tokens}
