"""What to train, on what, and for which objective."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.random import Generator
from pydantic import InstanceOf

from tpmppo.errors import InputError
from tpmppo.model.outcome import Outcome, Record, goodput_objective, paper_reward
from tpmppo.model.scenario import Scenario
from tpmppo.model.shape import Number
from ..network import Float32s
from ..policy_file import PolicyFile

Objective = Literal["goodput", "paper"]

# Evaluation seeds lie below the validation seeds, which are for tuning. Training seeds lie above both.
VALIDATION_SEEDS = range(2**63, 2**64)


@dataclass(frozen=True)
class TrainingConfig:
    """What `tpmppo train` is asked for. The fields from `objective` to `base` are `tp-mppo`'s alone."""

    scenarios: tuple[Scenario, ...]
    algorithm: str = "tp-mppo"
    episodes: int = 400
    seed: int = 0
    objective: Objective = "goodput"  # good − failure cost × the others, or the paper's reward
    failure_cost: float = 1.0
    token_weight: float = 0.0  # 0 counts requests alike; 1 counts their prompt + cap
    varied: bool = False  # domain randomization: also other cell sizes, hardware and requests
    masked: bool = True  # False drops the action mask, for the ablation
    base: InstanceOf[PolicyFile] | None = None  # keep its choices, and learn only the correction
    tuning: Mapping[str, Any] = field(default_factory=dict)  # replaces the learner's own settings, by name

    def __post_init__(self) -> None:
        if len({scenario.batching for scenario in self.scenarios}) != 1:
            raise InputError("Train on one or more scenarios that all have the same batching.")
        if self.episodes < 1 or not 0 <= self.seed < 2**63:
            raise InputError("Training needs at least one episode, and a seed from 0 to 2**63 - 1.")
        if not 0 <= self.failure_cost < math.inf:
            raise InputError(f"The failure cost must be a number of 0 or more, not {self.failure_cost}.")
        if not 0 <= self.token_weight <= 1:
            raise InputError(f"The token weight must be from 0 to 1, not {self.token_weight}.")
        if self.base and {self.base.batching, self.scenario.batching, self.base.algorithm} != {
            "static",
            "tp-mppo",
        }:
            raise InputError(
                "--base is for static batching: give a static tp-mppo policy, and static scenarios."
            )
        if self.base and not (self.varied or all(scenario.radio.is_estimated for scenario in self.scenarios)):
            raise InputError(
                "--base learns only from channels that are estimated. "
                "Use scenarios such as edge-vision, or add --varied, which makes them so."
            )

    @property
    def corrects(self) -> bool:
        """Whether static `tp-mppo` learns its correction for estimates that may be wrong."""
        return bool(self.base) or any(scenario.radio.is_estimated for scenario in self.scenarios)

    @property
    def scenario(self) -> Scenario:
        """The only scenario, for the learners that train on just one."""
        return self.scenarios[0]

    def updates(self, episodes_per_update: int) -> Iterator[tuple[float, range]]:
        """For each update, the share of the training that is done, and the seeds of its episodes."""
        first = VALIDATION_SEEDS.stop * (self.seed + 1)
        seeds = range(first, first + self.episodes)
        for done in range(0, self.episodes, episodes_per_update):
            yield done / self.episodes, seeds[done : done + episodes_per_update]

    def weight(self, relative_size: Number) -> Number:
        """A request's weight in the reward: 1 at a `token_weight` of 0, and its `relative_size` at 1."""
        return 1 + self.token_weight * (relative_size - 1)

    def reward(self, records: Sequence[Record], mean_tokens: float) -> float:
        """The objective's reward for a slot's outcomes. `mean_tokens` is the mean prompt + cap."""
        if self.objective == "paper":
            outcomes = [record.outcome for record in records]
            good, oom = outcomes.count(Outcome.GOOD), outcomes.count(Outcome.OOM)
            return paper_reward(good, oom, len(records)) if records else 0.0
        good_weight = all_weight = 0.0
        for record in records:
            weight = self.weight((record.input_tokens + record.max_output_tokens) / mean_tokens)
            all_weight += weight
            good_weight += weight * (record.outcome is Outcome.GOOD)
        return goodput_objective(good_weight, all_weight, self.failure_cost)

    def policy_file(self, feature_version: int, tensors: dict[str, Float32s], **settings: Any) -> PolicyFile:
        """The trained weights, with this configuration and the learner's own `settings` as their metadata."""
        own = vars(self) | {"scenarios": [scenario.name for scenario in self.scenarios]}
        del own["algorithm"], own["tuning"], own["base"]
        if self.base:
            own["base"] = self.base.settings
        return PolicyFile(self.algorithm, self.scenario.batching, feature_version, own | settings, tensors)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """A draw for domain randomization: each factor of two between the bounds is equally likely."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))
