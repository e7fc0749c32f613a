"""A request in the controller: its states, the queue in which it waits, and its id."""

import asyncio
import itertools
import secrets
from collections import Counter, OrderedDict
from dataclasses import dataclass, field
from enum import Enum, auto

from controller.state.nodes import ANY_CHAT_MODEL, RegisteredNode, Wanted
from controller.state.prefixes import NO_PREFIX, Prefix
from tpmppo.model.channel import UNREACHABLE, WIRED, Link
from tpmppo.model.outcome import Outcome, Record
from tpmppo.model.progress import Progress
from tpmppo.model.queue import FairQueue
from tpmppo.model.spec import Spec
from tpmppo.protocol.base import Usage
from tpmppo.protocol.schedule import Planned, Reason

MAX_WAITING = 4096
MAX_WAITING_PER_USER = 3072
_REMEMBERED_IDS = 50_000
_NEGLIGIBLE_TRANSIT_S = 0.05


class State(Enum):
    NEW = auto()  # Not submitted yet.
    WAITING = auto()  # In the queue, until a decision places or rejects it.
    ANNOUNCING = auto()  # Given to a node, which has yet to accept it.
    RUNNING = auto()  # On its node. Its user has the ticket, or the proxy is calling the node.
    ENDED = auto()  # Counted, once.


# Only `CellState._transition` changes a request's state, and only along these edges.
TRANSITIONS = {
    State.NEW: {State.WAITING, State.ENDED},
    State.WAITING: {State.ANNOUNCING, State.RUNNING, State.ENDED},
    State.ANNOUNCING: {State.RUNNING, State.WAITING, State.ENDED},
    State.RUNNING: {State.WAITING, State.ENDED},
    State.ENDED: set[State](),
}


@dataclass(slots=True, eq=False)
class TrackedRequest:
    """One request, from its arrival until it is counted."""

    spec: Spec
    arrived_s: float
    prefix: Prefix = NO_PREFIX
    links: dict[str, Link] | None = None  # By node. None for a wired user.
    snrs_db: dict[str, float] | None = None  # Likewise, the estimates that its uplinks were made from.
    proxied: bool = False  # The controller has its body, so it can move to another node after a failure.
    wanted: Wanted = ANY_CHAT_MODEL  # Nodes come and go, so this decides, and not `spec.nodes`.
    public_id: str = ""  # The one that its client knows, if that is not `id`.

    state: State = State.NEW
    common_blocks: int = 0  # Blocks of its prefix, such as a system prompt, that count as cached everywhere.
    refusals: int = 0  # By a node, of its announcement, or by an engine that had no room.
    lost_a_node: bool = False  # Its last attempt failed, and not just for lack of room.
    booked_tokens: int | None = None  # Against its tenant's quotas, if the config names that tenant.
    usage: Usage | None = None  # Once it has ended: the engine's counts, or with no answer an estimate.
    error_code: str = ""  # If it failed.
    avoid_until_s: dict[str, float] = field(default_factory=dict)  # For each node where an attempt failed.

    # The rest is about the present attempt. The id is new for each, so a late report is not counted.
    id: str = ""
    slot: int = 0
    node: RegisteredNode | None = None
    plan: Planned | None = None
    progress: Progress | None = None
    expected_tokens: float = 0.0  # Its output's likely length, if the cell keeps its forecasts.
    ticket: str = ""
    withdrawn: bool = False  # Its node has been told to drop it, so that it can move.
    by_fallback: bool = False  # The scheduler or the allocator failed in its latest decision.
    rejected_for: Reason | None = None
    wait_s: float = 0.0  # Until it was running or rejected.
    first_output_s: float = 0.0  # Until its stream's first output, if the controller passed that on.
    settled: asyncio.Event = field(default_factory=asyncio.Event)  # Set while it is running or has ended.

    @property
    def retried(self) -> bool:
        return bool(self.avoid_until_s)

    def link(self, node: str) -> Link:
        return WIRED if self.links is None else self.links.get(node, UNREACHABLE)

    def may_still_wait(self, now_s: float) -> bool:
        return self.spec.patient or now_s - self.arrived_s < self.spec.longest_wait_s

    def add_transit(self, record: Record, now_s: float) -> None:
        """Add to a node's record the time on the way there and back, which its client waited too."""
        timing = record.timing
        if not timing or (transit_s := now_s - self.arrived_s - timing.e2e_s) < _NEGLIGIBLE_TRANSIT_S:
            return
        before_output_s = min(max(self.first_output_s - timing.ttft_s, 0.0), transit_s)
        timing.batching_s += before_output_s
        timing.downlink_s += transit_s - before_output_s
        if missed := self.spec.limits.missed(timing):
            record.outcome, record.missed = Outcome.LATE, missed


class WaitingQueue(FairQueue[TrackedRequest]):
    """The controller's queue has a limit for each user, and one for all. Each sequence counts."""

    def __init__(self) -> None:
        super().__init__()
        self._per_user: Counter[str] = Counter()
        self._sequences = 0

    def full_for(self, user_id: str) -> str | None:
        """Which limit keeps this user out, if any does."""
        if self._sequences >= MAX_WAITING:
            return f"{MAX_WAITING} requests are already waiting"
        if self._per_user[user_id] >= MAX_WAITING_PER_USER:
            return f"This user already has {MAX_WAITING_PER_USER} requests waiting"
        return None

    def add(self, item: TrackedRequest, spec: Spec, arrived_s: float) -> None:
        super().add(item, spec, arrived_s)
        self._per_user[spec.user_id] += len(spec.prompt_tokens)
        self._sequences += len(spec.prompt_tokens)

    def remove(self, item: TrackedRequest, now_s: float) -> None:
        super().remove(item, now_s)
        self._per_user[item.spec.user_id] -= len(item.spec.prompt_tokens)
        self._sequences -= len(item.spec.prompt_tokens)
        if not self._per_user[item.spec.user_id]:
            del self._per_user[item.spec.user_id]


class RequestIds:
    """Each id starts with a mark of this process. So a report with an unknown id of ours is a repeat."""

    def __init__(self) -> None:
        self._prefix = f"{secrets.token_hex(4)}-"
        self._numbers = itertools.count(1)
        self._inherited: OrderedDict[str, None] = OrderedDict()

    def new(self) -> str:
        return f"{self._prefix}{next(self._numbers)}"

    def inherit(self, request_id: str) -> bool:
        """Whether this id is from an earlier controller, and has not been seen here before."""
        if request_id.startswith(self._prefix) or request_id in self._inherited:
            return False
        self._inherited[request_id] = None
        if len(self._inherited) > _REMEMBERED_IDS:
            self._inherited.popitem(last=False)
        return True
