"""Between the controller and its nodes: what it asks of a node, and what a node tells it."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from pydantic import ConfigDict, Field

from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.model.outcome import Record
from tpmppo.model.progress import Progress
from tpmppo.model.scenario import Batching
from tpmppo.protocol.base import Json, Message, NodeName, Usage
from tpmppo.protocol.endpoints import InferenceRequest

INTERNAL = "/internal/"
# On the controller.
HEARTBEAT_PATH = f"{INTERNAL}heartbeat"
# On a node. The last three are followed by an endpoint's name, and take that endpoint's own body.
ANNOUNCE_PATH = f"{INTERNAL}announce"
MODELS_PATH = f"{INTERNAL}models"
TOKENIZE_PATH = f"{INTERNAL}tokenize/"
TOKEN_IDS_PATH = f"{INTERNAL}token-ids/"
RUN_PATH = f"{INTERNAL}run/"
# With a call to `RUN_PATH`: an `Announcement` of that one request, in base64.
REQUEST_HEADER = "x-tpmppo-request"

HEARTBEAT_S = 0.25
LEASE_S = 2.0
SILENCE_TIMEOUT_S = 600.0  # By default, how long a request may show no progress.

# The codes of a request that its engine had no room for, and of one that reached the silence timeout.
ENGINE_BUSY, ENGINE_SILENT = "engine_busy", "engine_silent"

Write = Callable[[bytes], Awaitable[None]]
# A limit that a request has not stated is infinite, as is the time of an event that has not happened.
_WITH_INFINITY = ConfigDict(allow_inf_nan=True, ser_json_inf_nan="constants")


class Report(Message):
    """How a request ended on its node.

    `unsent` is the end of a proxied answer, or all of it if it is not streamed. The caller sends it, so
    that a client which leaves as soon as it has its answer is not taken to have cancelled.
    """

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    request_id: str
    record: Record
    sequences: int = 1
    usage: Usage | None = None
    unsent: bytes = b""


class Traits(NamedTuple):
    """How an engine treats its model, where that differs from vLLM with a chat model."""

    embeds: bool = False  # It is an embedding model.
    on_demand: bool = False  # Its server has other models too, and loads each when it is asked for.
    truncates: bool = False  # It shortens a prompt that exceeds the context, and does not refuse it.
    open_caps: bool = False  # A completion with no cap runs to its natural end, and a negative cap is none.
    slow_to_abort: bool = False  # It may finish a prefill whose client has left.
    hidden_slots: bool = False  # It does not state how many requests it runs at once.
    other_names: tuple[str, ...] = ()  # It also takes these for its model, in any case. They are lower case.


class NodeStatus(Message):
    """What a node is, and how fast. `latency` and `memory` are None until it has first been ready."""

    name: NodeName
    server: str = ""  # The name that users see, if it is another. The nodes of one server's models share it.
    instance: str  # New for each process.
    url: str
    public_url: str
    state: Literal["starting", "ready", "silent", "unready", "draining", "drained", "stopped"]
    detail: str = ""
    engine: str
    engine_url: str = ""
    model: str  # It answers the requests that name none of `models`.
    models: list[Json] = Field(default_factory=list)  # The engine's model cards.
    traits: Traits = Traits()
    load_s: float = 0.0  # How long its model would take to load. 0 while it is loaded.
    latency: PaperLatency | LatencyProfile | None = None  # Corrected by what the node has observed.
    speed_known: bool = True  # If not, `latency` is only a guess.
    measuring: bool = False  # It is still to measure its engine, which it does while it is idle.
    margin: float = 1.0  # The factor on `latency` that covers its observed spread.
    memory: KvMemory | None = None
    max_sequences: int | None = None
    paused_s: float = 0.0  # For how much longer its engine has asked to get nothing.
    engine_starts: int = 0  # Each start empties the prefix cache.
    hit_share: float = 1.0  # The share of the expected prefix hits that the engine has confirmed.
    preemptions: int = 0  # By the engine, since the node started.


@dataclass(slots=True)
class NodeWork:
    """What a node is doing at one moment. `shared_tokens` and `headroom_tokens` are as in `tpmppo.Node`."""

    active: dict[str, Progress] = field(default_factory=dict)
    kv_reserved_tokens: int = 0
    shared_tokens: int = 0
    headroom_tokens: int = 0
    downlink_busy_s: float = 0.0


class Announcement(Message):
    """One slot's requests for one node, which takes all of them or none.

    A user of `/schedule` then brings the prompt with a ticket. A static batch is announced even if it has no
    such user, because its node must know whom to wait for.
    """

    model_config = _WITH_INFINITY

    instance: str
    batching: Batching
    requests: list[Progress] = Field(default_factory=list)
    tickets: dict[str, str] = Field(default_factory=dict)  # By request id.
    bits_per_token: float = 0.0
    estimated: bool = False  # The links are estimates, so an upload may take far longer than planned.


class NodeApi(Protocol):
    """A node as the controller calls it, in its own process or in another.

    A call that fails raises ApiError: with the status 409 if the node cannot take work now, and with the
    code `unreachable` if no node has answered.
    """

    async def run(self, progress: Progress, body: InferenceRequest, write: Write) -> Report:
        """Serve a proxied request, and pass its stream to `write`. Cancelling the call aborts the request."""

    async def announce(self, announcement: Announcement) -> None: ...

    def release(self, request_id: str) -> None:
        """The controller no longer waits for this request. If the node still has it, it drops it."""

    def check_speed(self) -> None:
        """A request for it has been rejected. It loads its model, or tests a speed that is in doubt."""

    def work(self) -> NodeWork: ...

    async def count_tokens(self, body: InferenceRequest) -> list[int]:
        """The tokens of each prompt."""

    async def tokenize(self, body: InferenceRequest) -> bytes:
        """The answer to vLLM's `/tokenize`, as JSON. It has at least a `count`."""

    async def list_models(self) -> list[Json]:
        """The model cards that its engine lists at this moment."""


class Heartbeat(Message):
    """The whole state of a node in another process, so that a restarted controller needs nothing else.

    Every heartbeat repeats the `reports` until one is answered.
    """

    model_config = _WITH_INFINITY

    status: NodeStatus
    work: NodeWork = Field(default_factory=NodeWork)
    reports: list[Report] = Field(default_factory=list)


class HeartbeatAnswer(Message):
    """`cancel` names the node's requests that nobody waits for any more. `check_speed` is `NodeApi`'s."""

    cancel: list[str] = Field(default_factory=list)
    check_speed: bool = False
