"""The node's Prometheus metrics, read from its state at each scrape."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from edge_node.node import EdgeNode


class NodeMetrics(Collector):
    def __init__(self, node: EdgeNode) -> None:
        self._node = node

    def collect(self) -> Iterator[Metric]:
        node, resources = self._node, self._node.worker.resources
        engine = {"engine": node.engine.name, "model": node.engine.model}
        yield InfoMetricFamily("tpmppo_engine", "The node's engine and model.", engine)
        yield _gauge("engine_ready", "1 while the engine can serve.", node.health.state == "ready")
        yield _gauge(
            "engine_kv_used_tokens", "KV cache in use, by the engine's own count.", node.health.kv_used_tokens
        )
        yield _gauge("ledger_requests", "Requests that the node holds.", len(node.worker.progress()))
        yield _gauge(
            "ledger_reserved_tokens",
            "KV cache reserved for the node's requests.",
            resources.ledger.reserved_tokens if resources else 0,
        )
        yield CounterMetricFamily(
            "tpmppo_downlink_busy_seconds",
            "Time that the downlink band was in use.",
            node.worker.downlink.used_s,
        )
        if resources is None:
            return
        memory, correction = resources.ledger.memory, resources.correction
        yield _gauge("ledger_capacity_tokens", "The size of the KV cache.", memory.capacity_tokens)
        yield _gauge("ledger_token_size_bytes", "KV cache that one token takes.", memory.bytes_per_token)
        yield _gauge(
            "prediction_error_ratio", "Recent mean relative error of predicted latency.", correction.error
        )
        yield _gauge("prediction_slowdown_ratio", "Observed latency over the profile's.", correction.slowdown)
        yield _gauge(
            "prediction_margin_ratio", "The factor that covers the observed spread.", correction.margin
        )


def _gauge(name: str, about: str, value: float) -> Metric:
    return GaugeMetricFamily(f"tpmppo_{name}", about, value)
