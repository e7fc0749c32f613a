"""Between the controller and its nodes. Only durations cross the wire, so no clocks need to agree."""

from typing import Any, Literal

from pydantic import Field

from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.model.outcome import Record
from tpmppo.model.scenario import Batching
from tpmppo.protocol.base import Message, NodeName, Seconds

INTERNAL = "/internal/"
# On the controller.
HEARTBEAT_PATH = f"{INTERNAL}heartbeat"
# On a node.
ANNOUNCE_PATH = f"{INTERNAL}announce"
TOKENIZE_PATH = f"{INTERNAL}tokenize"
COMPLETE_PATH = f"{INTERNAL}complete"

HEARTBEAT_S = 0.25
LEASE_S = 2.0

Endpoint = Literal["completions", "chat/completions"]


class Report(Message):
    """How a request ended. Every heartbeat repeats it until one is answered."""

    request_id: str
    record: Record


class RequestProgress(Message):
    """A request that the node has been told of and has not ended."""

    request_id: str
    input_tokens: int
    max_output_tokens: int
    generated_tokens: int
    remaining_s: float
    downlink_s_per_token: Seconds = 0.0


class Heartbeat(Message):
    """All that the controller knows of a node, so that a restarted controller needs nothing else.

    A node has one heartbeat under way at a time, and sends the next early when a request ends.
    `instance` is new for each process. `latency` and `memory` are set once the node has been ready;
    `latency` is already corrected, and `margin` (at least 1) covers its observed spread.
    """

    name: NodeName
    instance: str
    url: str
    public_url: str
    state: Literal["starting", "ready", "unready", "draining", "stopped"]
    detail: str = ""
    engine: str
    model: str
    latency: PaperLatency | LatencyProfile | None = None
    margin: float = 1.0
    memory: KvMemory | None = None
    kv_reserved_tokens: int = 0
    downlink_busy_s: Seconds = 0.0
    active: list[RequestProgress] = Field(default_factory=list)
    reports: list[Report] = Field(default_factory=list)


class HeartbeatAnswer(Message):
    """`cancel` names active requests that nobody waits for any more."""

    cancel: list[str] = Field(default_factory=list)


class Admission(Message):
    """One request of an announcement: its ticket, its size, its deadline and its radio times."""

    request_id: str
    ticket: str
    input_tokens: int
    max_output_tokens: int
    waited_s: Seconds
    remaining_s: float
    uplink_s: Seconds
    downlink_s_per_token: Seconds


class Announcement(Message):
    """A slot's requests for one node. The node takes all of them (204) or none (409)."""

    instance: str
    slot: int
    batching: Batching
    requests: list[Admission] = Field(default_factory=list)


class Completion(Message):
    """A proxied request. The answer is the engine's, streamed if `body` asks for that."""

    ticket: str
    endpoint: Endpoint
    body: dict[str, Any]
