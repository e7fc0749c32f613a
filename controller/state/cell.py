"""The state machine of requests: each event that moves one, and the one place where each is counted."""

import asyncio
import math
import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from controller.state.batching import MODES
from controller.state.description import CellDescription
from controller.state.nodes import NodeRegistry, RegisteredNode, Wanted, server_info
from controller.state.prefixes import CommonPrefixes
from controller.state.requests import TRANSITIONS, RequestIds, State, TrackedRequest, WaitingQueue
from controller.state.responsiveness import Responsiveness
from controller.state.slots import ClosedSlot, Slots
from controller.state.tenants import Tenants
from tpmppo.model.forecast import LIKELY_LENGTHS
from tpmppo.model.outcome import Limits, Outcome, Record
from tpmppo.model.progress import Progress
from tpmppo.model.queue import needs_another_look
from tpmppo.model.shape import shape_of
from tpmppo.protocol.base import Usage
from tpmppo.protocol.internal import ENGINE_BUSY, HEARTBEAT_S, Announcement, Report
from tpmppo.protocol.schedule import Decision, Held, NodeInfo, Planned, Reason, Rejection
from tpmppo.service.errors import ApiError

_ON_A_NODE = State.ANNOUNCING, State.RUNNING
_FOR_SPEED = Reason.DEADLINE_CANNOT_BE_MET, Reason.NO_CAPACITY  # A wrong estimate can cause these.
# The back-off after a refusal doubles this many times, from one heartbeat to one lease.
_MOST_DOUBLINGS = 3
_TICKET_BYTES = 18


@dataclass(slots=True)
class Dispatch:
    """One slot's announcement for one node. `band_s` is how long its requests use the node's uplink band."""

    node: RegisteredNode
    announcement: Announcement
    band_s: float = 0.0


# Called as a node gets one slot's requests, with its name and the time that their uploads take of its band.
OnStart = Callable[[str, Sequence[Progress], float], None]
# Called once per request. The request is None if it was never sized, or an earlier controller had it.
OnEnd = Callable[[TrackedRequest | None, Record, Reason | None], None]


