"""From a scheduler's choices to decisions: uplink shares and predictions, or the reason for a refusal."""

from collections.abc import Sequence
from dataclasses import replace

from controller.call import Call
from tpmppo.model.bandwidth import SharedBand, uplink_shares
from tpmppo.model.batch import Batch, expected_timings, soonest_s, upload_needs_s
from tpmppo.model.channel import UNREACHABLE
from tpmppo.model.forecast import predicted_finish_s
from tpmppo.model.scheduler import HOLD, Choice, batches_of
from tpmppo.model.snapshot import Node, Request, Snapshot
from tpmppo.protocol.schedule import Decision, Declined, Held, Planned, Reason

_HELD, _DECLINED = Held(), {reason: Declined(reason=reason) for reason in Reason}


def as_requests(calls: Sequence[Call], nodes: Sequence[Node], now_s: float) -> tuple[Request, ...]:
    """A node is out of reach if it cannot hold the request, or its whole band cannot meet the deadline."""
    rooms = [(node.name, node.memory.longest_request_tokens) for node in nodes]

    def as_request(call: Call) -> Request:
        total_tokens = call.input_tokens + call.max_output_tokens
        links = (call.link(name) if total_tokens <= room else UNREACHABLE for name, room in rooms)
        usable = tuple(
            link
            if call.input_tokens * link.uplink_s_per_token + link.downlink_s_per_token <= call.slo_s
            else UNREACHABLE
            for link in links
        )
        return Request(call.input_tokens, call.max_output_tokens, call.slo_s, now_s - call.arrived_s, usable)

    return tuple(map(as_request, calls))


def decisions_for(snapshot: Snapshot, choices: Sequence[Choice]) -> list[Decision]:
    planned: dict[int, Planned] = {}
    for node, members in batches_of(choices).items():
        planned.update(zip(members, _plan_batch(snapshot, node, members), strict=True))
    return [
        planned.get(n) or _unplaced(snapshot, request, choice)
        for n, (request, choice) in enumerate(zip(snapshot.requests, choices, strict=True))
    ]


def _plan_batch(snapshot: Snapshot, node: int, members: list[int]) -> list[Planned]:
    requests = [snapshot.requests[n] for n in members]
    needs_s = upload_needs_s(requests, node)
    shares = uplink_shares(needs_s)
    uplinks_s = SharedBand(snapshot.nodes[node].uplink_backlog_s).book(0.0, needs_s, shares)
    if snapshot.batching == "static":
        e2es_s = [timing.e2e_s for timing in expected_timings(snapshot, node, requests)]
    else:
        finishes_s = predicted_finish_s(snapshot, node, requests)
        e2es_s = [r.waited_s + finish_s for r, finish_s in zip(requests, finishes_s, strict=True)]
    return [
        Planned(node=snapshot.nodes[node].name, uplink_share=share, uplink_s=uplink_s, predicted_e2e_s=e2e_s)
        for share, uplink_s, e2e_s in zip(shares, uplinks_s, e2es_s, strict=True)
    ]


def _unplaced(snapshot: Snapshot, request: Request, choice: Choice) -> Declined | Held:
    reason = _lasting_reason(snapshot, request)
    if choice is HOLD and reason is None:
        return _HELD
    return _DECLINED[reason or _passing_reason(snapshot, request)]


def _lasting_reason(snapshot: Snapshot, request: Request) -> Reason | None:
    """Why waiting for a later slot would not help, if it would not."""
    if not snapshot.nodes:
        return Reason.NO_READY_NODE
    reachable = [node for node, link in enumerate(request.links) if link.reachable]
    if not reachable:
        fits = any(node.memory.holds(request.total_tokens) for node in snapshot.nodes)
        return Reason.UNREACHABLE if fits else Reason.DOES_NOT_FIT
    if all(soonest_s(snapshot, request, node) > request.remaining_s for node in reachable):
        return Reason.DEADLINE_CANNOT_BE_MET
    return None


def _passing_reason(snapshot: Snapshot, request: Request) -> Reason:
    candidates = snapshot.candidates(request)
    if not candidates:
        return Reason.NO_IDLE_NODE
    # A request that could have been on time alone was crowded out by others.
    fresh = replace(request, waited_s=min(request.waited_s, snapshot.slot_s))
    on_time_alone = any(Batch(snapshot, node).adding(fresh).all_on_time for node in candidates)
    return Reason.NO_CAPACITY if on_time_alone else Reason.DEADLINE_CANNOT_BE_MET
