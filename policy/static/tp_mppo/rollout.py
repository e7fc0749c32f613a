"""Rollouts of several episodes in lockstep, with several plans sampled for each slot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tpmppo.model.outcome import goodput_objective, paper_reward
from ...network import Float32s, sampled_choice
from ...training.config import TrainingConfig
from .cells import Array, Cells, Flags
from .correction import Actor, WaryPlan
from .critic import node_speeds, scenario_features, states_after
from .plan import Plan
from .scheduler import choices_of, make_plan, scores_of
from .workloads import training_episode

_TYPICAL_BATCH_SIZE = 2

StatesAndRewards = tuple[Float32s, Float32s]


class SampledTurn(NamedTuple):
    """The actions of one turn, in those cells that had more than one to choose from."""

    features: Float32s
    masks: Flags
    actions: NDArray[np.intp]
    cells: NDArray[np.intp]


class SampledSlot(NamedTuple):
    """One slot of every episode. Of each episode's plans the first is carried out."""

    turns: list[SampledTurn]
    states: Float32s  # episode, plan, feature: what the critic sees after each plan
    expected_rewards: Array  # episode, plan


class LockstepEpisodes:
    """Episodes that step together. Each is copied `plans` times, so that one pass samples all its plans."""

    def __init__(
        self, config: TrainingConfig, seeds: Sequence[int], plans: int, rng: np.random.Generator
    ) -> None:
        self._config, self._plans, self._rng = config, plans, rng
        self.episodes, outlier_shares = zip(*(training_episode(config, seed) for seed in seeds), strict=True)
        scenarios = [episode.scenario for episode in self.episodes]
        nodes = np.array([scenario.cell.nodes for scenario in scenarios])
        self.slots = min(scenario.episode_slots for scenario in scenarios)
        self._mean_tokens = [sum(scenario.requests.mean_lengths) for scenario in scenarios]
        self._scenarios = self._by_plan(list(map(scenario_features, scenarios, outlier_shares)))
        width = nodes.max()
        self._speeds = self._by_plan([np.pad(node_speeds(s), (0, width - s.cell.nodes)) for s in scenarios])
        self._running_sizes = np.zeros_like(self._speeds)
        self._states = [self._states_after(Plan(self._cells()))[:, 0]]
        self._rewards: list[list[float]] = []
        # The gain from an on-time answer over a rejection.
        cost = config.failure_cost
        self._stake = goodput_objective(1, 1, cost) - goodput_objective(0, 1, cost)
        # A slot's typical reward. In this unit the critic's values stay near 1, whatever the cell's size.
        typical_reward = _TYPICAL_BATCH_SIZE * nodes * self._stake
        self.value_unit = np.ones(len(seeds)) if config.objective == "paper" else typical_reward

    def step(self, actor: Actor) -> SampledSlot:
        turns: list[SampledTurn] = []

        def choose(features: Float32s, masks: Flags) -> NDArray[np.intp]:
            actions = sampled_choice(scores_of(actor, features, masks), masks, self._rng)
            open_cells = np.flatnonzero(masks[:, 1:].any(axis=1))
            turns.append(SampledTurn(features, masks[open_cells], actions[open_cells], open_cells))
            return actions

        snapshots = [episode.snapshot for episode in self.episodes]
        wary = WaryPlan(snapshots, self._plans) if self._config.corrects else None
        plan = make_plan(self._cells(), choose, wary, masked=self._config.masked)
        if wary:
            plan = self._on_true_channels(plan)
        states = self._states_after(plan)
        self._states.append(states[:, 0])
        self._rewards.append(self._carry_out(plan))
        return SampledSlot(turns, states, self._expected_rewards(plan).reshape(-1, self._plans))

    def trajectories(self) -> list[StatesAndRewards]:
        """Each episode's states and rewards so far, for the critic.

        Rewards are centred on their episode's mean. Otherwise the critic would spend itself on how good each
        cell is overall, and miss the far smaller differences between choices.
        """
        rewards = (np.array(self._rewards) - np.mean(self._rewards, axis=0)) / self.value_unit
        return list(zip(np.stack(self._states, axis=1), rewards.T.astype(np.float32), strict=True))

    def _cells(self) -> Cells:
        return Cells([episode.snapshot for episode in self.episodes], self._plans)

    def _on_true_channels(self, plan: Plan) -> Plan:
        """The same choices, as they would turn out. They are for rewards and the critic, never the actor."""
        true = Plan(Cells([episode.true_snapshot() for episode in self.episodes], self._plans))
        for turn in np.flatnonzero(plan.actions.any(axis=1)).tolist():
            true.place(turn, plan.actions[turn], true.with_request(turn))
        return true

    def _states_after(self, plan: Plan) -> Float32s:
        states = states_after(plan, self._scenarios, self._speeds, self._running_sizes)
        return states.reshape(len(self.episodes), self._plans, -1)

    def _expected_rewards(self, plan: Plan) -> Array:
        """What each plan should earn above rejecting every request."""
        cells, chances = plan.cells, plan.chances()
        if self._config.objective == "paper":
            out_of_memory = (plan.batches.size * (plan.batches.free_memory < 0)).sum(axis=0)
            counts = zip(chances.sum(axis=0), out_of_memory, np.maximum(cells.requests, 1), strict=True)
            return np.array([paper_reward(*count) for count in counts])
        weights = self._config.weight(cells.total_tokens[:, 0] / self._by_plan(self._mean_tokens))
        return np.asarray(self._stake * (weights * chances).sum(axis=0))

    def _carry_out(self, plan: Plan) -> list[float]:
        """Step each episode by its first plan, and return the rewards."""
        first = slice(None, None, self._plans)
        sizes = np.repeat(plan.batches.size[:, first], self._plans, axis=1)
        self._running_sizes = np.where(plan.cells.idle, sizes, self._running_sizes)
        planned = zip(self.episodes, plan.cells.orders, plan.actions.T[first], strict=True)
        records = [one.step(choices_of(one.snapshot, order, actions)) for one, order, actions in planned]
        return list(map(self._config.reward, records, self._mean_tokens))

    def _by_plan(self, by_episode: Sequence[object]) -> Array:
        return np.repeat(np.array(by_episode, float).T, self._plans, axis=-1)
