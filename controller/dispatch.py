"""A slot's batch on its way to one node."""

import secrets
from collections.abc import Iterator

from controller.call import Call, Stage
from controller.member import Member
from tpmppo.protocol.internal import Admission, Announcement
from tpmppo.protocol.schedule import Assigned, Planned


class Dispatch:
    """Its users are answered once the node has accepted it. `band_s` is its use of the uplink band."""

    def __init__(self, member: Member, slot: int) -> None:
        self.member = member
        self.announcement = Announcement(
            instance=member.heartbeat.instance, slot=slot, batching=member.batching, requests=[]
        )
        self.band_s = 0.0
        self._plans: list[Planned] = []

    def add(self, call: Call, plan: Planned, now_s: float) -> None:
        member = self.member
        call.stage, call.node = Stage.ANNOUNCING, member.name
        end_s = call.arrived_s + plan.predicted_e2e_s
        member.predicted_free_s = max(member.predicted_free_s, end_s) if member.in_flight else end_s
        self.band_s += max(plan.uplink_s - member.uplink.backlog_s(now_s), 0.0)
        member.uplink.free_at_s = max(member.uplink.free_at_s, now_s + plan.uplink_s)
        member.in_flight[call.id] = call
        self._plans.append(plan)
        self.announcement.requests.append(
            Admission(
                request_id=call.id,
                ticket=secrets.token_urlsafe(18),
                input_tokens=call.input_tokens,
                max_output_tokens=call.max_output_tokens,
                waited_s=now_s - call.arrived_s,
                remaining_s=call.remaining_s(now_s),
                uplink_s=plan.uplink_s,
                downlink_s_per_token=call.link(member.name).downlink_s_per_token,
            )
        )

    def answers(self, now_s: float) -> Iterator[tuple[Call, Assigned]]:
        """The calls that the node still has, each with what to tell its user."""
        for admission, plan in zip(self.announcement.requests, self._plans, strict=True):
            if call := self.member.in_flight.get(admission.request_id):
                decided = {"request_id": call.id, "slot": call.slot, "wait_s": now_s - call.arrived_s}
                route = {"node_url": self.member.heartbeat.url, "ticket": admission.ticket}
                yield call, Assigned.model_validate(vars(plan) | decided | route)
