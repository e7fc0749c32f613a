"""Between a user and the controller."""

from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, field_validator

from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.scenario import MAX_NODES, MAX_UPLOAD_BYTES, Batching
from tpmppo.model.spec import MAX_PRIORITY, MAX_TENANT_CHARACTERS, OnMiss
from tpmppo.protocol.base import MAX_PLAN_REQUESTS, MAX_SLO_S, Message, NodeName, TokenCount, UserMessage

Decibels = Annotated[float, Field(ge=-300, le=300)]
Limit = Annotated[float, Field(gt=0, le=MAX_SLO_S)]
NodeState = Literal["starting", "idle", "busy", "silent", "draining", "drained", "unready", "down"]

ABOUT_ON_MISS = (
    "Whether a request that cannot be on time waits and is served late, or is rejected. "
    "By default it waits only if it has no limit. Static batching always rejects."
)
ABOUT_PRIORITY = "A higher one goes first. The default is 0."
ABOUT_TENANT = "Whoever its fair share of the nodes' time is owed to."
_WIRED_EXAMPLE: dict[str, Any] = {"user_id": "u1", "input_tokens": 32, "max_output_tokens": 64, "slo_s": 10}
_CHANNELS_EXAMPLE: dict[str, Any] = {"node-1": {"uplink_snr_db": 18.5, "downlink_snr_db": 25.0}}


class Reason(StrEnum):
    """Why a request was rejected."""

    NO_READY_NODE = "no_ready_node"
    UNREACHABLE = "unreachable"
    DOES_NOT_FIT = "does_not_fit"
    DEADLINE_CANNOT_BE_MET = "deadline_cannot_be_met"
    NO_IDLE_NODE = "no_idle_node"
    NO_CAPACITY = "no_capacity"
    NODE_LOST = "node_lost"
    OVERLOADED = "overloaded"
    SHUTTING_DOWN = "shutting_down"
    QUOTA = "rate_limit_exceeded"


class Channel(UserMessage):
    uplink_snr_db: Decibels
    downlink_snr_db: Decibels


class ScheduleRequest(UserMessage):
    model_config = ConfigDict(
        json_schema_extra={"examples": [_WIRED_EXAMPLE, _WIRED_EXAMPLE | {"channels": _CHANNELS_EXAMPLE}]}
    )

    user_id: str = Field(min_length=1, max_length=256)
    input_tokens: TokenCount
    max_output_tokens: TokenCount
    slo_s: Limit | None = Field(default=None, description="The end-to-end deadline, counted from arrival.")
    ttft_s: Limit | None = Field(default=None, description="The limit on the time to the first token.")
    tpot_s: Limit | None = Field(default=None, description="The limit on the mean time for each later token.")
    on_miss: OnMiss | None = Field(default=None, description=ABOUT_ON_MISS)
    tenant: str | None = Field(default=None, max_length=MAX_TENANT_CHARACTERS, description=ABOUT_TENANT)
    priority: int | None = Field(default=None, ge=-MAX_PRIORITY, le=MAX_PRIORITY, description=ABOUT_PRIORITY)
    upload_bytes: int | None = Field(
        default=None,
        ge=0,
        le=MAX_UPLOAD_BYTES,
        description="The size of its upload, such as a photo. Without it, that of the prompt's tokens.",
    )
    session: str | None = Field(
        default=None,
        min_length=1,
        max_length=256,
        description="Names a conversation: each of its prompts starts with the one before.",
    )
    channels: dict[NodeName, Channel] | None = Field(
        default=None,
        max_length=MAX_NODES,
        description="The nodes within reach. Without it the user is wired, and reaches every node.",
    )

    @field_validator("channels", mode="before")
    @classmethod
    def _few_channels(cls, channels: object) -> object:
        """pydantic checks a dictionary's length only after all its entries."""
        if isinstance(channels, dict) and len(channels) > MAX_NODES:
            raise ValueError(f"name at most {MAX_NODES} nodes")
        return channels


class Planned(Message):
    """The decision to send a request to a node."""

    status: Literal["assigned"] = "assigned"
    node: str
    uplink_share: float
    uplink_s: float = Field(description="How long the upload takes, if the stated SNR holds.")
    predicted_e2e_s: float


class Rejection(Message):
    """The decision not to serve a request."""

    status: Literal["rejected"] = "rejected"
    reason: Reason


class Held(Message):
    """The decision to look at a request again in the next slot."""

    status: Literal["held"] = "held"


class Decided(Message):
    """What an answer of `/schedule` adds to its decision."""

    request_id: str
    slot: int
    wait_s: float
    fallback: bool = Field(default=False, description="The scheduler failed, and `deadline` decided instead.")


class Assigned(Planned, Decided):
    node_url: str
    ticket: str = Field(description="Single use. Send it with the prompt to `{node_url}/generate`.")


class Rejected(Rejection, Decided):
    pass


ScheduleAnswer = Annotated[Assigned | Rejected, Field(discriminator="status")]
Decision = Annotated[Planned | Rejection | Held, Field(discriminator="status")]


class PlanItem(ScheduleRequest):
    user_id: str = Field(default="plan", min_length=1, max_length=256)
    waited_s: float = Field(default=0.0, ge=0, le=MAX_SLO_S)


class PlanRequest(UserMessage):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"requests": [_WIRED_EXAMPLE], "idle_nodes": ["node-1"]}]}
    )

    requests: list[PlanItem] = Field(max_length=MAX_PLAN_REQUESTS, fail_fast=True)
    idle_nodes: Annotated[list[NodeName], Field(fail_fast=True)] | None = Field(
        default=None,
        max_length=MAX_NODES,
        description="Plan as if just these were idle. Without it, the nodes are as they are now.",
    )


class PlanAnswer(Message):
    decisions: list[Decision]


class ModelInfo(Message):
    """One model of a server that loads them on demand."""

    name: str
    kind: Literal["chat", "embedding"]
    loaded: bool
    context_tokens: int | None
    max_requests: int | None = Field(description="The most that it runs at once, if that is known.")
    latency: PaperLatency | LatencyProfile | None


class NodeInfo(Message):
    name: str
    state: NodeState
    detail: str = Field(description="Why the node takes no work, if it takes none.")
    engine: str
    model: str
    batching: Batching
    url: str
    in_flight: int
    kv_reserved_tokens: int = Field(description="In use; under static batching, reserved at the caps.")
    kv_capacity_tokens: int
    kv_use: float = Field(description="That as a share of the KV cache.")
    preemptions: int = Field(default=0, description="By its engine, since the node started.")
    latency: PaperLatency | LatencyProfile | None = Field(
        default=None, description="Its speed, as corrected. Null until that is known."
    )
    measuring: bool = Field(default=False, description="It serves, and measures its speed while it is idle.")
    engine_url: str | None = Field(default=None, description="Only the operator is told this.")
    models: list[ModelInfo] = Field(default_factory=list)
