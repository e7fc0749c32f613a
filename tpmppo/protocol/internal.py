"""Between the controller and its nodes. Only durations cross the wire, so no clocks need to agree."""

from typing import Literal, NamedTuple

from pydantic import Field

from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.model.outcome import Limits, Record
from tpmppo.model.scenario import Batching
from tpmppo.protocol.base import Message, NodeName, Seconds
from tpmppo.protocol.inference import Endpoint, Json

INTERNAL = "/internal/"
# On the controller.
HEARTBEAT_PATH = f"{INTERNAL}heartbeat"
# On a node.
ANNOUNCE_PATH = f"{INTERNAL}announce"
MODELS_PATH = f"{INTERNAL}models"
# These two are followed by an `Endpoint`, and take that endpoint's own body.
TOKENIZE_PATH = f"{INTERNAL}tokenize/"
COMPLETE_PATH = f"{INTERNAL}complete/"
TICKET_HEADER = "x-tpmppo-ticket"
# Under continuous batching a proxied request brings its own announcement, which saves a call.
ANNOUNCEMENT_HEADER = "x-tpmppo-announcement"

HEARTBEAT_S = 0.25
LEASE_S = 2.0


class Usage(NamedTuple):
    """The engine's own counts for a request, summed over its prompts and over its sequences."""

    input_tokens: int
    output_tokens: int
    cached_tokens: int | None = None  # of the input, if the engine says

    @property
    def total_tokens(self) -> int:
        return self.input_tokens + self.output_tokens


class Report(Message):
    """How a request ended. Every heartbeat repeats it until one is answered."""

    request_id: str
    record: Record
    sequences: int = 1
    usage: Usage | None = None


class RequestProgress(Message):
    """A request that the node has been told of and has not ended."""

    request_id: str
    prompt_tokens: list[int]
    max_output_tokens: int
    generated_tokens: int
    remaining_s: float
    downlink_s_per_token: Seconds = 0.0
    has_deadline: bool = True
    ttft_left_s: float | None = None  # as of its first token, once it has one
    tpot_s: float | None = None
    decoding_s: Seconds = 0.0  # since its first token
    cached_share: float = 0.0  # of its prompt, in the prefix cache
    prefill_left: float = 1.0  # the share of its prefill that is still to come


class Heartbeat(Message):
    """All that the controller knows of a node, so that a restarted controller needs nothing else.

    A node has one heartbeat under way at a time, and sends the next early when a request ends.
    `engine_starts` grows when the engine starts afresh, with an empty prefix cache. `hit_share` is the part
    of the expected prefix hits that the engine has confirmed. `shared_tokens` is as in `Node`.
    `instance` is new for each process. `latency` and `memory` are set once the node has been ready;
    `latency` is already corrected, and `margin` (at least 1) covers its observed spread.
    `models` are the engine's model cards, and `model` answers the requests that name none of them.
    """

    name: NodeName
    instance: str
    url: str
    public_url: str
    state: Literal["starting", "ready", "unready", "draining", "stopped"]
    detail: str = ""
    engine: str
    model: str
    models: list[Json] = Field(default_factory=list)
    latency: PaperLatency | LatencyProfile | None = None
    margin: float = 1.0
    memory: KvMemory | None = None
    kv_reserved_tokens: int = 0
    shared_tokens: int = 0
    headroom_tokens: int = 0  # to keep free, beyond the forecast peak
    max_sequences: int | None = None
    engine_starts: int = 0
    hit_share: float = 1.0
    preemptions: int = 0  # by the engine, since the node started
    downlink_busy_s: Seconds = 0.0
    active: list[RequestProgress] = Field(default_factory=list)
    reports: list[Report] = Field(default_factory=list)


class HeartbeatAnswer(Message):
    """`cancel` names active requests that nobody waits for any more."""

    cancel: list[str] = Field(default_factory=list)


class Admission(Message):
    """One request of an announcement: its ticket, its size, its limits and its radio times.

    `prompt_tokens` has one item for each sequence, and the cap is each sequence's. `cached_share` is the
    part of the prompt that the controller expects to be in the engine's prefix cache.
    """

    request_id: str
    ticket: str
    prompt_tokens: list[int]
    max_output_tokens: int
    waited_s: Seconds
    remaining_s: float
    uplink_s: Seconds
    downlink_s_per_token: Seconds
    has_deadline: bool = True  # else `remaining_s` only stands for the other two limits
    ttft_s: float | None = None
    tpot_s: float | None = None
    cached_share: float = 0.0

    @property
    def limits(self) -> Limits:
        deadline_s = self.waited_s + self.remaining_s if self.has_deadline else None
        return Limits.stated(deadline_s, self.ttft_s, self.tpot_s)

    def progress(self, age_s: float = 0.0, decoding_s: float = 0.0) -> RequestProgress:
        """The request `age_s` after its announcement, with the engine's part left to fill in."""
        return RequestProgress(
            request_id=self.request_id,
            prompt_tokens=self.prompt_tokens,
            max_output_tokens=self.max_output_tokens,
            generated_tokens=0,
            remaining_s=self.remaining_s - age_s,
            downlink_s_per_token=self.downlink_s_per_token,
            has_deadline=self.has_deadline,
            ttft_left_s=self.ttft_s and self.ttft_s - self.waited_s - age_s + decoding_s,
            tpot_s=self.tpot_s,
            decoding_s=decoding_s,
            cached_share=self.cached_share,
        )


class Announcement(Message):
    """A slot's requests for one node. The node takes all of them (204) or none (409)."""

    instance: str
    slot: int
    batching: Batching
    requests: list[Admission] = Field(default_factory=list)


class Completion(NamedTuple):
    """A proxied request on its way to a node. `headers` trace it."""

    ticket: str
    endpoint: Endpoint
    body: Json
    headers: dict[str, str]
    announcement: Announcement | None = None


class OfferedModels(Message):
    """The cards that a node's engine lists at this moment."""

    models: list[Json]


class PromptTokens(Message):
    """The tokens of each prompt of a request."""

    counts: list[int]
