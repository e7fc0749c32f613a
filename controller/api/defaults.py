"""The limits and the patience of a request, from what its client and the operator have stated."""

from dataclasses import dataclass

from controller.state.batching import BatchingMode
from tpmppo.model.outcome import NO_LIMITS, Limits
from tpmppo.model.spec import OnMiss, is_patient


@dataclass(frozen=True)
class Defaults:
    """`limits` and `on_miss` are the operator's, or None. What a client states comes first."""

    mode: BatchingMode
    limits: Limits | None = None
    on_miss: OnMiss | None = None

    def apply(self, limits: Limits, on_miss: OnMiss | None) -> tuple[Limits, bool]:
        """A request's limits, and whether it is patient."""
        stated = self.limits if limits == NO_LIMITS else limits
        patient = is_patient(on_miss or self.on_miss, has_limits=stated is not None)
        return stated or self.mode.default_limits, patient and self.mode.allows_patience
