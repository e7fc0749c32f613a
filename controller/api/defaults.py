"""Who a request is from and within which limits: from its key, its client, its tenant and the operator."""

from dataclasses import dataclass
from typing import NamedTuple

from controller.state.batching import BatchingMode
from controller.state.tenants import Tenants
from tpmppo.model.outcome import NO_LIMITS, Limits
from tpmppo.model.spec import OnMiss, Spec, is_patient


class Claims(NamedTuple):
    """What a client states."""

    limits: Limits
    on_miss: OnMiss | None
    priority: int | None
    tenant: str
    user_id: str


@dataclass(frozen=True)
class Defaults:
    """`limits` and `on_miss` are the operator's, or None. A client's come first, and then its tenant's."""

    mode: BatchingMode
    tenants: Tenants
    limits: Limits | None = None
    on_miss: OnMiss | None = None

    def spec(self, claims: Claims, key_owner: str | None) -> Spec:
        """A spec with no sizes yet. A tenant's key fixes the tenant and caps the priority."""
        name, limits, on_miss = key_owner or claims.tenant, self.limits, self.on_miss
        priority, weight = claims.priority or 0, 1.0
        if tenant := self.tenants.named.get(name):
            limits, on_miss, weight = tenant.limits or limits, tenant.on_miss or on_miss, tenant.weight
            if claims.priority is None or (key_owner and priority > tenant.priority):
                priority = tenant.priority
        stated = limits if claims.limits == NO_LIMITS else claims.limits
        patient = is_patient(claims.on_miss or on_miss, has_limits=stated is not None)
        return Spec(
            (),
            0,
            stated or self.mode.default_limits,
            0.0,
            user_id=key_owner or claims.user_id,
            patient=patient and self.mode.allows_patience,
            priority=priority,
            tenant=name,
            weight=weight,
        )
