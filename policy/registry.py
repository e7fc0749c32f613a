"""The table of algorithms, which turns the `--scheduler` argument into a scheduler."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol, cast

from tpmppo.errors import InputError
from tpmppo.model.allocator import Allocator, EqualShares, Solvers
from tpmppo.model.scheduler import BandSplitter, Oracle, Scheduler
from .continuous.routers import CacheAware, LeastLoaded, LMetric, RoundRobin
from .continuous.rules import ContinuousDeadline
from .continuous.tp_mppo.scheduler import ContinuousTpMppo
from .plugin import load_plugin
from .policy_file import SHIPPED_FOLDER, PolicyFile, read_policy
from .static.optimal import SlotOptimal
from .static.paper_baselines.flat.scheduler import FlatPolicy, FlatPolicyWithBands
from .static.paper_baselines.rewardless.scheduler import Rewardless
from .static.rules import Heuristic, Random, StaticDeadline
from .static.tp_mppo.scheduler import StaticTpMppo

DEFAULT_SCHEDULER, DEFAULT_ALLOCATOR = "tp-mppo", "solvers"
ALLOCATORS: dict[str, Callable[[], Allocator]] = {"solvers": Solvers, "equal": EqualShares}


class CellKind(Protocol):
    """What a scheduler is chosen by. A `Scenario` has it, and so has a cell of attached engines."""

    @property
    def name(self) -> str: ...
    @property
    def batching(self) -> str: ...
    @property
    def weights(self) -> Path | None: ...


class Learner(NamedTuple):
    """An algorithm with weights: what runs them, and the module whose `train` makes them."""

    scheduler: Callable[[PolicyFile], Scheduler]
    trainer: str


Rule = Callable[[int, int | None], Scheduler]
"""Makes a scheduler that learns nothing, from a seed and a router's limit."""

ROUTERS = "least-loaded", "round-robin", "cache-aware", "lmetric"
_FLAT = "policy.static.paper_baselines.flat.train"
ALGORITHMS: dict[str, dict[str, Learner | Rule]] = {
    "static": {
        "tp-mppo": Learner(StaticTpMppo, "policy.static.tp_mppo.train"),
        "tp-mppo-flat": Learner(FlatPolicy, _FLAT),
        "mppo": Learner(FlatPolicyWithBands, _FLAT),
        "tp-ppo": Learner(FlatPolicy, _FLAT),
        "rewardless": Learner(Rewardless, "policy.static.paper_baselines.rewardless.train"),
        "deadline": lambda seed, limit: StaticDeadline(),
        "heuristic": lambda seed, limit: Heuristic(),
        "random": lambda seed, limit: Random(seed),
        "slot-optimal": lambda seed, limit: SlotOptimal(),
    },
    "continuous": {
        "tp-mppo": Learner(ContinuousTpMppo, "policy.continuous.tp_mppo.train"),
        "deadline": lambda seed, limit: ContinuousDeadline(),
        "least-loaded": lambda seed, limit: LeastLoaded(limit),
        "round-robin": lambda seed, limit: RoundRobin(limit),
        "cache-aware": lambda seed, limit: CacheAware(limit),
        "lmetric": lambda seed, limit: LMetric(limit),
        "random": lambda seed, limit: Random(seed),
    },
}


def learners(batching: str) -> dict[str, Learner]:
    return {name: kind for name, kind in ALGORITHMS[batching].items() if isinstance(kind, Learner)}


def load_scheduler(
    name: str | Path, scenario: CellKind, *, seed: int = 0, limit: int | None = None
) -> Scheduler:
    """The same as `tpmppo.load_scheduler`, which documents the arguments."""
    name, batching = str(name), scenario.batching
    if limit is not None and name not in ROUTERS:
        raise InputError(
            f"--limit is a router's cap per node. Use one of {', '.join(ROUTERS)}, or leave it out."
        )
    rules = {name: kind for name, kind in ALGORITHMS[batching].items() if not isinstance(kind, Learner)}
    policies = {path.stem: path for path in sorted((SHIPPED_FOLDER / batching).glob("*.safetensors"))}
    if scenario.weights:
        policies[DEFAULT_SCHEDULER] = scenario.weights
    if name in rules:
        return rules[name](seed, limit)
    if name in policies:
        return _learned(policies[name], batching)
    if ".py:" in name or name.endswith(".py"):
        return cast(Scheduler, load_plugin(name))
    if Path(name).is_file() or name.endswith(".safetensors"):
        return _learned(Path(name), batching)
    raise InputError(
        f"There is no scheduler {name!r} for {batching} batching, which the scenario {scenario.name!r} uses. "
        f"Give a policy file, file.py:Class, or one of: {', '.join([*policies, *rules])}."
    )


def load_allocator(name: str | Path) -> Allocator:
    """The same as `tpmppo.load_allocator`."""
    if (name := str(name)) in ALLOCATORS:
        return ALLOCATORS[name]()
    if ".py:" in name or name.endswith(".py"):
        return cast(Allocator, load_plugin(name, "allocator"))
    raise InputError(
        f"There is no allocator {name!r}. Give file.py:Class, or one of: {', '.join(ALLOCATORS)}."
    )


def load_own_allocator(name: str) -> Allocator | None:
    """None for the default, whose solvers run without the cost of an `Allocator`."""
    return None if name == DEFAULT_ALLOCATOR else load_allocator(name)


def load_live_scheduler(name: str, scenario: CellKind, *, limit: int | None = None) -> Scheduler:
    """The same, for a controller, which has its own solvers and cannot know an output's length."""
    scheduler = load_scheduler(name, scenario, limit=limit)
    if isinstance(scheduler, BandSplitter | Oracle):
        raise InputError(f"The scheduler {name!r} runs only in the simulator. Try it with `tpmppo evaluate`.")
    return scheduler


def is_built_in(scheduler: Scheduler) -> bool:
    """Not a plug-in, even one that extends a built-in class."""
    module = type(scheduler).__module__
    return module.startswith("policy.") and module in sys.modules  # A plug-in's own `policy` is unloaded.


def _learned(path: Path, batching: str) -> Scheduler:
    policy = read_policy(path)
    if policy.batching != batching:
        raise InputError(
            f"The policy {path} is for {policy.batching} batching, but the scenario uses {batching}. "
            "Change the scenario, or train a policy on it."
        )
    if policy.algorithm not in learners(batching):
        raise InputError(f"The policy {path} has the unknown algorithm {policy.algorithm!r}. Upgrade tpmppo.")
    try:
        return learners(batching)[policy.algorithm].scheduler(policy)
    except InputError as error:
        raise InputError(f"Cannot use {path}. {error}") from error
