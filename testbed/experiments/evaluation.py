"""Sums up a scheduler's episodes, and keeps what the tables and figures need."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from policy.plugin import describe_failure
from testbed.experiments.intervals import Estimate
from tpmppo.errors import SchedulerError, TpmppoError
from tpmppo.model.outcome import Record
from tpmppo.model.tally import Tally, Totals

Measure = Literal[
    "goodput",
    "goodput_ratio",
    "reward",
    "throughput",
    "good_tokens",
    "oom_ratio",
    "ttft_s",
    "tpot_s",
    "long_transfers",
]

# These measures are ratios of two sums over all episodes. The others are means per episode.
_RATIOS = {
    "goodput_ratio": ("goodput", "requests"),
    "oom_ratio": ("oom", "requests"),
    "reward": ("slot_rewards", "slots"),
    "ttft_s": ("ttft_s", "throughput"),
    "tpot_s": ("tpot_s", "decoded"),
    "long_transfers": ("long_transfers", "throughput"),
}


@dataclass(frozen=True)
class Evaluation:
    """The means per episode, and each episode's own sums."""

    totals: Totals
    episodes: list[dict[str, float]]

    def estimate(self, measure: Measure) -> Estimate:
        """`long_transfers` is the share of answers whose upload or download outlasted a slot."""
        keys = _RATIOS.get(measure, [measure])
        # A result that was stored before a sum existed gives NaN for the measures that need it.
        columns = [[sums.get(key, math.nan) for sums in self.episodes] for key in keys]
        return Estimate.ratio(*columns) if measure in _RATIOS else Estimate.mean(*columns)


def evaluation_of(episodes: Iterable[Sequence[Record]], slot_s: float) -> Evaluation:
    sums = []

    def tallies() -> Iterator[Tally]:
        for records in episodes:
            tally = Tally(records)
            sums.append(_sums(records, tally.totals(), slot_s))
            yield tally

    return Evaluation(Tally.pooled(tallies()).totals(), sums)


def _sums(records: Sequence[Record], totals: Totals, slot_s: float) -> dict[str, float]:
    timings = [record.timing for record in records if record.timing]
    tpots_s = [tpot_s for timing in timings if (tpot_s := timing.tpot_s) is not None]
    slots = len({record.slot for record in records})
    return {
        "requests": totals["requests"],
        "goodput": totals["goodput"],
        "throughput": totals["throughput"],
        "good_tokens": totals["good_tokens"],
        "oom": totals["oom"],
        "slots": slots,
        "slot_rewards": totals["reward"] * slots,
        "ttft_s": sum(timing.ttft_s for timing in timings),
        "tpot_s": sum(tpots_s),
        "decoded": len(tpots_s),
        "long_transfers": sum(max(timing.uplink_s, timing.downlink_s) > slot_s for timing in timings),
    }


@contextmanager
def blaming(scheduler: str) -> Iterator[None]:
    """Turns whatever a scheduler throws into one line that names it."""
    try:
        yield
    except Exception as error:
        if isinstance(error, TpmppoError) and not isinstance(error, SchedulerError):
            raise
        cause = error if isinstance(error, SchedulerError) else describe_failure(error)
        raise SchedulerError(f"The scheduler {scheduler} failed: {cause}") from error
