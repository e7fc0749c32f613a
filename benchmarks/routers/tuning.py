"""The search for a peer's best flags at each load."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from benchmarks.routers.systems import SGLANG_ROUTER, VLLM_ROUTER, System

# By default `cache_aware` tolerates an imbalance of 64 requests, and a shared system prompt always causes it.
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
    """One setting of a peer's flags.

    A peer's concurrency limit is a token bucket. Each answer returns a token, and a timer adds at least one a
    second.
    """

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
    """A peer's best flags at `load`, by coordinate ascent that starts at the middle of the three `loads`.

    `limit` is a first guess. Make it low for vllm-router, which frees a place as soon as an answer's headers
    arrive.
    """
    light, middle, _ = loads

    def best_of(at: float, *tunings: _Tuning) -> _Tuning:
        return max(tunings, key=lambda tuning: goodput(tuning.system, at))

    def climbed(at: float, start: _Tuning) -> _Tuning:
        """Hill-climb on the limit for as long as that helps. A fixed grid could miss the best value."""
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
