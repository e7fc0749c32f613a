"""The last two minutes of the cell, in bounded memory."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from controller.state.requests import TrackedRequest
from tpmppo.model.outcome import LATENCY_PARTS, Outcome, Record, Timing
from tpmppo.model.progress import Progress
from tpmppo.protocol.schedule import Reason

BIN_S = 2
BINS = 60
MOST_BATCHES = 2_000


@dataclass(slots=True)
class Bin:
    """The requests that ended in one stretch of time.

    `late` counts the late ones by the limits that they missed. The tokens and `latency_s` are sums over the
    answered.
    """

    outcomes: Counter[Outcome] = field(default_factory=Counter)
    reasons: Counter[Reason] = field(default_factory=Counter)
    late: Counter[tuple[str, ...]] = field(default_factory=Counter)
    answered: int = 0
    prompt_tokens: int = 0
    cached_tokens: int = 0
    latency_s: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))

    def add(self, record: Record, reason: Reason | None) -> None:
        self.outcomes[record.outcome] += 1
        if reason:
            self.reasons[reason] += 1
        if record.outcome is Outcome.LATE:
            self.late[record.missed] += 1
        if record.timing:
            self.answered += 1
            self.prompt_tokens += record.input_tokens
            self.cached_tokens += record.cached_tokens
            for part in LATENCY_PARTS:
                self.latency_s[part] += getattr(record.timing, f"{part}_s")


@dataclass(slots=True)
class BatchHistory:
    """Requests that joined a node together. `slowest` is the timing of the one that took longest there."""

    started_s: float
    last_event_s: float
    size: int = 0
    uplink_s: float = 0.0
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
    """`batches` is keyed by node and `first_slot`, oldest first. One batch may span `group_slots` slots."""

    def __init__(self, clock: Callable[[], float], group_slots: float) -> None:
        self.batches: OrderedDict[tuple[str | None, int], BatchHistory] = OrderedDict()
        self._clock, self._started_s = clock, clock()
        self._group_slots = max(round(group_slots), 1)
        self._bins: dict[int, Bin] = {}

    def started(self, node: str, requests: Sequence[Progress], band_s: float) -> None:
        key, now_s = (node, self.first_slot(requests[0].slot)), self._clock()
        if not (batch := self.batches.get(key)):
            batch = self.batches[key] = BatchHistory(now_s, now_s)
            if len(self.batches) > MOST_BATCHES:
                self.batches.popitem(last=False)
        for request in requests:
            batch.size += 1
            batch.uplink_s = max(batch.uplink_s, request.uplink_s)

    def ended(self, request: TrackedRequest | None, record: Record, reason: Reason | None) -> None:
        now = self._open_bin()
        if now not in self._bins:
            self._bins = {number: old for number, old in self._bins.items() if number >= now - BINS}
            self._bins[now] = Bin()
        self._bins[now].add(record, reason)
        if batch := self.batches.get((record.node, self.first_slot(record.slot))):
            batch.add(record, self._clock())

    def bins(self) -> list[Bin]:
        """Up to `BINS` bins since the start, oldest first. The one still filling is left out."""
        now = self._open_bin()
        return [self._bins.get(number) or Bin() for number in range(max(now - BINS, 0), now)]

    def first_slot(self, slot: int) -> int:
        """The first slot of the batches that hold this slot's requests."""
        return slot - slot % self._group_slots

    def _open_bin(self) -> int:
        return int((self._clock() - self._started_s) // BIN_S)
