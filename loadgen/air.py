"""The true radio between the users and the nodes. The cell shares out each band, and this sets the times."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from tpmppo.simulator.channels import TrueChannel
from tpmppo.simulator.transfers import Capacity, shared_times_s

# A group is whole once its shares sum to 1. If some went to users of another process, it starts after this.
_GATHER_S = 0.05


class TrueTransfer(NamedTuple):
    channel: TrueChannel
    node: int  # An index into the channel's nodes.
    bits: float
    share: float


@dataclass
class _Group:
    """Transfers that start together. `ends_s` is filled in once all have come."""

    start_s: float
    transfers: list[TrueTransfer] = field(default_factory=list)
    ends_s: list[float] = field(default_factory=list)
    whole: asyncio.Event = field(default_factory=asyncio.Event)


class Air:
    """With `queued`, as under continuous batching, a group waits for the one before it on its band."""

    def __init__(self, clock: Callable[[], float], *, queued: bool) -> None:
        self._clock, self._queued = clock, queued
        self._gathering: dict[tuple[str, bool], _Group] = {}
        self._free_at_s: defaultdict[tuple[str, bool], float] = defaultdict(float)

    async def end_s(self, node: str, transfer: TrueTransfer, *, downlink: bool) -> float:
        """When a transfer that is asked for now will end. It returns as soon as that is known."""
        band = node, downlink
        if not (group := self._gathering.get(band)):
            group = self._gathering[band] = _Group(max(self._clock(), self._free_at_s[band]))
            asyncio.get_running_loop().call_later(_GATHER_S, self._start, band, group)
        place = len(group.transfers)
        group.transfers.append(transfer)
        if math.isclose(sum(each.share for each in group.transfers), 1):
            self._start(band, group)
        await group.whole.wait()
        return group.ends_s[place]

    def _start(self, band: tuple[str, bool], group: _Group) -> None:
        if group.whole.is_set():
            return
        del self._gathering[band]
        channels, nodes, sizes_bits, shares = zip(*group.transfers, strict=True)
        own = zip(channels, nodes, strict=True)
        links = [Capacity(channel, node, group.start_s, downlink=band[1]) for channel, node in own]
        group.ends_s = [group.start_s + time_s for time_s in shared_times_s(links, sizes_bits, shares)]
        if self._queued:
            self._free_at_s[band] = max(group.ends_s)
        group.whole.set()
