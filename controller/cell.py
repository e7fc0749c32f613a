"""The controller's core: where each call is, and the one place where it is counted. No I/O."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from controller.call import Call, Stage
from controller.dispatch import Dispatch
from controller.member import Member
from controller.observer import Observer
from controller.planning import as_requests
from controller.registry import Registry
from controller.request_ids import RequestIds
from controller.waiting import WaitingRoom
from tpmppo.model.outcome import Outcome, Record
from tpmppo.model.scenario import Scenario
from tpmppo.model.snapshot import Node, Snapshot, SnapshotBuilder
from tpmppo.protocol.internal import LEASE_S, Heartbeat, HeartbeatAnswer, Report
from tpmppo.protocol.schedule import Decision, Declined, Held, NodeInfo, Planned, Reason, Rejected
from tpmppo.service.problems import Refusal

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Slot:
    """A closed slot: the calls and members behind a snapshot's requests and nodes."""

    calls: list[Call]
    members: dict[str, Member]
    snapshot: Snapshot


class Cell:
    def __init__(self, scenario: Scenario, clock: Callable[[], float], observers: Sequence[Observer]) -> None:
        self.scenario = scenario
        self.clock = clock
        self.started_s = clock()
        self.registry = Registry(scenario.batching)
        self.waiting = WaitingRoom()
        self.open_calls = 0
        self.draining = False
        self.holding = False
        self._observers = observers
        self._ids = RequestIds()
        self._snapshots = SnapshotBuilder(scenario)
        self._arrivals = 0
        self._slot = 0

    def nodes(self) -> list[NodeInfo]:
        return [member.info(self.clock()) for member in self.registry]

    @property
    def retry_after(self) -> dict[str, str]:
        return {"Retry-After": str(math.ceil(self.scenario.slot_s))}

    # Users

    def submit(self, call: Call) -> None:
        self.open_calls += 1
        self._arrivals += 1
        call.slot = self._slot
        if self.draining:
            self._end(call, Outcome.REJECTED, Reason.SHUTTING_DOWN)
            raise Refusal(
                503, Reason.SHUTTING_DOWN, "The controller is stopping. Ask again.", self.retry_after
            )
        if limit := self.waiting.full_for(call.user_id):
            self._end(call, Outcome.REJECTED, Reason.OVERLOADED)
            raise Refusal(429, Reason.OVERLOADED, f"{limit}. Ask again later.", self.retry_after)
        self._queue(call)

    def count_refusal(self, reason: Reason) -> None:
        """For a request that was turned away before its size was known."""
        self._arrivals += 1
        self._count(Record(Outcome.REJECTED, self._slot, 0, 0), reason)

    def abandon(self, call: Call) -> None:
        """Nobody waits for this call any more. If a node has it, the node's report ends it."""
        call.abandoned = True
        if call.stage is Stage.WAITING:
            self.waiting.remove(call)
            self._end(call, Outcome.CANCELLED)
        elif call.stage is Stage.STRANDED:
            self._end(call, call.stranded_as)

    def move(self, call: Call) -> None:
        """Take an unfinished call from its node, to wait for another."""
        if member := self.registry.get(call.node):
            member.in_flight.pop(call.id, None)
        if call.abandoned:
            self._end(call, Outcome.CANCELLED)
        else:
            call.failed_nodes += (call.node or "",)
            self._queue(call)

    # Slots

    def close_slot(self) -> Slot:
        now_s = self.clock()
        self._snapshots.observe_slot(self._arrivals)
        self._arrivals = 0
        self._slot += 1
        calls, members = self.waiting.in_arrival_order(), self.registry.ready(now_s)
        for call in calls:
            call.slot = self._slot - 1
        nodes = [member.view(now_s) for member in members]
        return Slot(calls, {member.name: member for member in members}, self.snapshot(calls, nodes, now_s))

    def snapshot(self, calls: Sequence[Call], nodes: Sequence[Node], now_s: float) -> Snapshot:
        return self._snapshots.build(as_requests(calls, nodes, now_s), nodes)

    def commit(self, slot: Slot, decisions: Sequence[Decision]) -> list[Dispatch]:
        """Carry out a slot's decisions. Users and nodes may have left while they were being made."""
        dispatches: dict[str, Dispatch] = {}
        self.holding = any(isinstance(decision, Held) for decision in decisions)
        for call, decision in zip(slot.calls, decisions, strict=True):
            if call.stage is not Stage.WAITING:
                continue
            if isinstance(decision, Declined):
                # A call that lost its node waits for another for as long as its deadline allows.
                if not (call.failed_nodes and decision.reason is Reason.NO_IDLE_NODE):
                    self.reject(call, Reason.NODE_LOST if call.failed_nodes else decision.reason)
            elif isinstance(decision, Planned) and not (member := slot.members[decision.node]).down:
                if member.name not in dispatches:
                    dispatches[member.name] = Dispatch(member, call.slot)
                self.waiting.remove(call)
                dispatches[member.name].add(call, decision, self.clock())
        return list(dispatches.values())

    def reject(self, call: Call, reason: Reason) -> None:
        self.waiting.remove(call)
        self._end(call, Outcome.REJECTED, reason)
        wait_s = self.clock() - call.arrived_s
        call.on_answer(Rejected(request_id=call.id, slot=call.slot, wait_s=wait_s, reason=reason))

    def accepted(self, dispatch: Dispatch) -> None:
        now_s = self.clock()
        for observer in self._observers:
            observer.dispatched(dispatch)
        for call, answer in dispatch.answers(now_s):
            call.stage, call.running_since_s = Stage.RUNNING, now_s
            call.on_answer(answer)

    def refused(self, dispatch: Dispatch, *, reached: bool) -> None:
        if not reached:
            dispatch.member.unreached_s = self.clock()
        for admission in dispatch.announcement.requests:
            if call := dispatch.member.in_flight.get(admission.request_id):
                self.move(call)

    # Nodes

    def heartbeat(self, heartbeat: Heartbeat) -> HeartbeatAnswer:
        now_s = self.clock()
        member, replaced = self.registry.admit(heartbeat, now_s)
        if replaced:
            self._lose(replaced)
        previous_s = member.heard_s
        member.heartbeat, member.heard_s, member.down = heartbeat, now_s, False
        for report in heartbeat.reports:
            self._count_report(member, report)
        active = {progress.request_id for progress in heartbeat.active}
        for call in list(member.in_flight.values()):
            overdue = call.stage is Stage.RUNNING and call.running_since_s < previous_s - LEASE_S
            if overdue and call.id not in active:
                self._write_off(member, call)
        if heartbeat.state == "stopped":
            self._lose(member)
        return HeartbeatAnswer(cancel=[call.id for call in member.in_flight.values() if call.abandoned])

    def expire_leases(self) -> None:
        for member in self.registry.lapsed(self.clock()):
            log.warning("Node %r is down: no heartbeat for %g s", member.name, LEASE_S)
            self._lose(member)

    def _queue(self, call: Call) -> None:
        call.id, call.stage, call.node = self._ids.new(), Stage.WAITING, None
        self.waiting.add(call)

    def _count_report(self, member: Member, report: Report) -> None:
        record, call = report.record, member.in_flight.pop(report.request_id, None)
        if call is None:
            if self._ids.first_sight(report.request_id):
                self._count(record)
        elif call.stage is Stage.ANNOUNCING:
            # The node gave up on a ticket that its user has yet to get.
            self.move(call)
        elif record.outcome in (Outcome.FAILED, Outcome.CANCELLED):
            self._strand(call, record.outcome)
        else:
            self._close(call, record)

    def _lose(self, member: Member) -> None:
        member.down = True
        for call in list(member.in_flight.values()):
            self._write_off(member, call)

    def _write_off(self, member: Member, call: Call) -> None:
        del member.in_flight[call.id]
        if call.stage is Stage.ANNOUNCING:
            self.move(call)
            return
        self._strand(call, Outcome.FAILED)
        if call.on_lost:
            call.on_lost()

    def _strand(self, call: Call, outcome: Outcome) -> None:
        if call.on_lost and not call.abandoned:
            call.stage, call.stranded_as = Stage.STRANDED, outcome
        else:
            self._end(call, outcome)

    def _end(self, call: Call, outcome: Outcome, reason: Reason | None = None) -> None:
        self._close(
            call,
            Record(outcome, call.slot, call.input_tokens, call.max_output_tokens, node=call.node),
            reason,
        )

    def _close(self, call: Call, record: Record, reason: Reason | None = None) -> None:
        call.stage = Stage.ENDED
        self.open_calls -= 1
        self._count(record, reason)

    def _count(self, record: Record, reason: Reason | None = None) -> None:
        if record.timing and record.output_tokens:
            self._snapshots.lengths.observe(
                record.input_tokens, record.max_output_tokens, record.output_tokens
            )
        for observer in self._observers:
            observer.ended(record, reason)
