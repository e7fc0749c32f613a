"""The node's Prometheus metrics, read from its state at each scrape."""

from collections.abc import Iterable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from edge_node.node import EdgeNode


class NodeMetrics(Collector):
    """With `labelled`, each series has the label `node`. Without it, Prometheus adds that label itself."""

    def __init__(self, nodes: Iterable[EdgeNode], *, labelled: bool = False) -> None:
        self._nodes, self._labelled = nodes, labelled

    def collect(self) -> Iterable[Metric]:
        families: dict[str, Metric] = {}
        for node in self._nodes:
            label = {"node": node.name} if self._labelled else {}
            for metric in _metrics(node):
                samples, metric.samples = metric.samples, []
                family = families.setdefault(metric.name, metric)
                family.samples += [sample._replace(labels=sample.labels | label) for sample in samples]
        return families.values()


def _metrics(node: EdgeNode) -> Iterator[Metric]:
    worker, health, resources = node.worker, node.health, node.worker.resources
    work = node.work()
    engine = {"engine": node.engine.name, "model": node.engine.model}
    yield InfoMetricFamily("tpmppo_engine", "The node's engine and model.", engine)
    yield _gauge("engine_ready", "1 while the engine can serve.", health.in_service)
    if (used_tokens := health.vitals.kv_used_tokens) is not None:
        yield _gauge("engine_kv_used_tokens", "KV cache in use, by its own count.", used_tokens)
    yield _counter(
        "engine_preemptions", "Requests dropped from a full KV cache, to run again.", health.preemptions
    )
    yield _gauge("ledger_requests", "Requests that the node holds.", len(work.active))
    yield _gauge(
        "ledger_reserved_tokens",
        "KV cache that the node's requests use; under static batching, reserve.",
        work.kv_reserved_tokens,
    )
    yield _counter("downlink_busy_seconds", "Time that the downlink band was in use.", worker.downlink.used_s)
    if resources is None:
        return
    memory, correction = resources.ledger.memory, resources.speed.correction
    yield _gauge("ledger_capacity_tokens", "The size of the KV cache.", memory.capacity_tokens)
    if memory.bytes_per_token:
        yield _gauge("ledger_token_size_bytes", "KV cache that one token takes.", memory.bytes_per_token)
    yield _gauge(
        "prediction_error_ratio", "Recent mean relative error of predicted latency.", correction.error
    )
    yield _gauge("prediction_slowdown_ratio", "Observed latency over the profile's.", correction.slowdown)
    yield _gauge("prediction_prefill_slowdown_ratio", "The same for prefill.", correction.prefill_slowdown)
    yield _gauge("prediction_decode_slowdown_ratio", "The same for decoding.", correction.decode_slowdown)
    yield _gauge("prediction_margin_ratio", "The factor that covers the observed spread.", correction.margin)


def _counter(name: str, about: str, value: float) -> Metric:
    return CounterMetricFamily(f"tpmppo_{name}", about, value)


def _gauge(name: str, about: str, value: float) -> Metric:
    return GaugeMetricFamily(f"tpmppo_{name}", about, value)
