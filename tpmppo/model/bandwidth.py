"""The two bandwidth solvers. A transfer's *need* is the time it takes with the whole band."""

from collections.abc import Sequence
from dataclasses import dataclass

# The share left for late users if those on time would take the whole band, so that every transfer ends.
_LEAST_SPARE_SHARE = 1e-12


def proportional_shares(needs_s: Sequence[float]) -> list[float]:
    """Shares in proportion to need, with which all transfers end together."""
    total_s = sum(needs_s)
    return [need_s / total_s if need_s else 0.0 for need_s in needs_s]


def uplink_shares(needs_s: Sequence[float]) -> list[float]:
    """The paper's closed form, which makes the last upload end as early as it can."""
    return proportional_shares(needs_s)


def minimum_shares(needs_s: Sequence[float], margins_s: Sequence[float]) -> dict[int, float]:
    """The paper's Algorithm 1: as many users as can be on time, each with the least share that it needs."""
    wanted = sorted(
        (need_s / margin_s if need_s else 0.0, user)
        for user, (need_s, margin_s) in enumerate(zip(needs_s, margins_s, strict=True))
        if margin_s > 0 or margin_s == need_s == 0
    )
    chosen: dict[int, float] = {}
    used = 0.0
    for share, user in wanted:
        used += share
        if used > 1:
            break
        chosen[user] = share
    return chosen


def downlink_shares(needs_s: Sequence[float], margins_s: Sequence[float]) -> list[float]:
    """Algorithm 1's minimum shares, plus the rest of the band so that the last transfer ends soonest.

    A margin is the time left until a user's deadline. Each share is max(its minimum if it has one, need / T),
    with T such that the shares sum to 1.
    """
    if sum(needs_s) <= min(margins_s, default=0.0):
        return proportional_shares(needs_s)
    pinned: dict[int, float] = {}
    spare_share = 1.0
    chosen = minimum_shares(needs_s, margins_s)
    # A user is pinned at its minimum if its margin is below T. That raises T, so go from the tightest up.
    for user in sorted(chosen, key=margins_s.__getitem__):
        others_s = sum(need_s for other, need_s in enumerate(needs_s) if other not in pinned)
        if margins_s[user] * spare_share >= others_s:
            break
        pinned[user] = chosen[user]
        spare_share = max(spare_share - chosen[user], _LEAST_SPARE_SHARE)
    rest = proportional_shares([0.0 if user in pinned else need_s for user, need_s in enumerate(needs_s)])
    shares = [pinned.get(user, spare_share * share) for user, share in enumerate(rest)]
    total = max(sum(shares), 1.0)
    return [share / total for share in shares]


def transfer_times_s(needs_s: Sequence[float], shares: Sequence[float]) -> list[float]:
    return [need_s / share if need_s else 0.0 for need_s, share in zip(needs_s, shares, strict=True)]


@dataclass(slots=True)
class SharedBand:
    """One direction of a node's band under continuous batching, where transfers come at any time.

    A user is told its transfer time only once, so its share cannot change later. The solvers give the whole
    band to a group of transfers, and the next group waits until that one has ended.
    """

    free_at_s: float = 0.0

    def backlog_s(self, now_s: float) -> float:
        return max(self.free_at_s - now_s, 0.0)

    def book(self, now_s: float, needs_s: Sequence[float], shares: Sequence[float]) -> list[float]:
        """Queue a group of transfers, and return the time from now until each ends."""
        backlog_s = self.backlog_s(now_s)
        times_s = [backlog_s + time_s if time_s else 0.0 for time_s in transfer_times_s(needs_s, shares)]
        self.free_at_s = max(self.free_at_s, now_s + max(times_s, default=0.0))
        return times_s
