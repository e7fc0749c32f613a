"""The state machine of requests: each event that moves one, and the one place where each is counted."""

import asyncio
import logging
import math
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from controller.state.nodes import NodeRegistry, RegisteredNode
from controller.state.prefixes import CommonPrefixes, PrefixIndex
from controller.state.requests import (
    TRANSITIONS,
    Ask,
    Pinned,
    RequestIds,
    State,
    TrackedRequest,
    WaitingQueue,
)
from tpmppo.model.outcome import Limits, Outcome, Record
from tpmppo.model.scenario import Scenario
from tpmppo.model.shape import shape_of
from tpmppo.model.snapshot import Node, Snapshot, SnapshotBuilder
from tpmppo.protocol.inference import Json
from tpmppo.protocol.internal import (
    HEARTBEAT_S,
    LEASE_S,
    Admission,
    Announcement,
    Heartbeat,
    HeartbeatAnswer,
    Report,
)
from tpmppo.protocol.schedule import Assigned, Decision, Held, NodeInfo, Planned, Reason, Rejected, Rejection
from tpmppo.service.errors import ApiError

_ON_A_NODE = State.ANNOUNCING, State.RUNNING
# The back-off after a refused announcement doubles this many times, from one heartbeat to one lease.
_MOST_DOUBLINGS = 3

log = logging.getLogger(__name__)


@dataclass(slots=True)
class ClosedSlot:
    """A slot's snapshot, and the requests and nodes that it was made from."""

    closed_s: float
    requests: list[TrackedRequest]
    nodes: dict[str, RegisteredNode]
    snapshot: Snapshot


@dataclass(slots=True)
class Dispatch:
    """One slot's requests on their way to one node. `band_s` is how long they use its uplink band.

    Under continuous batching a proxied request goes alone, and its announcement is `carried` with it.
    """

    node: RegisteredNode
    announcement: Announcement
    carried: bool = False
    plans: list[Planned] = field(default_factory=list)
    band_s: float = 0.0


class Observer(Protocol):
    """What the cell tells the metrics and the live page."""

    def dispatched(self, dispatch: Dispatch) -> None:
        """A node has accepted a slot's requests, whose uploads start now."""

    def ended(self, record: Record, reason: Reason | None) -> None:
        """Once per request. An answered request is reported as its downlink starts."""


