"""From a scheduler's choices to decisions: uplink shares and predictions, or the reason for a rejection."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from tpmppo.model.allocator import Allocator, Transfer, checked_shares
from tpmppo.model.bandwidth import SharedBand, uplink_shares
from tpmppo.model.batch import upload_needs_s
from tpmppo.model.predictor import Predictor, predictors
from tpmppo.model.scheduler import HOLD, Choice, batches_of
from tpmppo.model.snapshot import Request, Snapshot
from tpmppo.protocol.schedule import Decision, Held, Planned, Reason, Rejection

_HELD, _REJECTED = Held(), {reason: Rejection(reason=reason) for reason in Reason}


class OwnUplink(NamedTuple):
    """An allocator that shares out the uplinks in place of the solver."""

    allocator: Allocator
    bits_per_token: float

    def shares(self, requests: list[Request], needs_s: list[float], backlog_s: float) -> list[float]:
        transfers = [
            Transfer(
                r.user,
                8 * r.upload_bytes or r.input_tokens * self.bits_per_token,
                need_s,
                r.remaining_s - backlog_s,
            )
            for r, need_s in zip(requests, needs_s, strict=True)
        ]
        return checked_shares(self.allocator, transfers, downlink=False)


def decisions_for(
    snapshot: Snapshot,
    choices: Sequence[Choice],
    *,
    at_caps: bool = False,
    predict: bool = True,
    uplink: OwnUplink | None = None,
) -> list[Decision]:
    """One decision per choice. `at_caps` says that the scheduler `PlansAtCaps`.

    `predict` may be false if all users are wired and none is told its times. That saves a forecast.
    """
    is_held = [choice is HOLD and r.patient for choice, r in zip(choices, snapshot.requests, strict=True)]
    if not predict and all(isinstance(c, int) or held for c, held in zip(choices, is_held, strict=True)):
        untimed = partial(Planned, uplink_share=0.0, uplink_s=0.0, predicted_e2e_s=0.0)
        return [untimed(node=snapshot.nodes[c].name) if isinstance(c, int) else _HELD for c in choices]
    nodes = predictors(snapshot) if snapshot.requests else []
    planned: dict[int, Decision] = {}
    for node, rows in batches_of(choices).items():
        planned.update(zip(rows, _planned(snapshot, node, nodes[node], rows, uplink), strict=True))

    def unplaced(row: int) -> Decision:
        if is_held[row] or (choices[row] is HOLD and any(node.slack_s(row) >= 0 for node in nodes)):
            return _HELD
        return _REJECTED[_reason(snapshot, nodes, row, at_caps)]

    return [planned.get(row) or unplaced(row) for row in range(len(choices))]


def _planned(
    snapshot: Snapshot, node: int, predictor: Predictor, rows: list[int], uplink: OwnUplink | None
) -> list[Planned]:
    name, requests = snapshot.nodes[node].name, [snapshot.requests[row] for row in rows]
    needs_s, backlog_s = upload_needs_s(requests, node), snapshot.nodes[node].uplink_backlog_s
    shares = uplink.shares(requests, needs_s, backlog_s) if uplink else uplink_shares(needs_s)
    uplinks_s = SharedBand(backlog_s).book(0.0, needs_s, shares)
    predictor.add(*rows)
    return [
        Planned(node=name, uplink_share=share, uplink_s=uplink_s, predicted_e2e_s=request.waited_s + finish_s)
        for request, share, uplink_s, finish_s in zip(
            requests, shares, uplinks_s, predictor.finish_s(), strict=True
        )
    ]


def _reason(snapshot: Snapshot, nodes: Sequence[Predictor], row: int, at_caps: bool) -> Reason:
    """The deadline is to blame only if an idle cell would have rejected the request too, as it arrived."""
    request = snapshot.requests[row]
    if not nodes:
        return Reason.NO_READY_NODE
    if not any(link.reachable for link in request.links):
        fits = any(node.memory.holds(request.total_tokens) for node in snapshot.nodes)
        return Reason.UNREACHABLE if fits else Reason.DOES_NOT_FIT
    held_s = nodes[0].held_s(row)
    if all(node.slack_s(row) + held_s < 0 for node in nodes):
        return Reason.DEADLINE_CANNOT_BE_MET
    if not snapshot.candidates(request):
        return Reason.NO_IDLE_NODE
    idle = len(snapshot.requests) == 1 and all(node.available and not node.running for node in snapshot.nodes)
    if (at_caps or (idle and not held_s)) and all(node.expected_slack_s(row) + held_s < 0 for node in nodes):
        return Reason.DEADLINE_CANNOT_BE_MET
    return Reason.NO_CAPACITY
