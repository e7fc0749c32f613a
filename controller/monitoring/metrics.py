"""The controller's Prometheus metrics. No label takes a user's text."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import TypeVar, get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.config.watcher import Cause, ConfigWatcher
from controller.scheduling.runner import FallbackCause
from controller.state.cell import CellState
from controller.state.requests import TrackedRequest
from tpmppo.model.outcome import LATENCY_PARTS, LIMITS, Outcome, Record
from tpmppo.model.progress import Progress
from tpmppo.protocol.schedule import NodeState, Reason

_LATENCY_S = (0.005, 0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 5, 7, 9, 12, 20, 30, 60, 120)
_SHORT_S = (0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.015, 0.02, 0.03, 0.05, 0.1, 0.25, 0.5, 1, 2.5)
_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128)

_Metric = TypeVar("_Metric", Counter, Histogram)


class ControllerMetrics:
    """It is on every request's path, so it looks each series up only once."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(namespace="tpmppo", registry=self.registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(name, meaning, labels, "tpmppo", registry=self.registry)

        def histogram(name: str, meaning: str, buckets: tuple[float, ...], *labels: str) -> Histogram:
            return Histogram(name, meaning, labels, "tpmppo", registry=self.registry, buckets=buckets)

        requests = counter("requests", "Ended requests; goodput is the good ones.", "outcome")
        rejections = counter("rejections", "Rejected requests.", "reason")
        missed = counter("missed_limits", "Late requests, once for each limit that they missed.", "limit")
        fallbacks = counter("scheduler_fallbacks", "Decisions made by `deadline` instead.", "cause")
        parts = histogram("latency_part_seconds", "The five parts of latency.", _LATENCY_S, "part")
        self._requests, self._rejections = _series(requests, Outcome), _series(rejections, Reason)
        self._missed, self._parts = _series(missed, LIMITS), _series(parts, LATENCY_PARTS)
        self._fallbacks = _series(fallbacks, get_args(FallbackCause))
        self._good_tokens = counter("good_output_tokens", "Output tokens delivered on time.")
        self._prompt_tokens = counter("prompt_tokens", "Prompt tokens of answered requests.")
        self._cached_tokens = counter("cached_prompt_tokens", "Those that were found in a prefix cache.")
        self._slots = counter("slots", "Decisions: one a slot, or under continuous batching one an event.")
        self._overruns = counter("slot_overruns", "Decisions that ended over a slot after they were due.")
        self._e2e = histogram("e2e_latency_seconds", "From arrival to the end of the downlink.", _LATENCY_S)
        self._ttft = histogram("ttft_seconds", "Time to the first token.", _LATENCY_S)
        self._tpot = histogram("tpot_seconds", "Time per output token after the first.", _SHORT_S)
        self._decision = histogram("decision_seconds", "Time for a decision with requests.", _SHORT_S)

        assigned = counter("assigned_requests", "Ended requests that a node had.", "node", "outcome")
        uplink_busy = counter("uplink_busy_seconds", "Time that a node's uplink band is in use.", "node")
        batch_size = histogram("batch_size", "Requests sent to a node together.", _SIZES, "node")
        self._assigned, self._uplink_busy = cache(assigned.labels), cache(uplink_busy.labels)
        self._batch_size = cache(batch_size.labels)
        self._nodes: set[str] = set()

    def watch(self, cell: CellState, config: ConfigWatcher | None = None) -> None:
        self.registry.register(_CellGauges(cell, config))

    def slot_decided(self, requests: int, took_s: float, cause: FallbackCause | None, overran: bool) -> None:
        self._slots.inc()
        if overran:
            self._overruns.inc()
        if requests:
            self._decision.observe(took_s)
        if cause:
            self._fallbacks[cause].inc()

    def started(self, node: str, requests: Sequence[Progress], band_s: float) -> None:
        if node not in self._nodes:
            self._nodes.add(node)
            for outcome in set(Outcome) - {Outcome.REJECTED}:  # From 0, as in `_series`.
                self._assigned(node, outcome)
        self._batch_size(node).observe(len(requests))
        self._uplink_busy(node).inc(band_s)

    def ended(self, request: TrackedRequest | None, record: Record, reason: Reason | None) -> None:
        self._requests[record.outcome].inc()
        if reason:
            self._rejections[reason].inc()
        if record.node:
            self._assigned(record.node, record.outcome).inc()
        for limit in record.missed:
            self._missed[limit].inc()
        if record.outcome is Outcome.GOOD:
            self._good_tokens.inc(record.output_tokens)
        if timing := record.timing:
            # A record has the size that was planned, which may be an estimate.
            prompt_tokens = request.usage.input_tokens if request and request.usage else record.input_tokens
            self._prompt_tokens.inc(prompt_tokens)
            self._cached_tokens.inc(round(record.cached_tokens * prompt_tokens / max(record.input_tokens, 1)))
            self._e2e.observe(timing.e2e_s)
            self._ttft.observe(timing.ttft_s)
            if timing.tpot_s is not None:
                self._tpot.observe(timing.tpot_s)
            for part, series in self._parts.items():
                series.observe(getattr(timing, f"{part}_s"))


def _series(metric: _Metric, labels: Iterable[str]) -> dict[str, _Metric]:
    """Each is made now: a series that first appears at 1 would hide that event from rate()."""
    return {label: metric.labels(label) for label in labels}


class _CellGauges(Collector):
    """Read at each scrape, so that a forgotten node leaves no series behind."""

    def __init__(self, cell: CellState, config: ConfigWatcher | None) -> None:
        self._cell, self._config = cell, config

    def collect(self) -> Iterator[Metric]:
        def per_node(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"tpmppo_{name}", meaning, labels=["node", *labels])

        info = per_node("node_info", "Always 1.", "engine", "model")
        state = per_node("node_state", "1 for the state that a node is in.", "state")
        in_flight = per_node("in_flight_requests", "Requests sent to a node and not yet ended.")
        for node in self._cell.node_infos():
            info.add_metric([node.name, node.engine, node.model], 1)
            in_flight.add_metric([node.name], node.in_flight)
            for name in get_args(NodeState):
                state.add_metric([node.name, name], node.state == name)
        yield from (info, state, in_flight)
        yield GaugeMetricFamily("tpmppo_waiting_requests", "Awaiting a decision.", len(self._cell.waiting))
        overdue, oldest_s = self._cell.waiting.overdue(self._cell.clock())
        yield GaugeMetricFamily("tpmppo_overdue_requests", "Waiting, and too late to be on time.", overdue)
        yield GaugeMetricFamily("tpmppo_overdue_oldest_wait_seconds", "The longest of their waits.", oldest_s)
        yield GaugeMetricFamily("tpmppo_slot_length_seconds", "The slot.", self._cell.description.slot_s)
        error = GaugeMetricFamily("tpmppo_config_error", "1 while the file is not applied.", labels=["cause"])
        for cause in get_args(Cause):
            error.add_metric([cause], bool(self._config and self._config.cause == cause))
        yield error
        reloads = self._config.reloads if self._config else 0
        yield CounterMetricFamily(
            "tpmppo_config_reloads", "Changes of the config that were applied.", reloads
        )
