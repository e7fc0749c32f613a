"""The last two minutes of the cell, in bounded memory."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from controller.state.cell import Dispatch
from tpmppo.model.outcome import LATENCY_PARTS, Outcome, Record, Timing
from tpmppo.protocol.schedule import Reason

BIN_S = 2
BINS = 60
MOST_BATCHES = 2_000


@dataclass(slots=True)
class Bin:
    """The requests that ended in one stretch of time. `latency_s` sums each part over the answered."""

    outcomes: Counter[Outcome] = field(default_factory=Counter)
    reasons: Counter[Reason] = field(default_factory=Counter)
    answered: int = 0
    latency_s: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))

    def add(self, record: Record, reason: Reason | None) -> None:
        self.outcomes[record.outcome] += 1
        if reason:
            self.reasons[reason] += 1
        if record.timing:
            self.answered += 1
            for part in LATENCY_PARTS:
                self.latency_s[part] += getattr(record.timing, f"{part}_s")


@dataclass(slots=True)
class BatchHistory:
    """One slot's requests on one node. `slowest` is the timing of the last to finish inference."""

    size: int
    uplink_s: float
    started_s: float
    last_event_s: float
    outcomes: Counter[Outcome] = field(default_factory=Counter)
    slowest: Timing | None = None
    downlink_s: float = 0.0

    def add(self, record: Record, now_s: float) -> None:
        self.outcomes[record.outcome] += 1
        self.last_event_s = now_s
        if timing := record.timing:
            self.slowest = max(self.slowest or timing, timing, key=_until_downlink_s)
            self.downlink_s = max(self.downlink_s, timing.downlink_s)


def _until_downlink_s(timing: Timing) -> float:
    return timing.uplink_s + timing.batching_s + timing.inference_s


class History:
    """An `Observer`. `batches` is keyed by node and slot, oldest first."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.batches: OrderedDict[tuple[str | None, int], BatchHistory] = OrderedDict()
        self._clock = clock
        self._started_s = clock()
        self._bins: dict[int, Bin] = {}

    def dispatched(self, dispatch: Dispatch) -> None:
        node, batch = dispatch.node.name, dispatch.announcement
        now_s, uplink_s = self._clock(), max(request.uplink_s for request in batch.requests)
        self.batches[node, batch.slot] = BatchHistory(len(batch.requests), uplink_s, now_s, now_s)
        if len(self.batches) > MOST_BATCHES:
            self.batches.popitem(last=False)

    def ended(self, record: Record, reason: Reason | None) -> None:
        now = self._open_bin()
        if now not in self._bins:
            self._bins = {number: old for number, old in self._bins.items() if number >= now - BINS}
            self._bins[now] = Bin()
        self._bins[now].add(record, reason)
        if batch := self.batches.get((record.node, record.slot)):
            batch.add(record, self._clock())

    def bins(self) -> list[Bin]:
        """Up to `BINS` bins since the start, oldest first. The one still filling is left out."""
        now = self._open_bin()
        return [self._bins.get(number) or Bin() for number in range(max(now - BINS, 0), now)]

    def _open_bin(self) -> int:
        return int((self._clock() - self._started_s) // BIN_S)