class CellState:
    """All that the controller knows. Its public methods are the events, grouped by where they come from."""

    def __init__(
        self, description: CellDescription, clock: Callable[[], float], max_wait_s: float = math.inf
    ) -> None:
        self.description, self.clock, self.started_s = description, clock, clock()
        self.mode = MODES[description.batching](description.slot_s, clock)
        self.nodes = NodeRegistry(clock, need_profiles=self.mode.needs_profile)
        self.slots = Slots(description, self.mode, self.nodes)
        self.waiting, self.tenants = WaitingQueue(), Tenants(clock)
        self.on_start, self.on_end = list[OnStart](), list[OnEnd]()
        self.draining = self.stopped = False  # It takes nothing new; and it waits for nothing any more.
        self.keeps_forecasts = False  # For each request that it places, which takes time.
        self._max_wait_s = max_wait_s  # For a patient request.
        self.decision_due = asyncio.Event()  # A request has come, or one has left a node while others wait.
        self._on_nodes: dict[str, TrackedRequest] = {}
        self._held = False
        self._ids = RequestIds()
        self._common_prefixes, self._responsiveness = CommonPrefixes(), Responsiveness(self.nodes, clock)

    @property
    def open_requests(self) -> int:
        return len(self.waiting) + len(self._on_nodes)

    @property
    def holding(self) -> bool:
        """Whether requests that the last decision held are waiting."""
        return self._held and len(self.waiting) > 0

    def one_deadline_s(self, limits: Limits, prompt_tokens: int, cap: int) -> float:
        """A request's `slo_s`. Without a deadline or a TPOT, that depends on the speed of the first node."""
        latencies = *(n.status.latency for n in self.nodes), *(n.latency for n in self.description.stand_ins)
        latency = next(filter(None, latencies), None)
        lone_tpot_s = latency.decode_s(shape_of([(prompt_tokens, 2)])) if latency else 0.0
        return limits.one_deadline_s(cap, lone_tpot_s)

    def node_infos(self) -> list[NodeInfo]:
        servers: dict[str, list[RegisteredNode]] = {}
        for node in self.nodes:
            servers.setdefault(node.server, []).append(node)
        return [server_info(nodes, self.description.batching) for nodes in servers.values()]

    def server_running(self, public_id: str) -> str | None:
        running = (r.node for r in self._on_nodes.values() if r.public_id == public_id)
        return next((node.server for node in running if node), None)

    @property
    def expected_wait_s(self) -> float:
        """How long the nodes will take for all that waits."""
        return self.waiting.node_time_s / max(len({node.server for node in self.nodes.ready()}), 1)

    def is_announced(self, request: TrackedRequest) -> bool:
        """Whether its node must accept it first. Otherwise the proxy calls the node at once."""
        return self.mode.announces_all or not request.proxied

    def rejection_error(self, reason: Reason, detail: str, status: int = 429) -> ApiError:
        """A rejection as an HTTP error. It asks the client to come back once there should be room."""
        paused_s = min((node.status.paused_s for node in self.nodes.ready()), default=0.0)
        wait_s = max(self.expected_wait_s, paused_s, self.description.slot_s)
        headers = {"Retry-After": str(math.ceil(wait_s)), "x-tpmppo-reason": reason}
        return ApiError(status, reason, detail, headers)

    # Events from the routes

    def submit(self, request: TrackedRequest) -> None:
        """Queue a new request. Raises ApiError while stopping, or if the queue or a quota is full."""
        request.slot = self.slots.arrived(len(request.spec.prompt_tokens))
        if self.draining:
            self.reject(request, Reason.SHUTTING_DOWN)
            raise self.rejection_error(Reason.SHUTTING_DOWN, "The controller is stopping. Ask again.", 503)
        if limit := self.waiting.full_for(request.spec.user_id):
            self.reject(request, Reason.OVERLOADED)
            raise self.rejection_error(Reason.OVERLOADED, f"{limit}. Ask again later.")
        try:
            request.booked_tokens = self.tenants.admit(request.spec.tenant, sum(request.spec.prompt_tokens))
        except ApiError:
            self.reject(request, Reason.QUOTA)
            raise
        self._responsiveness.arrived(request.spec)
        cached_blocks = self.nodes.most_cached_blocks(request.prefix)
        request.common_blocks = self._common_prefixes.common_blocks(request.prefix, cached_blocks)
        self._transition(request, State.WAITING)

    def count_early_end(self, request: TrackedRequest | None, reason: Reason | None) -> None:
        """Count a request that was never submitted. It was rejected for `reason`, or else its client left."""
        reason = reason or (Reason.SHUTTING_DOWN if self.stopped else None)
        outcome = Outcome.REJECTED if reason else Outcome.CANCELLED
        self._count(request, Record(outcome, self.slots.arrived(1), 0, 0), reason)

    def end_by_report(self, request: TrackedRequest, report: Report) -> None:
        self._transition(request, State.ENDED)
        if usage := report.usage:  # Some engines state no prompt tokens.
            request.usage = usage._replace(input_tokens=usage.input_tokens or sum(request.spec.prompt_tokens))
        if request.progress and report.usage and report.usage.input_tokens and report.sequences == 1:
            request.progress.prompt_tokens = (report.usage.input_tokens,)
        if request.node and report.record.timing and self.mode.needs_profile:
            self.waiting.charge(request.spec, request.node.idle_view(), report.record, self.clock())
        self._count(request, report.record, sequences=report.sequences)

    def cancel(self, request: TrackedRequest) -> None:
        """Its client has left, or our stop has cut it off. Its tenant pays for what it has used."""
        node, spec, progress = request.node, request.spec, request.progress
        if node and progress and request.state is State.RUNNING and self.mode.needs_profile:
            prompt = max(spec.prompt_tokens)
            used = Record(Outcome.CANCELLED, request.slot, prompt, spec.max_output_tokens)
            used.output_tokens = int(progress.generated_tokens) * len(spec.prompt_tokens)
            used.cached_tokens = int(progress.cached_share * prompt)
            self.waiting.charge(spec, node.idle_view(), used, self.clock())
        self.fail(request, Outcome.FAILED if self.stopped else Outcome.CANCELLED)

    def fail(self, request: TrackedRequest, outcome: Outcome, reason: Reason | None = None) -> None:
        """End a request without an answer, unless it has ended already."""
        if request.state is not State.ENDED:
            self._transition(request, State.ENDED)
            if (progress := request.progress) and (
                outcome is Outcome.CANCELLED or progress.generated_tokens > 1
            ):
                prompts = progress.prompt_tokens
                request.usage = Usage(sum(prompts), int(progress.generated_tokens) * len(prompts))
            sizes = max(request.spec.prompt_tokens), request.spec.max_output_tokens
            record = Record(outcome, request.slot, *sizes, node=request.node.server if request.node else None)
            self._count(request, record, reason)

    def withdraw_if_silent(self, request: TrackedRequest) -> bool:
        """Tell a silent node to drop a request that has no output, if another has room. `retry` follows."""
        node = request.node
        if request.state is not State.RUNNING or request.withdrawn or not (node and node.silent):
            return False
        if self.slots.claim_room(request, self.clock()):
            request.withdrawn = True
            node.api.release(request.id)
        return request.withdrawn

    def retry(self, request: TrackedRequest, error: ApiError | None = None) -> None:
        """Take a request from its node, which gave this error or was lost, and queue it again.

        A node that only refused it, or was lost before accepting it, may be tried again after a while.
        """
        assert request.node is not None
        if error and error.code == Reason.UNREACHABLE:
            request.node.unreachable_at_s = self.clock()
        request.lost_a_node = not (error and error.code == ENGINE_BUSY)
        refused = error is None or error.status == 409 or error.code == ENGINE_BUSY
        avoid_s = self._back_off_s(request) if refused else math.inf
        if request.withdrawn and self.mode.allows_patience:  # It was admitted, so it is served even if late.
            request.spec = request.spec._replace(patient=True)
        request.avoid_until_s[request.node.name] = self.clock() + avoid_s
        self._transition(request, State.WAITING)

    # Events from the slot loop

    def close_slot(self) -> ClosedSlot:
        self.decision_due.clear()
        slot = self.slots.close(self.waiting.window(now_s := self.clock()), now_s)
        self.waiting.describe(slot.snapshot, now_s)
        return slot

    def commit(
        self, slot: ClosedSlot, decisions: Sequence[Decision], by_fallback: bool = False
    ) -> list[Dispatch]:
        """Carry out a slot's decisions. Users and nodes may have left while they were being made."""
        dispatches: dict[str, Dispatch] = {}
        self._held = any(isinstance(decision, Held) for decision in decisions)
        rows, queued, too_slow_for = iter(decisions), len(self.waiting), set[Wanted]()
        for request in slot.requests:
            decision = _joint_decision([next(rows) for _ in request.spec.prompt_tokens], slot)
            if request.state is not State.WAITING:
                continue
            request.by_fallback = by_fallback
            if isinstance(decision, Planned):
                must_wait = self._responsiveness.must_wait(request.spec, slot.nodes[decision.node])
                decision = Held() if must_wait else decision
            given_up = request.spec.patient and slot.closed_s - request.arrived_s > self._max_wait_s
            if isinstance(decision, Held) and (given_up or not request.may_still_wait(slot.closed_s)):
                decision = Rejection(reason=Reason.NO_CAPACITY)
            if isinstance(decision, Rejection):
                self.waiting.count_miss(request.spec, self.clock())
                if decision.reason in _FOR_SPEED:
                    too_slow_for.add(request.wanted)
                if given_up or not _keeps_waiting(request, decision.reason, slot.closed_s):
                    after_retry = Reason.NODE_LOST if request.lost_a_node else Reason.NO_CAPACITY
                    self.reject(request, after_retry if request.retried else decision.reason)
            elif isinstance(decision, Planned) and not (node := slot.nodes[decision.node]).down:
                self._place(request, node, decision, dispatches)
            self.waiting.hold(request, self.clock())
        for wanted in too_slow_for:  # If no node has the model loaded, one is to load it.
            nodes = self.nodes.ready(self.nodes.serving(wanted))
            for node in [node for node in nodes if not node.status.load_s] or nodes[:1]:
                node.api.check_speed()
        if needs_another_look(len(slot.requests), queued, len(self.waiting)):
            self.decision_due.set()
        return list(dispatches.values())

    def reject(self, request: TrackedRequest, reason: Reason) -> None:
        request.rejected_for, request.wait_s = reason, self.clock() - request.arrived_s
        if request.proxied and reason is Reason.NODE_LOST:  # A fault, which must not pass for overload.
            self.fail(request, Outcome.FAILED)
        else:
            self.fail(request, Outcome.REJECTED, reason)

    def announcement_accepted(self, dispatch: Dispatch) -> None:
        for notify in self.on_start:
            notify(dispatch.node.server, dispatch.announcement.requests, dispatch.band_s)
        for progress in dispatch.announcement.requests:
            if request := self._on_nodes.get(progress.id):
                self._transition(request, State.RUNNING)
            else:  # Its client left, perhaps before the node had heard of it.
                dispatch.node.api.release(progress.id)

    def announcement_failed(self, dispatch: Dispatch, error: ApiError) -> None:
        if error.status != 409:
            dispatch.node.unreachable_at_s = self.clock()
        for request in self._still_on_nodes(each.id for each in dispatch.announcement.requests):
            self.retry(request, error)

    # Events from the nodes

    def reported(self, report: Report) -> None:
        """A request has ended on its node. A proxied one is counted by the proxy, when its call ends."""
        if (request := self._on_nodes.get(report.request_id)) is None:
            if self._ids.inherit(report.request_id):
                self._count(None, report.record, sequences=report.sequences)
        elif request.state is State.ANNOUNCING:
            self.retry(request)
        elif not request.proxied:
            self.end_by_report(request, report)

    def lost(self, request_ids: Iterable[str]) -> None:
        """Their node will never report these requests. The proxy counts its own, as their calls break."""
        for request in self._still_on_nodes(request_ids):
            if request.state is State.ANNOUNCING:  # Its user has no ticket yet, so nothing is lost.
                self.retry(request)
            elif not request.proxied:
                self.fail(request, Outcome.FAILED)

    # Transitions

    def _place(
        self, request: TrackedRequest, node: RegisteredNode, plan: Planned, dispatches: dict[str, Dispatch]
    ) -> None:
        """Give the request to the node, and book the node's prefix cache, time and uplink band."""
        spec, prefix, now_s = request.spec, request.prefix, self.clock()
        wait_s, prompt_tokens = now_s - request.arrived_s, spec.prompt_tokens[0]
        # A node needs the user's name only to share out the downlink.
        for_node = spec._replace(user_id=spec.user_id if request.links else "", nodes=None)
        progress = Progress(request.id, for_node, spec.prompt_tokens, request.slot, wait_s, wait_s)
        progress.link, progress.uplink_s = request.link(node.name), plan.uplink_s
        progress.expected_share = node.reusable_tokens(prefix, prompt_tokens) / prompt_tokens
        progress.cached_share = progress.expected_share * node.status.hit_share
        request.node, request.plan, request.progress = node, plan, progress
        if self.keeps_forecasts:
            sizes = [(prompt_tokens, spec.max_output_tokens, 0)]
            request.expected_tokens = float(self.slots.lengths.likely(sizes, LIKELY_LENGTHS).mean())
        if request.proxied:  # Only real text can be a common prefix. That of a session is private.
            self._common_prefixes.observe(prefix, self.nodes.most_cached_blocks(prefix))
        node.prefixes.add(prefix, prompt_tokens, node.memory.capacity_tokens)
        if not self.is_announced(request):
            self._transition(request, State.RUNNING)
            for notify in self.on_start:
                notify(node.server, [progress], 0.0)
            return

        if node.name not in dispatches:
            announcement = Announcement(
                instance=node.status.instance,
                batching=self.description.batching,
                bits_per_token=self.description.radio.bits_per_token,
                estimated=self.description.estimate_error_db > 0,
            )
            dispatches[node.name] = Dispatch(node, announcement)
        dispatch, end_s = dispatches[node.name], request.arrived_s + plan.predicted_e2e_s
        dispatch.announcement.requests.append(progress)
        if not request.proxied:
            request.ticket = dispatch.announcement.tickets[request.id] = secrets.token_urlsafe(_TICKET_BYTES)
        dispatch.band_s += max(plan.uplink_s - node.uplink.backlog_s(now_s), 0.0)
        node.uplink.free_at_s = max(node.uplink.free_at_s, now_s + plan.uplink_s)
        node.predicted_free_s = max(node.predicted_free_s, end_s) if node.in_flight else end_s
        self._transition(request, State.ANNOUNCING)

    def _still_on_nodes(self, request_ids: Iterable[str]) -> list[TrackedRequest]:
        return [self._on_nodes[each] for each in request_ids if each in self._on_nodes]

    def _back_off_s(self, request: TrackedRequest) -> float:
        """Longer than a slot, so that another node gets its chance, and longer with each refusal."""
        doublings = min(request.refusals, _MOST_DOUBLINGS)
        request.refusals += 1
        return self.description.slot_s + HEARTBEAT_S * 2.0**doublings

    def _transition(self, request: TrackedRequest, state: State) -> None:
        """Change a request's state, and keep it in the one collection that the state belongs to."""
        before, request.state, node = request.state, state, request.node
        assert state in TRANSITIONS[before], f"{before} cannot become {state}"
        request.withdrawn = False
        if before is State.WAITING:
            self.waiting.remove(request, self.clock())
        if node and request.progress and state in _ON_A_NODE:
            self._on_nodes[request.id], node.in_flight[request.id] = request, request.progress
        elif node and before in _ON_A_NODE:
            del self._on_nodes[request.id], node.in_flight[request.id]
            node.api.release(request.id)
            if self.waiting:
                self.decision_due.set()

        if state is State.WAITING:
            request.id, request.node, request.progress = self._ids.new(), None, None
            request.settled.clear()
            self.waiting.add(request, request.spec, request.arrived_s)
            self.decision_due.set()
        elif state is not State.ANNOUNCING:
            request.settled.set()
        if state is State.RUNNING:
            request.wait_s = self.clock() - request.arrived_s

    def _count(
        self, request: TrackedRequest | None, record: Record, reason: Reason | None = None, sequences: int = 1
    ) -> None:
        if record.timing and record.output_tokens:
            each_tokens = math.ceil(record.output_tokens / sequences)
            self.slots.lengths.observe(record.input_tokens, record.max_output_tokens, each_tokens)
        if request and request.booked_tokens is not None:
            used_tokens = request.usage.total_tokens if request.usage else 0
            self.tenants.settle(request.spec.tenant, used_tokens - request.booked_tokens)
        for notify in self.on_end:
            notify(request, record, reason)


def _joint_decision(decisions: list[Decision], slot: ClosedSlot) -> Decision:
    """One decision for a request's sequences, which run all together or not at all."""
    if len(decisions) == 1:
        return decisions[0]
    if rejections := [decision for decision in decisions if isinstance(decision, Rejection)]:
        return rejections[0]
    plans = [decision for decision in decisions if isinstance(decision, Planned)]
    # If some are held, all wait. But on an empty node waiting would gain nothing, so there all start.
    if not plans or (len(plans) < len(decisions) and slot.nodes[plans[0].node].in_flight):
        return Held()
    return max(plans, key=lambda plan: plan.predicted_e2e_s)


def _keeps_waiting(request: TrackedRequest, reason: Reason, now_s: float) -> bool:
    """A retried request stays queued though rejected, if a node is only busy, or avoided only for now."""
    avoided_for_now = any(now_s < until_s < math.inf for until_s in request.avoid_until_s.values())
    may_pass = avoided_for_now or reason is Reason.NO_IDLE_NODE
    return request.retried and may_pass and request.may_still_wait(now_s)
