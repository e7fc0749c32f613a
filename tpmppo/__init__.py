"""A goodput-maximizing scheduler for LLM inference on wireless edge nodes."""

from pathlib import Path
from typing import TYPE_CHECKING

from tpmppo.errors import TpmppoError, require_extra
from tpmppo.files.scenario import load_scenario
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
    "load_scenario",
    "make_env",
    "run_episode",
]


def make_env(scenario: Scenario | str | Path = "paper") -> "CellEnv":
    """The paper's decision process as a Gymnasium environment, with `action_masks()`."""
    require_extra("train", "gymnasium")
    from tpmppo.simulator.env import CellEnv

    return CellEnv(scenario)
