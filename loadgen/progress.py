"""The running figures of a load: totals since its start, and rates over the last seconds."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from loadgen.records import UserRecord
from tpmppo.model.outcome import Outcome, Record
from tpmppo.model.tally import Tally

WINDOW_S = 10.0


class Recent(NamedTuple):
    good_per_s: float
    goodput_ratio: float
    median_e2e_s: float | None
    p95_e2e_s: float | None
    median_ttft_s: float | None
    median_tpot_s: float | None


class LoadProgress:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._started_s = clock, clock()
        self._window: deque[UserRecord] = deque()
        self._slot = 0
        self.tally = Tally()
        self.reasons: Counter[str] = Counter()
        self.in_flight = 0
        self.knows_cache_hits = False

    @property
    def elapsed_s(self) -> float:
        return self._clock() - self._started_s

    def add(self, record: UserRecord, wanted_tokens: int) -> None:
        """Count an ended request. If it has no slot of its own, it goes under the last slot seen."""
        self._slot = self._slot if record.slot is None else record.slot
        sizes = record.input_tokens, record.max_output_tokens or wanted_tokens, record.output_tokens
        self.tally.add(
            Record(
                record.outcome,
                self._slot,
                *sizes,
                missed=record.missed,
                wanted_tokens=max(wanted_tokens, record.output_tokens),
                cached_tokens=record.cached_tokens or 0,
                rejected_after_s=record.e2e_s if record.outcome is Outcome.REJECTED else None,
                tenant=record.tenant or "",
                fallback=record.fallback,
            )
        )
        self.knows_cache_hits |= record.cached_tokens is not None
        if record.reason:
            self.reasons[record.reason] += 1
        self._window.append(record)

    def recent(self) -> Recent | None:
        """The figures of the requests that ended in the last `WINDOW_S`, or None if none did."""
        elapsed_s = self.elapsed_s
        while self._window and self._window[0].arrival_s + self._window[0].e2e_s < elapsed_s - WINDOW_S:
            self._window.popleft()
        if not self._window:
            return None
        good = sum(record.outcome is Outcome.GOOD for record in self._window)
        latencies_s = [r.e2e_s for r in self._window if r.outcome in (Outcome.GOOD, Outcome.LATE)]
        median_s, p95_s = np.percentile(latencies_s, [50, 95]).tolist() if latencies_s else (None, None)
        ttft_s, tpot_s = _median(r.ttft_s for r in self._window), _median(r.tpot_s for r in self._window)
        return Recent(
            good / min(elapsed_s, WINDOW_S), good / len(self._window), median_s, p95_s, ttft_s, tpot_s
        )


def _median(times_s: Iterable[float | None]) -> float | None:
    known_s = [time_s for time_s in times_s if time_s is not None]
    return float(np.median(known_s)) if known_s else None
