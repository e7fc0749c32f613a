"""From a scheduler's choices to decisions: uplink shares and predictions, or the reason for a refusal."""

from collections.abc import Sequence

from controller.call import Call
from tpmppo.model.channel import UNREACHABLE
from tpmppo.model.snapshot import Node, Request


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
