"""Turns the `--scheduler` argument into a scheduler."""

from collections.abc import Callable
from pathlib import Path

from policy.continuous.rules import ContinuousDeadline, LeastLoaded, RoundRobin
from policy.continuous.tp_mppo.scheduler import ContinuousTpMppo
from policy.plugin import load_plugin
from policy.policy_file import SHIPPED_FOLDER, PolicyFile, read_policy
from policy.static.optimal import SlotOptimal
from policy.static.paper_baselines.flat.scheduler import FlatPolicy, FlatPolicyWithBands
from policy.static.paper_baselines.rewardless.scheduler import Rewardless
from policy.static.rules import Deadline, Heuristic, Random
from policy.static.tp_mppo.scheduler import TpMppo
from tpmppo.errors import InputError
from tpmppo.model.scenario import Scenario
from tpmppo.model.scheduler import Scheduler
from tpmppo.simulator.run import KnowsOutputs, SplitsBands

DEFAULT_SCHEDULER = "tp-mppo"

_LEARNED: dict[str, dict[str, Callable[[PolicyFile], Scheduler]]] = {
    "static": {
        "tp-mppo": TpMppo,
        "tp-mppo-flat": FlatPolicy,
        "mppo": FlatPolicyWithBands,
        "tp-ppo": FlatPolicy,
        "rewardless": Rewardless,
    },
    "continuous": {"tp-mppo": ContinuousTpMppo},
}


def load_scheduler(
    name: str | Path, scenario: Scenario, *, seed: int = 0, limit: int | None = None
) -> Scheduler:
    """A scheduler by name, from a policy file, or from `file.py:Class`. `limit` is for `least-loaded`."""
    name, batching = str(name), scenario.batching
    if limit is not None and name != "least-loaded":
        raise InputError("--limit is least-loaded's cap per node. Use that scheduler, or leave it out.")
    rules = _rules(batching, seed, limit)
    policies = {path.stem: path for path in sorted((SHIPPED_FOLDER / batching).glob("*.safetensors"))}
    if scenario.weights:
        policies[DEFAULT_SCHEDULER] = scenario.weights
    if name in rules:
        return rules[name]()
    if name in policies:
        return _learned(policies[name], batching)
    if ".py:" in name or name.endswith(".py"):
        return load_plugin(name)
    if Path(name).is_file() or name.endswith(".safetensors"):
        return _learned(Path(name), batching)
    if name in _LEARNED[batching]:
        raise InputError(
            f"{name} ships no weights. Run `tpmppo train --algorithm {name} "
            "--out FILE`, then give --scheduler FILE."
        )
    raise InputError(
        f"There is no scheduler {name!r} for {batching} batching, which the scenario {scenario.name!r} uses. "
        f"Give a policy file, file.py:Class, or one of: {', '.join([*policies, *rules])}."
    )


def load_live_scheduler(name: str, scenario: Scenario, *, limit: int | None = None) -> Scheduler:
    """The same, for a controller, which has its own solvers and cannot know an output's length."""
    scheduler = load_scheduler(name, scenario, limit=limit)
    if isinstance(scheduler, SplitsBands | KnowsOutputs):
        raise InputError(f"The scheduler {name!r} runs only in the simulator. Try it with `tpmppo evaluate`.")
    return scheduler


def _rules(batching: str, seed: int, limit: int | None) -> dict[str, Callable[[], Scheduler]]:
    if batching == "continuous":
        return {
            "deadline": ContinuousDeadline,
            "least-loaded": lambda: LeastLoaded(limit),
            "round-robin": RoundRobin,
            "random": lambda: Random(seed),
        }
    return {
        "deadline": Deadline,
        "heuristic": Heuristic,
        "random": lambda: Random(seed),
        "slot-optimal": SlotOptimal,
    }


def _learned(path: Path, batching: str) -> Scheduler:
    policy = read_policy(path)
    if policy.batching != batching:
        raise InputError(
            f"The policy {path} is for {policy.batching} batching, but the scenario uses {batching}. "
            "Change the scenario, or train a policy on it."
        )
    if policy.algorithm not in _LEARNED[batching]:
        raise InputError(f"The policy {path} has the unknown algorithm {policy.algorithm!r}. Upgrade tpmppo.")
    try:
        return _LEARNED[batching][policy.algorithm](policy)
    except InputError as error:
        raise InputError(f"Cannot use {path}. {error}") from error
