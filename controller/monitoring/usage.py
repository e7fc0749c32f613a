"""Who used what: the totals for each tenant and model, for `/usage`, the metrics and the live page."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from pydantic import Field

from controller.config.file import OTHER_TENANTS
from controller.state.requests import TrackedRequest
from controller.state.tenants import Tenants
from tpmppo.model.outcome import Outcome, Record
from tpmppo.protocol.base import Message
from tpmppo.protocol.schedule import Reason

_TOKENS = "input_tokens", "output_tokens"
_COUNTS = "requests", *Outcome, *_TOKENS
_NO_MODEL = "(none)"  # For a request that named none, and reached no node.


class UsageAnswer(Message):
    since: datetime
    tenants: dict[str, dict[str, dict[str, int]]] = Field(
        description="By tenant and model: the requests, those with each outcome, and their tokens."
    )


def model_of(request: TrackedRequest) -> str | None:
    """The name that it asked for, or else its node's model. It is never a user's own text."""
    node = request.node
    if request.spec.model or not node:
        return request.spec.model
    return node.model_for(request.wanted.models) or node.status.model


class UsageBook(Collector):
    """A tenant that the config does not name is counted with all such others."""

    def __init__(self, tenants: Tenants) -> None:
        self._tenants, self._since = tenants, datetime.now(UTC).replace(microsecond=0)
        self._totals = defaultdict[str, defaultdict[str, Counter[str]]](lambda: defaultdict(Counter))

    def ended(self, request: TrackedRequest | None, record: Record, reason: Reason | None) -> None:
        name = request.spec.tenant if request else ""
        is_named = name in self._tenants.named or name in self._totals
        totals = self._totals[name if is_named else OTHER_TENANTS][
            (request and model_of(request)) or _NO_MODEL
        ]
        totals["requests"] += 1
        totals[record.outcome] += 1
        if request and request.usage:
            totals["input_tokens"] += request.usage.input_tokens
            totals["output_tokens"] += request.usage.output_tokens

    def answer(self, only: str | None) -> UsageAnswer:
        tenants = {
            name: {model: {key: totals[key] for key in _COUNTS} for model, totals in self._of(name).items()}
            for name in ([only] if only else self._names())
        }
        return UsageAnswer(since=self._since, tenants=tenants)

    def by_tenant(self) -> Iterator[tuple[str, Counter[str]]]:
        """The totals over all models, and the requests `in_flight`."""
        for name in self._names():
            totals = Counter({"in_flight": self._tenants.in_flight(name)})
            for each in self._of(name).values():
                totals.update(each)
            yield name, totals

    def collect(self) -> Iterator[Metric]:
        requests = CounterMetricFamily(
            "tpmppo_tenant_requests", "Ended requests.", labels=["tenant", "outcome"]
        )
        tokens = CounterMetricFamily("tpmppo_tenant_tokens", "Input and output.", labels=["tenant", "kind"])
        in_flight = GaugeMetricFamily(
            "tpmppo_tenant_in_flight_requests", "Waiting or running.", labels=["tenant"]
        )
        for name, totals in self.by_tenant():
            for outcome in Outcome:
                requests.add_metric([name, outcome], totals[outcome])
            for key in _TOKENS:
                tokens.add_metric([name, key.removesuffix("_tokens")], totals[key])
            if name != OTHER_TENANTS:
                in_flight.add_metric([name], totals["in_flight"])
        yield from (requests, tokens, in_flight)

    def _names(self) -> dict[str, None]:
        return dict.fromkeys([*self._tenants.named, *self._totals, OTHER_TENANTS])

    def _of(self, name: str) -> dict[str, Counter[str]]:
        return self._totals.get(name) or {}
