"""Training `tp-mppo`: PPO on the choices of several plans for each slot, judged against one another."""

from collections import deque
from dataclasses import asdict, dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from policy.network import Float32s, Mlp
from policy.policy_file import PolicyFile
from policy.static.tp_mppo.cells import Array
from policy.static.tp_mppo.critic import STATE_SIZE
from policy.static.tp_mppo.features import FEATURE_VERSION, FEATURES
from policy.static.tp_mppo.rollout import NO_TURN, Lockstep, Slot
from policy.training.config import TrainingConfig
from policy.training.curve import Curve
from policy.training.layers import masked_choice, mlp, tensors_of
from policy.training.ppo import Ppo, PpoSettings, Rollout


@dataclass(frozen=True)
class Settings(PpoSettings):
    """An update learns from `slots_per_update` slots of each of `episodes_per_update` episodes."""

    gamma: float = 0.99
    gae_lambda: float = 0.6
    learning_rate: float = 6e-3
    entropy_weight: float = 0.06
    epochs: int = 1
    minibatches: int = 16
    episodes_per_update: int = 16
    slots_per_update: int = 20
    plans_per_slot: int = 6
    episodes_kept: int = 80  # the critic also learns from this many earlier ones


class Actor(nn.Module):
    """The torch side of `scheduler.scores_of`."""

    def __init__(self, hidden_size: int) -> None:
        super().__init__()
        self.network = mlp(FEATURES, hidden_size, hidden_size, 1, output_gain=0.01)

    def forward(self, features: Tensor, masks: Tensor, choices: Tensor) -> tuple[Tensor, Tensor]:
        allowed = masks[:, 1:]
        scores = torch.zeros(allowed.shape).masked_scatter(allowed, self.network(features[allowed]))
        return masked_choice(nn.functional.pad(scores, (1, 0)), masks, choices)


def train(config: TrainingConfig, curve: Curve) -> PolicyFile:
    settings = replace(Settings(), **config.tuning)
    actor = Actor(settings.hidden_size)
    critic = mlp(STATE_SIZE, settings.hidden_size, settings.hidden_size, 1, output_gain=0.1)
    ppo, rng = Ppo(actor, critic, settings), np.random.default_rng(config.seed)
    finished: deque[tuple[Float32s, Float32s]] = deque(maxlen=settings.episodes_kept)
    for progress, seeds in config.updates(settings.episodes_per_update):
        episodes = Lockstep(config, seeds, settings.plans_per_slot, rng)
        for first in range(0, episodes.slots, settings.slots_per_update):
            player = Mlp(tensors_of(actor.network, "actor"), "actor", FEATURES, 1)
            count = min(settings.slots_per_update, episodes.slots - first)
            slots = [episodes.play_slot(player) for _ in range(count)]
            judge = Mlp(tensors_of(critic, "critic"), "critic", STATE_SIZE, 1)
            advantages = _advantages(slots, judge, settings.gamma * episodes.value_unit)
            diagnostics = ppo.update(_rollout(slots, advantages, [*episodes.so_far(), *finished]), progress)
        finished.extend(episodes.so_far())
        curve.add(episodes.tallies, len(seeds) * episodes.slots, diagnostics)
    return config.policy_file(FEATURE_VERSION, tensors_of(actor.network, "actor"), **asdict(settings))


def _advantages(slots: list[Slot], critic: Mlp, future_weight: Array) -> Float32s:
    """A plan's expected reward plus the value of the state that it leaves, less the mean of that over the
    slot's plans. They all met the same requests, so the luck of the arrivals cancels."""
    values = critic(np.array([slot.states for slot in slots]))[..., 0]
    worth = np.array([slot.expected_rewards for slot in slots]) + future_weight[:, None] * values
    advantages = worth - worth.mean(axis=-1, keepdims=True)
    # Evened out between episodes, or the cells with the most at stake would drown out the others.
    spreads = advantages.std(axis=(0, 2), keepdims=True)
    return np.asarray(advantages / (spreads + spreads.mean() / 4 + 1e-8), np.float32)


def _rollout(slots: list[Slot], advantages: Float32s, episodes: list[tuple[Float32s, Float32s]]) -> Rollout:
    """The actor learns from all the plans of the newest slots, and the critic from whole `episodes`."""
    states, rewards = zip(*episodes, strict=True)
    turns = [turn for slot in slots for turn in slot.turns] or [NO_TURN]
    features, masks, choices, cells = map(np.concatenate, zip(*turns, strict=True))
    observations = np.zeros((*masks[:, 1:].shape, FEATURES), np.float32)
    observations[masks[:, 1:]] = features
    slot_of = np.repeat(range(len(slots)), [sum(len(turn.cells) for turn in slot.turns) for slot in slots])
    episode_of, plan_of = np.divmod(cells, plans := advantages.shape[-1])
    steps = (episode_of + 1) * len(rewards[0]) - len(slots) + slot_of
    # A single plan has none to be judged against, which leaves the paper's GAE.
    own = advantages[slot_of, episode_of, plan_of] if plans > 1 else None
    return Rollout(states, rewards, observations, masks, choices, steps, own)
