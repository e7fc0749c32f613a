"""What the controller knows of its cell before any node has joined."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from tpmppo.files.scenario import load_scenario
from tpmppo.model.scenario import Batching, Radio, Scenario
from tpmppo.model.snapshot import Node, idle_nodes
from tpmppo.simulator.channels import estimate_error_db

_ATTACHED_SLOT_S = 0.25


@dataclass(frozen=True)
class CellDescription:
    """The fields are as in a `Scenario`. `stand_ins` are the nodes that it expects, until those join."""

    name: str
    batching: Batching
    slot_s: float
    radio: Radio
    output_fraction: float = 1.0
    weights: Path | None = None
    stand_ins: tuple[Node, ...] = ()
    estimate_error_db: float = 0.0  # The standard error of the SNRs that users state.

    @classmethod
    def of_scenario(cls, scenario: Scenario) -> Self:
        known = scenario.requests.mean_output_fraction, scenario.weights, idle_nodes(scenario)
        error_db = estimate_error_db(scenario)
        return cls(scenario.name, scenario.batching, scenario.slot_s, scenario.radio, *known, error_db)

    @classmethod
    def of_attached_engines(cls) -> Self:
        """The engines state their own models, memory and speed. The radio is the paper's."""
        return cls("serve", "continuous", _ATTACHED_SLOT_S, load_scenario("paper").radio)
