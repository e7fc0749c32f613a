"""A goodput-maximizing scheduler for LLM inference on wireless edge nodes."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, cast

from tpmppo.errors import TpmppoError, require_extra
from tpmppo.files.scenario import load_scenario
from tpmppo.model.allocator import Allocator, Transfer
from tpmppo.model.batch import Batch
from tpmppo.model.outcome import Outcome, Record
from tpmppo.model.scenario import Scenario
from tpmppo.model.scheduler import HOLD, REJECT, Choice, Scheduler
from tpmppo.model.snapshot import Node, Request, Snapshot
from tpmppo.model.tally import Tally
from tpmppo.simulator.episode import run_episode

if TYPE_CHECKING:
    from tpmppo.simulator.env import CellEnv

__all__ = [
    "HOLD",
    "REJECT",
    "Allocator",
    "Batch",
    "Choice",
    "Node",
    "Outcome",
    "Record",
    "Request",
    "Scenario",
    "Scheduler",
    "Snapshot",
    "Tally",
    "TpmppoError",
    "Transfer",
    "load_allocator",
    "load_scenario",
    "load_scheduler",
    "make_env",
    "run_episode",
]


def load_scheduler(
    name: str | Path, scenario: Scenario, *, seed: int = 0, limit: int | None = None
) -> Scheduler:
    """Make a `Scheduler`, as the flag `--scheduler` does. It works beside a policy.py of your own.

    Args:
        name: A built-in name such as "tp-mppo" or "deadline", a policy file, or "file.py:Class".
        scenario: Its batching mode settles which names exist, and its `weights` replace `tp-mppo`'s.
        seed: For the scheduler "random".
        limit: For a router such as "least-loaded": the most requests that a node may have.

    Example:
        >>> import tpmppo
        >>> paper = tpmppo.load_scenario("paper")
        >>> def goodput(name):
        ...     records = tpmppo.run_episode(paper, tpmppo.load_scheduler(name, paper))
        ...     return tpmppo.Tally(records).totals()["goodput"]
        >>> goodput("tp-mppo") > goodput("random")
        True
    """
    registry = import_module("tpmppo._policy.registry")
    return cast(Scheduler, registry.load_scheduler(name, scenario, seed=seed, limit=limit))


def load_allocator(name: str | Path) -> Allocator:
    """Make an `Allocator`, as the flag `--allocator` does.

    Args:
        name: "solvers" for the paper's two, "equal", or "file.py:Class".

    Example:
        >>> import tpmppo
        >>> transfers = [tpmppo.Transfer("near", 8e6, 1.0, 9.0), tpmppo.Transfer("far", 8e6, 3.0, 9.0)]
        >>> tpmppo.load_allocator("solvers").uplink(transfers)
        [0.25, 0.75]
    """
    return cast(Allocator, import_module("tpmppo._policy.registry").load_allocator(name))


def make_env(scenario: Scenario | str | Path = "paper", *, allocator: Allocator | None = None) -> "CellEnv":
    """The paper's decision process as a Gymnasium environment. It needs the `train` extra.

    A step is a slot with at least one request. An action has one number per user: 0 rejects, and j + 1
    picks node j. `action_masks()` gives the valid ones, as sb3-contrib expects them. `view` turns any
    snapshot into a state and a mask, and an action into choices, which makes a scheduler of an agent.
    `info["records"]` has a `Record` for each request that the step ended, for a reward of your own.

    Under continuous batching a step is a decision, and the number after the last node's holds a request.

    Args:
        scenario: A `Scenario`, a built-in name, or a TOML file.
        allocator: Shares out the bands. By default the paper's two solvers do.

    Example:
        >>> import tpmppo
        >>> env = tpmppo.make_env(tpmppo.load_scenario("paper").resized(users=2, nodes=2))
        >>> state, _ = env.reset(seed=0)
        >>> env.action_masks().shape
        (6,)
        >>> state, reward, terminated, truncated, info = env.step([0, 0])
        >>> reward, info["good"]
        (0.0, 0)
    """
    require_extra("train", "gymnasium")
    from tpmppo.simulator.env import CellEnv

    return CellEnv(scenario, allocator)
