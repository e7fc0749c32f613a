"""The tenants that the config file names: their keys, and what is left of their quotas."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from controller.config.file import Config, TenantConfig, key_hash
from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError

_MINUTE_S = 60


@dataclass(slots=True)
class _Bucket:
    """A leaky bucket: what was used drains at the quota's rate. So a change of quota applies at once."""

    used: float = 0.0
    as_of_s: float = 0.0

    def add(self, amount: float, per_minute: int | None, now_s: float) -> None:
        drained = (now_s - self.as_of_s) * (per_minute or 0) / _MINUTE_S
        self.used = max(max(self.used - drained, 0) + amount, 0) if per_minute else 0
        self.as_of_s = now_s

    def wait_s(self, amount: float, per_minute: int | None) -> float:
        """Until there is room for this amount. One above the whole quota needs an empty bucket."""
        return (
            (self.used + min(amount, per_minute) - per_minute) * _MINUTE_S / per_minute if per_minute else 0
        )


@dataclass(slots=True)
class _Quota:
    requests: _Bucket = field(default_factory=_Bucket)
    tokens: _Bucket = field(default_factory=_Bucket)
    in_flight: int = 0

    def add(self, tenant: TenantConfig, requests: int, tokens: int, now_s: float) -> None:
        self.requests.add(requests, tenant.requests_per_minute, now_s)
        self.tokens.add(tokens, tenant.tokens_per_minute, now_s)


class Tenants:
    """Once a config has had keys they stay required, so that a file which lost its end lets nobody in."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.named: dict[str, TenantConfig] = {}
        self.keys_required, self._clock = False, clock
        self._owners: dict[str, str] = {}
        self._quotas = defaultdict[str, _Quota](_Quota)

    def apply(self, config: Config) -> None:
        self.named = {each.name: each for each in config.tenants}
        self._owners = {key: each.name for each in config.tenants for key in each.key_hashes}
        self.keys_required |= config.has_keys

    def owner(self, key: bytes) -> str | None:
        return self._owners.get(key_hash(key))

    def in_flight(self, name: str) -> int:
        """Its requests that wait or run."""
        return self._quotas[name].in_flight

    def admit(self, name: str, prompt_tokens: int) -> int | None:
        """Book a request, or raise a 429. Returns the tokens booked, or None if the tenant is not named."""
        if not (tenant := self.named.get(name)):
            return None
        quota = self._quotas[name]
        quota.add(tenant, 0, 0, now_s := self._clock())
        waits_s = {
            "requests_per_minute": quota.requests.wait_s(1, tenant.requests_per_minute),
            "tokens_per_minute": quota.tokens.wait_s(prompt_tokens, tenant.tokens_per_minute),
            "max_in_flight": float(quota.in_flight >= (tenant.max_in_flight or math.inf)),
        }
        if (wait_s := waits_s[limit := max(waits_s, key=waits_s.__getitem__)]) > 0:
            detail = f"The tenant's quota, {limit} = {getattr(tenant, limit)}, is used up. "
            headers = {"Retry-After": str(math.ceil(wait_s)), "x-tpmppo-reason": Reason.QUOTA.value}
            raise ApiError(
                429,
                Reason.QUOTA,
                f"{detail}Ask again in {math.ceil(wait_s)} s.",
                headers | self.headers(name),
            )
        quota.add(tenant, 1, prompt_tokens, now_s)
        quota.in_flight += 1
        return prompt_tokens

    def settle(self, name: str, more_tokens: int) -> None:
        """A booked request has ended, with this many tokens more than were booked, or fewer."""
        self._quotas[name].in_flight -= 1
        if tenant := self.named.get(name):
            self._quotas[name].add(tenant, 0, more_tokens, self._clock())

    def headers(self, name: str) -> dict[str, str]:
        """OpenAI's `x-ratelimit-*`, for the quotas that the tenant has."""
        if not (tenant := self.named.get(name)):
            return {}
        quota, headers = self._quotas[name], {}
        for unit, bucket, most in (
            ("requests", quota.requests, tenant.requests_per_minute),
            ("tokens", quota.tokens, tenant.tokens_per_minute),
        ):
            if most:
                headers[f"x-ratelimit-limit-{unit}"] = str(most)
                headers[f"x-ratelimit-remaining-{unit}"] = str(max(int(most - bucket.used), 0))
                headers[f"x-ratelimit-reset-{unit}"] = f"{math.ceil(bucket.used * _MINUTE_S / most)}s"
        return headers
