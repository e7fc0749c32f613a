"""Why a simulated request was rejected, in the words of a live controller."""

from tpmppo.model.batch import Batch, soonest_s
from tpmppo.model.snapshot import Request, Snapshot


def rejection_reason(snapshot: Snapshot, request: Request, *, at_caps: bool) -> str:
    """The deadline is to blame only if an idle cell would have missed it too. It needs no forecast.

    `at_caps` says that the scheduler `PlansAtCaps`.
    """
    holding = [j for j, node in enumerate(snapshot.nodes) if node.memory.holds(request.total_tokens)]
    if not (nodes := [j for j in holding if request.links[j].reachable]):
        return "unreachable" if holding else "does_not_fit"
    # A wait beyond one slot is the scheduler's own doing.
    left_s = min(request.slo_s, request.ttft_s) - min(request.waited_s, snapshot.slot_s)
    if all(soonest_s(snapshot, request, j) > left_s for j in nodes):
        return "deadline_cannot_be_met"
    if not any(snapshot.nodes[j].available for j in nodes):
        return "no_idle_node"
    if at_caps and all(Batch(snapshot, j).adding(request).span_s > request.remaining_s for j in nodes):
        return "deadline_cannot_be_met"
    return "no_capacity"
