"""Whether a cell could keep up with a trace's traffic if it went on.

One play of a short trace cannot tell: the cell may just queue it all, and catch up after it has ended.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

from testbed.experiments.workload import Workload
from tpmppo.model.latency import LatencyProfile, inference_s
from tpmppo.model.outcome import Outcome, Record
from tpmppo.model.scenario import Hardware, Scenario
from tpmppo.model.shape import cached_tokens, shape_of

# A trace is long enough if it lasts this many times what a request may take, and has this many requests.
ENOUGH_LIMITS, ENOUGH_REQUESTS = 10, 100
_MOST_REPEATED_REQUESTS = 2_000  # Bounds the CPU time of a run.
_LIMIT_QUANTILE = 0.9


class TraceLength(NamedTuple):
    """A trace's length at the speed that it plays at, and the time that most of its requests may take."""

    requests: int
    span_s: float
    limit_s: float

    def faster(self, factor: float) -> Self:
        return self._replace(span_s=self.span_s / factor)

    @property
    def enough_s(self) -> float:
        """The span that it should have."""
        return max(ENOUGH_LIMITS * self.limit_s, self.span_s * ENOUGH_REQUESTS / self.requests)

    @property
    def too_short(self) -> bool:
        return self.span_s < self.enough_s

    @property
    def plays(self) -> int:
        """How many times to play it in a row, so that a backlog has the time to show."""
        wanted = math.ceil(ENOUGH_LIMITS * self.limit_s / self.span_s) if self.span_s else 1
        return max(min(wanted, _MOST_REPEATED_REQUESTS // self.requests), 1)


def length_of(workload: Workload) -> TraceLength:
    latency = workload.scenario.hardware(0).latency
    limits_s = sorted(
        request.limits.one_deadline_s(
            request.output_tokens, latency.decode_s(shape_of([(request.input_tokens, 2)]))
        )
        for _, request in workload.arrivals
    )
    limit_s = limits_s[int(_LIMIT_QUANTILE * len(limits_s))]
    return TraceLength(len(limits_s), _period_s(workload) / workload.speed, limit_s)


def _period_s(workload: Workload) -> float:
    """From the first row to the last, and one mean gap more."""
    rows = workload.rows
    return (rows[-1].arrival_s - rows[0].arrival_s) * len(rows) / max(len(rows) - 1, 1)


def repeated(workload: Workload, plays: int) -> Workload:
    """The trace several times in a row. Each play has new prompts, so none finds an earlier one's cached."""
    period_s = _period_s(workload)
    rows = [
        row._replace(
            arrival_s=row.arrival_s + play * period_s,
            # A block's identity depends on all before it, so it is enough to rename the first.
            hash_ids=(f"{play}:{row.hash_ids[0]}", *row.hash_ids[1:]) if row.hash_ids else (),
        )
        for play in range(plays)
        for row in workload.rows
    ]
    return replace(workload, rows=rows)


def sustained_ratio(scenario: Scenario, records: Sequence[Record], span_s: float, *, sheds: bool) -> float:
    """The goodput ratio, where a node with more work than fits in `span_s` counts only the share that fits.

    Unless the scheduler `sheds` load, too much work for the cell is an endless queue, and a ratio of 0.
    """
    answered: defaultdict[str | None, list[Record]] = defaultdict(list)
    for record in records:
        if record.timing:
            answered[record.node].append(record)
    good = all_work_s = 0.0
    for node, name in enumerate(scenario.node_names):
        work_s = _least_work_s(scenario.hardware(node), answered[name])
        on_time = sum(record.outcome is Outcome.GOOD for record in answered[name])
        good += on_time * (span_s / work_s if work_s > span_s else 1)
        all_work_s += work_s
    return good / len(records) if sheds or all_work_s <= span_s * scenario.cell.nodes else 0.0


def _least_work_s(node: Hardware, records: Sequence[Record]) -> float:
    """The time that a node needs for these answers if every batch is as full as its slots and cache allow."""
    latency = node.latency
    if not isinstance(latency, LatencyProfile):  # The paper's formula gains nothing from a batch.
        return sum(inference_s(latency, shape_of([(r.input_tokens, r.output_tokens)])) for r in records)
    total = shape_of((r.input_tokens, r.output_tokens) for r in records)
    decoded_tokens = total.output_tokens - total.size
    # A cached prefix may be shared, so only the rest is sure to take memory at each step.
    held_tokens = sum(cached_tokens(r.input_tokens - r.cached_tokens, r.output_tokens) for r in records)
    steps = max(
        decoded_tokens / (node.gpu.max_requests or math.inf), held_tokens / node.memory.capacity_tokens
    )
    prefill_s = sum(latency.prompt_s(r.input_tokens, r.cached_tokens) for r in records)
    return prefill_s + latency.steps_s(steps, total.cached_tokens, decoded_tokens)
