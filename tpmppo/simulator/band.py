"""One direction of a simulated node's band. Estimates share it out, and true channels set the times."""

from collections.abc import Sequence

from tpmppo.model.allocator import Allocator, Transfer, checked_shares
from tpmppo.model.bandwidth import (
    SharedBand,
    downlink_shares,
    proportional_shares,
    transfer_times_s,
    uplink_shares,
)
from tpmppo.simulator.transfers import Capacity, shared_times_s
from tpmppo.simulator.users import ActiveRequest

Group = Sequence[ActiveRequest]


class Band:
    """Without an `allocator`, the paper's solvers share it. A scheduler's own band weights replace either."""

    def __init__(
        self, node: int, bits_per_token: float, allocator: Allocator | None, *, downlink: bool
    ) -> None:
        self._node, self._bits_per_token = node, bits_per_token
        self._allocator, self._downlink = allocator, downlink
        self._expected, self._free_at_s = SharedBand(), 0.0

    def backlog_s(self, now_s: float) -> float:
        """How long it should stay in use, by the estimates. Its node does see when it has become free."""
        return self._expected.backlog_s(now_s) if self._free_at_s > now_s else 0.0

    def times_s(
        self, group: Group, now_s: float, after_s: float, needs_s: list[float], margins_s: list[float]
    ) -> list[float]:
        """Static batching: the times of transfers that have the band to themselves, `after_s` from now."""
        shares = self._shares(group, needs_s, margins_s)
        return self._true_times_s(group, now_s + after_s, shares) or transfer_times_s(needs_s, shares)

    def queue(self, group: Group, now_s: float, needs_s: list[float]) -> list[float]:
        """Continuous batching: the time from now until each transfer ends. They wait for earlier groups."""
        if not any(needs_s):
            return needs_s
        if self._free_at_s <= now_s:
            self._expected.free_at_s = 0.0
        expected_start_s, start_s = now_s + self.backlog_s(now_s), max(now_s, self._free_at_s)
        shares = self._shares(group, needs_s, [active.remaining_s(expected_start_s) for active in group])
        expected_s = self._expected.book(now_s, needs_s, shares)
        times_s = [start_s - now_s + s for s in self._true_times_s(group, start_s, shares)] or expected_s
        self._free_at_s = max(self._free_at_s, now_s + max(times_s))
        return times_s

    def _true_times_s(self, group: Group, start_s: float, shares: list[float]) -> list[float]:
        """Empty if the estimates are the truth."""
        if not (channels := [active.request.channel for active in group if active.request.channel]):
            return []
        links = [Capacity(channel, self._node, start_s, downlink=self._downlink) for channel in channels]
        return shared_times_s(links, [self._bits(active) for active in group], shares)

    def _shares(self, group: Group, needs_s: list[float], margins_s: list[float]) -> list[float]:
        if weights := [active.weights[self._downlink] for active in group if active.weights]:
            return proportional_shares(weights)
        if self._allocator is None:
            return downlink_shares(needs_s, margins_s) if self._downlink else uplink_shares(needs_s)
        users, sizes_bits = (active.user_id for active in group), map(self._bits, group)
        transfers = list(map(Transfer, users, sizes_bits, needs_s, margins_s))
        return checked_shares(self._allocator, transfers, downlink=self._downlink)

    def _bits(self, active: ActiveRequest) -> float:
        if self._downlink:
            return active.output_tokens * self._bits_per_token
        return active.request.spec.upload_bits(self._bits_per_token)