class CellState:
    """All that the controller knows. Its public methods are the events, grouped by where they come from."""

    def __init__(
        self,
        scenario: Scenario,
        clock: Callable[[], float],
        observers: Sequence[Observer],
        trace: Callable[[Ask, Record], None] | None = None,
    ) -> None:
        self.scenario, self.clock, self.started_s = scenario, clock, clock()
        self.nodes = NodeRegistry(scenario.batching)
        self.waiting = WaitingQueue()
        self.open_requests = 0
        self.draining = False
        self.decision_due = asyncio.Event()  # A request has come, or one has left a node while others wait.
        self._held = False
        self._observers, self._trace = observers, trace
        self._ids = RequestIds()
        self._common_prefixes = CommonPrefixes()
        self._snapshots = SnapshotBuilder(scenario)
        self._slot = self._arrivals = 0

    @property
    def holding(self) -> bool:
        """Whether requests that the last decision held are waiting."""
        return self._held and len(self.waiting) > 0

    def one_deadline_s(self, limits: Limits, prompt_tokens: int, cap: int) -> float:
        """A request's `slo_s`, by the pace of any node that has one."""
        if limits.deadline_s < math.inf:
            return limits.deadline_s
        latency = next((n.heartbeat.latency for n in self.nodes if n.heartbeat.latency), None)
        lone_tpot_s = (latency or self.scenario.latency).decode_s(shape_of([(prompt_tokens, 2)]))
        return limits.one_deadline_s(cap, lone_tpot_s)

    def node_infos(self) -> list[NodeInfo]:
        return [node.info(self.clock()) for node in self.nodes]

    def snapshot(self, requests: Sequence[TrackedRequest], nodes: Sequence[Node], now_s: float) -> Snapshot:
        """It has one row for each sequence of each request."""
        pinned: Pinned = {}
        views = (v for r in requests for v in r.views(nodes, now_s, pinned, self._cached_tokens(r, nodes)))
        return self._snapshots.build(views, nodes)

    def _cached_tokens(self, request: TrackedRequest, nodes: Sequence[Node]) -> tuple[int, ...]:
        """A static batch is planned with no cache hit, as in the paper."""
        if not request.prefix.blocks or self.scenario.batching == "static":
            return ()
        return tuple(self.nodes[n.name].cached_tokens(request) if n.name in self.nodes else 0 for n in nodes)

    def rejection_error(self, reason: Reason, detail: str, status: int = 429) -> ApiError:
        """A rejection as an HTTP error, which asks the client to come back after a slot."""
        headers = {"Retry-After": str(math.ceil(self.scenario.slot_s)), "x-tpmppo-reason": reason}
        return ApiError(status, reason, detail, headers)

    # Events from the routes

    def submit(self, request: TrackedRequest) -> None:
        """Queue a new request. Raises ApiError if the controller is stopping, or the queue is full."""
        self.open_requests += 1
        self._follow_clock()
        self._arrivals += len(request.prompt_tokens)
        request.slot = self._slot
        if self.draining:
            self.reject(request, Reason.SHUTTING_DOWN)
            raise self.rejection_error(Reason.SHUTTING_DOWN, "The controller is stopping. Ask again.", 503)
        if limit := self.waiting.full_for(request.user_id):
            self.reject(request, Reason.OVERLOADED)
            raise self.rejection_error(Reason.OVERLOADED, f"{limit}. Ask again later.")
        cached_blocks = self.nodes.most_cached_blocks(request.prefix)
        request.common_blocks = self._common_prefixes.common_blocks(request.prefix, cached_blocks)
        self._transition(request, State.WAITING)

    def first_token(self, request: TrackedRequest) -> None:
        request.first_token_at_s = self.clock()

    def count_early_rejection(self, reason: Reason, ask: Ask | None) -> None:
        """Count a request that was rejected before its size was settled, and so was never submitted."""
        self._follow_clock()
        self._arrivals += 1
        self._count(Record(Outcome.REJECTED, self._slot, 0, 0), ask, reason)

    def abandon(self, request: TrackedRequest) -> None:
        """Nobody waits for this request any more. If a node has it, that node's report ends it."""
        request.abandoned = True
        if request.state is State.WAITING:
            self._end(request, Outcome.CANCELLED)
        elif request.state is State.INTERRUPTED:
            self._end(request, request.interrupted_as)
        elif self.waiting:
            self.decision_due.set()

    def retry(self, request: TrackedRequest, avoid_node_s: float = math.inf) -> None:
        """Take a request from its node and queue it again. It avoids that node for `avoid_node_s`."""
        if request.abandoned:
            self._end(request, Outcome.CANCELLED)
        elif request.node:
            request.avoid_until_s[request.node.name] = self.clock() + avoid_node_s
            self._transition(request, State.WAITING)

    # Events from the slot loop

    def close_slot(self) -> ClosedSlot:
        """Take the snapshot for a decision. Under static batching that ends the slot."""
        now_s = self.clock()
        self.decision_due.clear()
        self._follow_clock()
        requests, nodes = self.waiting.in_arrival_order(), self.nodes.ready(now_s)
        for request in requests:
            request.slot = self._slot
        if self.scenario.batching == "static":
            self._open_slot(self._slot + 1)
        snapshot = self.snapshot(requests, [node.view(now_s) for node in nodes], now_s)
        return ClosedSlot(now_s, requests, {node.name: node for node in nodes}, snapshot)

    def commit(self, slot: ClosedSlot, decisions: Sequence[Decision]) -> list[Dispatch]:
        """Carry out a slot's decisions. Users and nodes may have left while they were being made."""
        dispatches: dict[object, Dispatch] = {}
        self._held = any(isinstance(decision, Held) for decision in decisions)
        rows = iter(decisions)
        for request in slot.requests:
            decision = _joint_decision([next(rows) for _ in request.prompt_tokens], slot)
            if request.state is not State.WAITING:
                continue
            if isinstance(decision, Held) and not request.may_still_start(slot.closed_s):
                decision = Rejection(reason=Reason.NO_CAPACITY)
            if isinstance(decision, Rejection) and not _keeps_waiting(
                request, decision.reason, slot.closed_s
            ):
                self.reject(request, Reason.NODE_LOST if request.retried else decision.reason)
            elif isinstance(decision, Planned) and not (node := slot.nodes[decision.node]).down:
                carried = request.proxied and node.batching == "continuous"
                if (key := request if carried else node) not in dispatches:
                    instance, mode = node.heartbeat.instance, node.batching
                    announcement = Announcement(instance=instance, slot=request.slot, batching=mode)
                    dispatches[key] = Dispatch(node, announcement, carried)
                self._assign(request, decision, dispatches[key])
        return list(dispatches.values())

    def reject(self, request: TrackedRequest, reason: Reason) -> None:
        if request.proxied and reason is Reason.NODE_LOST:  # A fault, which must not pass for overload.
            self._end(request, Outcome.FAILED)
        else:
            self._end(request, Outcome.REJECTED, reason)
        wait_s = self.clock() - request.arrived_s
        request.answer = Rejected(request_id=request.id, slot=request.slot, wait_s=wait_s, reason=reason)
        request.answered.set()

    def announcement_accepted(self, dispatch: Dispatch) -> None:
        """The node has taken the requests, or is trusted to, so their users get their tickets."""
        node, now_s = dispatch.node, self.clock()
        for observer in self._observers:
            observer.dispatched(dispatch)
        for admission, plan in zip(dispatch.announcement.requests, dispatch.plans, strict=True):
            if request := node.in_flight.get(admission.request_id):
                self._transition(request, State.RUNNING)
                when = {"request_id": request.id, "slot": request.slot, "wait_s": now_s - request.arrived_s}
                where = {"node_url": node.heartbeat.url, "ticket": admission.ticket}
                request.running_since_s = now_s
                request.answer = Assigned.model_validate(vars(plan) | when | where)
                request.answered.set()

    def announcement_failed(self, dispatch: Dispatch, *, refused: bool) -> None:
        """The node `refused` the requests for now, or else could not be reached."""
        if not refused:
            dispatch.node.unreachable_at_s = self.clock()
        for admission in dispatch.announcement.requests:
            if request := dispatch.node.in_flight.get(admission.request_id):
                self.retry(request, self._back_off_s(request) if refused else math.inf)

    def expire_leases(self) -> None:
        for node in self.nodes.expired(self.clock()):
            log.warning("Node %r is down: no heartbeat for %g s", node.name, LEASE_S)
            self._mark_down(node)

    # Events from the nodes

    def heartbeat(self, heartbeat: Heartbeat) -> HeartbeatAnswer:
        """Take in a node's state and its reports. The answer names the requests to cancel."""
        node, replaced = self.nodes.register(heartbeat, self.clock())
        if replaced:
            self._mark_down(replaced)
        if heartbeat.engine_starts != node.heartbeat.engine_starts:
            node.prefixes = PrefixIndex()
        previous_s = node.heard_s
        node.heartbeat, node.heard_s, node.down = heartbeat, self.clock(), False
        self.nodes.offered_models.update(node.models)
        for report in heartbeat.reports:
            self._reported(node, report)
        active = {progress.request_id for progress in heartbeat.active}
        for request in list(node.in_flight.values()):
            # For a whole lease after accepting it, the node has neither listed nor reported it.
            overdue = request.state is State.RUNNING and request.running_since_s < previous_s - LEASE_S
            if overdue and request.id not in active:
                if request.dispatch and request.dispatch.carried and not request.abandoned:
                    node.unreachable_at_s = node.heard_s  # Its call got no further than the node's address.
                self._interrupt(request, Outcome.CANCELLED if request.abandoned else Outcome.FAILED)
                request.node_lost.set()
        if heartbeat.state == "stopped":
            self._mark_down(node)
        if heartbeat.reports and self.waiting:
            self.decision_due.set()
        return HeartbeatAnswer(cancel=[id_ for id_, request in node.in_flight.items() if request.abandoned])

    def models_listed(self, node: RegisteredNode, models: list[Json]) -> None:
        """Take in a node's models ahead of its next heartbeat."""
        node.heartbeat = node.heartbeat.model_copy(update={"models": models})
        self.nodes.offered_models.update(node.models)

    def _reported(self, node: RegisteredNode, report: Report) -> None:
        record, request = report.record, node.in_flight.get(report.request_id)
        if request is None:
            if self._ids.inherit(report.request_id):
                self._count(record, None, sequences=report.sequences)
        elif request.state is State.ANNOUNCING or record.outcome in (Outcome.FAILED, Outcome.CANCELLED):
            self._interrupt(request, record.outcome)
        else:
            self._transition(request, State.ENDED)
            ask = request.ask
            if self._trace and report.usage and report.usage.input_tokens and report.sequences == 1:
                ask = ask._replace(prompt_tokens=[report.usage.input_tokens])
            self._count(record, ask, sequences=report.sequences)
            if request.on_usage and report.usage:
                request.on_usage(report.usage)

    def _mark_down(self, node: RegisteredNode) -> None:
        node.down = True
        for request in list(node.in_flight.values()):
            request.node_lost.set()
            self._interrupt(request, Outcome.FAILED)

    # Transitions

    def _assign(self, request: TrackedRequest, plan: Planned, dispatch: Dispatch) -> None:
        """Add the request to the dispatch, and book its node's time, uplink band and prefix cache."""
        node, now_s = dispatch.node, self.clock()
        end_s = request.arrived_s + plan.predicted_e2e_s
        node.predicted_free_s = max(node.predicted_free_s, end_s) if node.in_flight else end_s
        dispatch.band_s += max(plan.uplink_s - node.uplink.backlog_s(now_s), 0.0)
        node.uplink.free_at_s = max(node.uplink.free_at_s, now_s + plan.uplink_s)
        cached_share = request.prefix.share(node.prefixes.cached_blocks(request.prefix))
        if request.proxied:  # A session's prefix is its own.
            self._common_prefixes.observe(request.prefix, self.nodes.most_cached_blocks(request.prefix))
        node.prefixes.add(request.prefix, request.prompt_tokens[0], node.memory.capacity_tokens)
        request.node, request.dispatch = node, dispatch
        self._transition(request, State.ANNOUNCING)
        dispatch.plans.append(plan)
        _, ttft_s, tpot_s = (limit_s if limit_s < math.inf else None for limit_s in request.limits)
        request.admission = Admission(
            request_id=request.id,
            ticket=secrets.token_urlsafe(18),
            prompt_tokens=request.prompt_tokens,
            max_output_tokens=request.max_output_tokens,
            waited_s=now_s - request.arrived_s,
            remaining_s=request.remaining_s(now_s),
            uplink_s=plan.uplink_s,
            downlink_s_per_token=request.link(node.name).downlink_s_per_token,
            has_deadline=request.limits.deadline_s < math.inf,
            ttft_s=ttft_s,
            tpot_s=tpot_s,
            cached_share=node.in_whole_blocks(cached_share, request) / request.prompt_tokens[0],
        )
        dispatch.announcement.requests.append(request.admission)

    def _interrupt(self, request: TrackedRequest, outcome: Outcome) -> None:
        """Its node will not answer this request. It ends with `outcome`, unless it can be tried again."""
        if request.state is State.ANNOUNCING:  # Its user has no ticket yet, so nothing is lost.
            self.retry(request, self._back_off_s(request))
        elif request.proxied and not request.abandoned:
            request.interrupted_as = outcome
            self._transition(request, State.INTERRUPTED)
        else:
            self._end(request, outcome)

    def _back_off_s(self, request: TrackedRequest) -> float:
        """Over a slot, so that another node gets its chance, and longer each time, so that no loop is hot."""
        doublings = min(request.refused_announcements, _MOST_DOUBLINGS)
        request.refused_announcements += 1
        return self.scenario.slot_s + HEARTBEAT_S * 2.0**doublings

    def _end(self, request: TrackedRequest, outcome: Outcome, reason: Reason | None = None) -> None:
        """End a request that has no answer."""
        self._transition(request, State.ENDED)
        sizes = max(request.prompt_tokens), request.max_output_tokens
        record = Record(outcome, request.slot, *sizes, node=request.node.name if request.node else None)
        self._count(record, request.ask, reason)

    def _transition(self, request: TrackedRequest, state: State) -> None:
        """Change a request's state, and keep it in the one collection that the state belongs to."""
        assert state in TRANSITIONS[request.state], f"{request.state} cannot become {state}"
        if request.state is State.WAITING:
            self.waiting.remove(request)
        elif request.node and request.state in _ON_A_NODE and state not in _ON_A_NODE:
            del request.node.in_flight[request.id]
        request.state = state
        if state is State.WAITING:
            request.id, request.node, request.answer = self._ids.new(), None, None
            request.answered.clear()
            request.node_lost.clear()
            self.waiting.add(request)
            self.decision_due.set()
        elif request.node and state is State.ANNOUNCING:
            request.node.in_flight[request.id] = request
        elif state is State.ENDED:
            self.open_requests -= 1

    def _follow_clock(self) -> None:
        """Under continuous batching slots only measure time, and an idle cell does not wake for them."""
        if self.scenario.batching == "continuous":
            self._open_slot(int((self.clock() - self.started_s) / self.scenario.slot_s))

    def _open_slot(self, slot: int) -> None:
        if slot > self._slot:
            self._snapshots.observe_slots(self._arrivals, slot - self._slot)
            self._slot, self._arrivals = slot, 0

    def _count(
        self, record: Record, ask: Ask | None, reason: Reason | None = None, sequences: int = 1
    ) -> None:
        if ask and self._trace:
            self._trace(ask, record)
        if record.timing and record.output_tokens:
            each_tokens = math.ceil(record.output_tokens / sequences)
            self._snapshots.lengths.observe(record.input_tokens, record.max_output_tokens, each_tokens)
        for observer in self._observers:
            observer.ended(record, reason)


def _joint_decision(decisions: list[Decision], slot: ClosedSlot) -> Decision:
    """One decision for a request's sequences, which run all together or not at all."""
    if len(decisions) == 1:
        return decisions[0]
    if rejections := [decision for decision in decisions if isinstance(decision, Rejection)]:
        return rejections[0]
    plans = [decision for decision in decisions if isinstance(decision, Planned)]
    # Sequences that were held still have a prospect. If their node is empty, waiting cannot improve it.
    if not plans or (len(plans) < len(decisions) and slot.nodes[plans[0].node].in_flight):
        return Held()
    return max(plans, key=lambda plan: plan.predicted_e2e_s)


def _keeps_waiting(request: TrackedRequest, reason: Reason, now_s: float) -> bool:
    """Whether a retried request stays queued though rejected: a node is busy, or avoided only for now."""
    avoided_for_now = any(now_s < until_s < math.inf for until_s in request.avoid_until_s.values())
    may_pass = avoided_for_now or reason is Reason.NO_IDLE_NODE
    return request.retried and may_pass and request.may_still_start(now_s)
