"""The search for a peer's best flags at each load."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from benchmarks.routers.systems import SGLANG_ROUTER, VLLM_ROUTER, System

# By default `cache_aware` lets one engine get 64 requests ahead, and a shared system prompt takes it there.
_BALANCED = "--policy=cache_aware --balance-abs-threshold=4 --balance-rel-threshold=1.2"
_LEAST_LOADED = "--policy=cache_aware --balance-abs-threshold=0 --balance-rel-threshold=1"
_POLICIES = {
    VLLM_ROUTER: (
        _BALANCED,
        _LEAST_LOADED,
        "--policy=kv_aware",
        "--policy=power_of_two",
        "--policy=sticky_least_loaded",
    ),
    SGLANG_ROUTER: (
        _BALANCED,
        _LEAST_LOADED,
        "--policy=manual --assignment-mode=min_load",
        "--policy=round_robin",
    ),
}
_LIMIT_STEP = 1.5

Goodput = Callable[[System, float], float]
"""A system's score at a load, on requests that are never reported. A repeated call must be cheap."""


class _Tuning(NamedTuple):
    """The limit is a token bucket, which each answer refills. Its timed refill cannot go below 1 a second."""

    program: str
    policy: str
    limit: int | None
    queues: bool = False

    @property
    def system(self) -> System:
        flags = self.policy.split()
        if self.limit:
            flags += [f"--max-concurrent-requests={self.limit}", "--rate-limit-tokens-per-second=1"]
            flags += ["--queue-timeout-secs=1" if self.queues else "--queue-size=0"]
        return System(self.program, tuple(flags))


def tuned(program: str, load: float, loads: Sequence[float], goodput: Goodput, *, limit: int) -> System:
    """Coordinate ascent at the middle one of three `loads`, and from there at `load`.

    `limit` is a first guess. vllm-router frees a place as soon as an answer's headers come, so start it low.
    """
    light, middle, _ = loads

    def best_of(at: float, *tunings: _Tuning) -> _Tuning:
        return max(tunings, key=lambda tuning: goodput(tuning.system, at))

    def climbed(at: float, start: _Tuning) -> _Tuning:
        """The limit moves for as long as that helps, so the best is never at a grid's edge."""
        best = start
        for step in (1 / _LIMIT_STEP, _LIMIT_STEP):
            while best_of(at, best, other := best._replace(limit=round(best.limit * step))) != best:
                best = other
            if best != start:
                break
        return best

    limited = best_of(middle, *(_Tuning(program, policy, limit) for policy in _POLICIES[program]))
    limited = climbed(middle, limited)
    limited = best_of(middle, limited, limited._replace(queues=True))
    unlimited = limited._replace(limit=None)
    if load == light:
        return best_of(load, unlimited, limited._replace(limit=2 * limited.limit), limited).system
    if load == middle:
        return best_of(load, limited, unlimited).system
    return climbed(load, limited).system
