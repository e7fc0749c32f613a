"""Episodes played in lockstep, with several plans drawn for each slot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policy.network import Float32s, Mlp, sampled_choice
from policy.static.tp_mppo.cells import Array, Cells, Flags
from policy.static.tp_mppo.critic import describe, node_speeds, states_after
from policy.static.tp_mppo.features import FEATURES
from policy.static.tp_mppo.plan import Plan
from policy.static.tp_mppo.scheduler import choices_of, make_plan, scores_of
from policy.static.tp_mppo.workloads import varied_scenario, with_odd_requests
from policy.training.config import TrainingConfig
from tpmppo.model.outcome import goodput_objective, paper_reward
from tpmppo.model.tally import Tally
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.users import place_users


class Turn(NamedTuple):
    """The choices of one turn, in the cells that had any."""

    features: Float32s
    masks: Flags
    choices: NDArray[np.intp]
    cells: NDArray[np.intp]


NO_TURN = Turn(
    np.empty((0, FEATURES), np.float32), np.empty((0, 2), bool), np.empty(0, int), np.empty(0, int)
)


class Slot(NamedTuple):
    """One slot of every episode. Of each episode's plans the first is carried out."""

    turns: list[Turn]
    states: Float32s  # episode, plan, feature
    expected_rewards: Array  # episode, plan


def _episode(config: TrainingConfig, seed: int) -> tuple[Episode, float]:
    """An episode, and the share of its requests that are odd."""
    if not config.varied:
        scenario = config.scenarios[seed % len(config.scenarios)]
        return Episode(scenario, place_users(scenario, seed), every_slot=True), 0.0
    rng = np.random.default_rng(seed)
    scenario, odd_share = varied_scenario(config.scenarios, rng)
    users = place_users(scenario, seed)
    if odd_share:
        users = [with_odd_requests(user, odd_share, rng) for user in users]
    return Episode(scenario, users, every_slot=True), odd_share


class Lockstep:
    def __init__(
        self, config: TrainingConfig, seeds: Sequence[int], plans: int, rng: np.random.Generator
    ) -> None:
        self._config, self._plans, self._rng = config, plans, rng
        started = [_episode(config, seed) for seed in seeds]
        self._episodes = [episode for episode, _ in started]
        scenarios = [episode.scenario for episode in self._episodes]
        nodes = np.array([scenario.cell.nodes for scenario in scenarios])
        self.slots = min(scenario.episode_slots for scenario in scenarios)
        self.tallies = [Tally() for _ in scenarios]
        self._mean_tokens = [sum(scenario.requests.mean_lengths) for scenario in scenarios]
        self._descriptions = self._by_plan([describe(episode.scenario, odd) for episode, odd in started])
        width = nodes.max()
        self._speeds = self._by_plan([np.pad(node_speeds(s), (0, width - s.cell.nodes)) for s in scenarios])
        self._held_users = np.zeros_like(self._speeds)
        self._states = [self._states_after(Plan(self._cells()))[:, 0]]
        self._rewards: list[Array] = []
        # Keeps the critic's values near 1, whatever the cell's size and the objective.
        requests_worth = 2 * nodes * (1 + config.failure_cost)
        self.value_unit = np.ones(len(seeds)) if config.objective == "paper" else requests_worth

    def play_slot(self, actor: Mlp) -> Slot:
        turns: list[Turn] = []

        def choose(features: Float32s, masks: Flags) -> NDArray[np.intp]:
            choices = sampled_choice(scores_of(actor, features, masks), masks, self._rng)
            open_cells = np.flatnonzero(masks[:, 1:].any(axis=1))
            turns.append(Turn(features, masks[open_cells], choices[open_cells], open_cells))
            return choices

        plan = make_plan(self._cells(), choose, masked=self._config.masked)
        states = self._states_after(plan)
        self._states.append(states[:, 0])
        self._rewards.append(self._carry_out(plan))
        return Slot(turns, states, self._expected_rewards(plan).reshape(-1, self._plans))

    def so_far(self) -> list[tuple[Float32s, Float32s]]:
        """Each episode's states and rewards, for the critic.

        The rewards are less their episode's mean. How good a whole cell is has no bearing on any choice,
        and a critic that must learn it too misjudges the far smaller differences that do.
        """
        rewards = (np.array(self._rewards) - np.mean(self._rewards, axis=0)) / self.value_unit
        return list(zip(np.stack(self._states, axis=1), rewards.T.astype(np.float32), strict=True))

    def _cells(self) -> Cells:
        return Cells([episode.snapshot for episode in self._episodes], self._plans)

    def _states_after(self, plan: Plan) -> Float32s:
        states = states_after(plan, self._descriptions, self._speeds, self._held_users)
        return states.reshape(len(self._episodes), self._plans, -1)

    def _expected_rewards(self, plan: Plan) -> Array:
        """What each plan should earn above rejecting every request."""
        config, cells, chances = self._config, plan.cells, plan.chances()
        if config.objective == "paper":
            out_of_memory = (plan.batches.size * (plan.batches.free_memory < 0)).sum(axis=0)
            counts = zip(chances.sum(axis=0), out_of_memory, np.maximum(cells.requests, 1), strict=True)
            return np.array([paper_reward(*count) for count in counts])
        weights = config.weight(cells.total_tokens[:, 0] / self._by_plan(self._mean_tokens))
        stake = goodput_objective(1, 1, config.failure_cost) - goodput_objective(0, 1, config.failure_cost)
        return np.asarray(stake * (weights * chances).sum(axis=0))

    def _carry_out(self, plan: Plan) -> Array:
        first = slice(None, None, self._plans)
        sizes = np.repeat(plan.batches.size[:, first], self._plans, axis=1)
        self._held_users = np.where(plan.cells.idle, sizes, self._held_users)
        rewards = []
        for n, (episode, planned) in enumerate(zip(self._episodes, plan.choices.T[first], strict=True)):
            records = episode.step(choices_of(episode.snapshot, plan.cells.orders[n], planned))
            rewards.append(self._config.reward(records, self._mean_tokens[n]))
            for record in records:
                self.tallies[n].add(record)
        return np.array(rewards)

    def _by_plan(self, by_episode: Sequence[object]) -> Array:
        return np.repeat(np.array(by_episode, float).T, self._plans, axis=-1)
