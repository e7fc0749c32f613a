"""The paper's decision process, as a Gymnasium environment."""

from collections import Counter
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from tpmppo.errors import InputError
from tpmppo.files.scenario import load_scenario
from tpmppo.model.allocator import Allocator
from tpmppo.model.outcome import Outcome, paper_reward
from tpmppo.model.scenario import Scenario
from tpmppo.simulator.episode import EVALUATION_SEEDS, Episode
from tpmppo.simulator.flat_view import FlatView
from tpmppo.simulator.users import place_users

State = NDArray[np.float32]
_OUTCOMES = Outcome.GOOD, Outcome.LATE, Outcome.OOM, Outcome.REJECTED


class CellEnv(gymnasium.Env[State, NDArray[np.int64]]):
    """A step is a decision on at least one request. `info` has the `records` that it ended, and counts them.

    The reward is the paper's. Under continuous batching, where a step may end none, it is summed over them.
    `view` turns any snapshot into the state and the mask, and an action into a scheduler's choices.
    """

    def __init__(self, scenario: Scenario | str | Path = "paper", allocator: Allocator | None = None) -> None:
        self.scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
        self.view = FlatView.of(self.scenario)
        self.observation_space = spaces.Box(0, 1, (self.view.state_size,), np.float32)
        self.action_space = spaces.MultiDiscrete([self.view.actions] * self.view.users)
        self._allocator = allocator
        self._episode: Episode | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[State, dict[str, Any]]:
        super().reset(seed=seed)
        users = place_users(self.scenario, EVALUATION_SEEDS.stop + int(self.np_random.integers(2**62)))
        self._episode = Episode(self.scenario, users, self._allocator)
        return self.view.state(self._episode.snapshot), {}

    def step(self, action: NDArray[np.int64]) -> tuple[State, float, bool, bool, dict[str, Any]]:
        episode = self._started()
        if not self.action_space.contains(np.asarray(action)):
            most = self.view.actions - 1
            raise InputError(
                f"An action is {self.view.users} whole numbers from 0 to {most}, not {action!r}."
            )
        records = [] if episode.done else episode.step(self.view.choices(episode.snapshot, action))
        counts = Counter(record.outcome for record in records)
        among = max(len(records), 1) if self.scenario.batching == "static" else 1
        reward = paper_reward(counts[Outcome.GOOD], counts[Outcome.OOM], among)
        info = {outcome.value: counts[outcome] for outcome in _OUTCOMES} | {"records": records}
        return self.view.state(episode.snapshot), reward, False, episode.done, info

    def action_masks(self) -> NDArray[np.bool_]:
        """The rows' masks, end to end, as sb3-contrib expects them."""
        return self.view.mask(self._started().snapshot).ravel()

    def _started(self) -> Episode:
        if self._episode is None:
            raise gymnasium.error.ResetNeeded("Call reset() first.")
        return self._episode
