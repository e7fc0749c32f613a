"""All that the controller does differently under static and under continuous batching."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Sized
from typing import ClassVar

from controller.state.nodes import RegisteredNode
from tpmppo.model.outcome import Limits
from tpmppo.model.scenario import Batching
from tpmppo.model.snapshot import Node
from tpmppo.model.spec import YARDSTICK

STATIC_DEFAULT_CAP = 512
# Deciding may take this share of the time, after a first burst. So under a flood, streams still flow.
_DECIDING_SHARE, _BURST_S = 0.33, 0.05


class BatchingMode(ABC):
    default_limits: ClassVar[Limits]  # For a request that states none, unless the operator sets others.
    default_cap: ClassVar[int | None]  # Likewise.
    allows_patience: ClassVar[bool]  # Otherwise every request is firm.
    announces_all: ClassVar[bool]  # Otherwise only the requests with a ticket are announced.
    counts_every_prompt: ClassVar[bool]  # Otherwise most prompts' tokens are estimated.
    plans_with_cache: ClassVar[bool]  # Whether the scheduler is told of prefix hits.
    needs_profile: ClassVar[bool]  # Whether a node with only the paper's formula is of no use.
    decides_inline: ClassVar[bool]  # Whether a small decision may run on the event loop.
    timeline_group_s: ClassVar[float]  # The live page shows the requests that start within this as a batch.

    def __init__(self, slot_s: float, clock: Callable[[], float]) -> None:
        self._slot_s, self._clock, self._started_s = slot_s, clock, clock()

    @abstractmethod
    def slot_after(self, decisions: int) -> int:
        """The number of the slot that is open now, after this many decisions."""

    @abstractmethod
    def view(self, node: RegisteredNode) -> Node:
        """A ready node as a scheduler sees it now."""

    @abstractmethod
    def moments(self, due: asyncio.Event, waiting: Sized) -> AsyncIterator[float]:
        """Yields whenever it is time to decide. `due` is set as a request arrives or makes room."""


class StaticMode(BatchingMode):
    """The paper's rules: one decision a slot, and one batch at a time on each node."""

    default_limits, default_cap = Limits(deadline_s=30.0), STATIC_DEFAULT_CAP
    announces_all = counts_every_prompt = True
    plans_with_cache = needs_profile = decides_inline = allows_patience = False
    timeline_group_s = 0.0

    def slot_after(self, decisions: int) -> int:
        return decisions

    def view(self, node: RegisteredNode) -> Node:
        view = node.idle_view()
        if node.busy:
            view.available, view.free_in_s = False, max(node.predicted_free_s - self._clock(), 0.0)
        return view

    async def moments(self, due: asyncio.Event, waiting: Sized) -> AsyncIterator[float]:
        """The end of each slot. Those that pass during a long decision are skipped."""
        clock, slot_s = self._clock, self._slot_s
        ends_s = clock() + slot_s
        while True:
            await asyncio.sleep(ends_s - clock())
            yield ends_s
            ends_s += (max(int((clock() - ends_s) / slot_s), 0) + 1) * slot_s


class ContinuousMode(BatchingMode):
    """Each request joins and leaves a node by itself. Slots only measure time."""

    default_limits, default_cap = YARDSTICK, None
    announces_all = counts_every_prompt = False
    plans_with_cache = needs_profile = decides_inline = allows_patience = True
    timeline_group_s = 1.0

    def slot_after(self, decisions: int) -> int:
        return int((self._clock() - self._started_s) / self._slot_s)

    def view(self, node: RegisteredNode) -> Node:
        view, work = node.idle_view(), node.api.work()
        just_sent = [progress for progress in node.in_flight.values() if progress.id not in work.active]
        view.running = tuple(
            row for progress in (*work.active.values(), *just_sent) for row in progress.views()
        )
        if node.uplink.free_at_s and all(p.started_s < math.inf for p in (*work.active.values(), *just_sent)):
            node.uplink.free_at_s = 0.0  # Every upload has come, perhaps sooner than its estimate said.
        view.uplink_backlog_s = node.uplink.backlog_s(self._clock())
        view.shared_tokens = min(work.shared_tokens, sum(row.cached_tokens for row in view.running))
        view.headroom_tokens = work.headroom_tokens
        return view

    async def moments(self, due: asyncio.Event, waiting: Sized) -> AsyncIterator[float]:
        """Each time `due` is set, and once a slot while requests are held."""
        clock, slot_s = self._clock, self._slot_s
        # After a decision of t seconds, the next starts t / `_DECIDING_SHARE` later.
        rest_until_s = -math.inf
        while True:
            timer = asyncio.get_running_loop().call_later(slot_s, due.set) if waiting else None
            await due.wait()
            if timer:
                timer.cancel()
            if (rest_s := rest_until_s - clock()) > 0:
                await asyncio.sleep(rest_s)
            yield (started_s := clock())
            rest_until_s = max(rest_until_s, started_s - _BURST_S) + (clock() - started_s) / _DECIDING_SHARE
            rest_until_s = min(rest_until_s, clock() + slot_s)


MODES: dict[Batching, type[StaticMode | ContinuousMode]] = {
    "static": StaticMode,
    "continuous": ContinuousMode,
}
