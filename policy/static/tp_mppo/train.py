"""Trains static `tp-mppo` by PPO. Several plans are sampled for a slot, and their mean is the baseline."""

from collections import deque
from dataclasses import asdict, dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from tpmppo.model.tally import Tally
from ...network import Float32s, Mlp
from ...policy_file import PolicyFile
from ...training.config import TrainingConfig
from ...training.curve import Curve
from ...training.layers import frozen_mlp, masked_choice, mlp, tensors_of
from ...training.ppo import Ppo, PpoSettings, Rollout
from .cells import Array
from .correction import CORRECTED_VERSION, CORRECTION_FEATURES, Actor, corrected
from .critic import STATE_SIZE
from .features import FEATURE_VERSION, FEATURES
from .rollout import LockstepEpisodes, SampledSlot, SampledTurn, StatesAndRewards
from .scheduler import StaticTpMppo

# Added to each episode's standard deviation, as a share of their mean, so that normalizing does not amplify
# noise.
_SPREAD_FLOOR = 0.25


@dataclass(frozen=True)
class StaticSettings(PpoSettings):
    """The hyperparameters. Those without a comment are explained in `PpoSettings`."""

    gamma: float = 0.99
    gae_lambda: float = 0.6
    learning_rate: float = 4e-3
    entropy_weight: float = 0.06
    hidden_size: int = 128
    epochs: int = 1
    minibatches: int = 16
    episodes_per_update: int = 16  # run in lockstep
    slots_per_update: int = 20  # of each of those episodes
    plans_per_slot: int = 6  # sampled for the baseline; with 1, the advantage is the paper's GAE
    episodes_kept: int = 160  # the critic also learns from this many earlier ones


class StaticActor(nn.Module):
    """The torch side of `scheduler.scores_of`. The network of a `base` policy is kept as it is."""

    def __init__(self, hidden_size: int, corrects: bool = False, base: PolicyFile | None = None) -> None:
        super().__init__()
        sizes = hidden_size, hidden_size, 1
        self.network = frozen_mlp(base.tensors, "actor") if base else mlp(FEATURES, *sizes, output_gain=0.01)
        self.correction = mlp(CORRECTION_FEATURES, *sizes, output_gain=0.01) if corrects else None

    def tensors(self) -> dict[str, Float32s]:
        correction = tensors_of(self.correction, "correction") if self.correction else {}
        return tensors_of(self.network, "actor") | correction

    def forward(self, features: Tensor, masks: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        allowed = masks[:, 1:]
        rows = features[allowed]
        own = self.network(rows[:, :FEATURES])
        if self.correction:
            own = corrected(own, self.correction(rows), rows[:, -1:])
        scores = torch.zeros(allowed.shape).masked_scatter(allowed, own)
        return masked_choice(nn.functional.pad(scores, (1, 0)), masks, actions)


def train(config: TrainingConfig, curve: Curve) -> PolicyFile:
    settings = replace(StaticSettings(), **config.tuning)
    if config.base:
        StaticTpMppo(config.base)  # Checks its tensors.
    actor = StaticActor(settings.hidden_size, config.corrects, config.base)
    critic = mlp(STATE_SIZE, settings.hidden_size, settings.hidden_size, 1, output_gain=0.1)
    ppo, rng = Ppo(actor, critic, settings), np.random.default_rng(config.seed)
    finished: deque[StatesAndRewards] = deque(maxlen=settings.episodes_kept)
    for progress, seeds in config.updates(settings.episodes_per_update):
        lockstep = LockstepEpisodes(config, seeds, settings.plans_per_slot, rng)
        for first in range(0, lockstep.slots, settings.slots_per_update):
            numpy_actor = Actor(actor.tensors(), corrects=config.corrects)
            count = min(settings.slots_per_update, lockstep.slots - first)
            slots = [lockstep.step(numpy_actor) for _ in range(count)]
            numpy_critic = Mlp(tensors_of(critic, "critic"), "critic", STATE_SIZE, 1)
            advantages = _advantages(slots, numpy_critic, settings.gamma * lockstep.value_unit)
            rollout = _rollout(slots, advantages, [*lockstep.trajectories(), *finished], config.corrects)
            diagnostics = ppo.update(rollout, progress)
        finished.extend(lockstep.trajectories())
        curve.add([Tally(one.records) for one in lockstep.episodes], len(seeds) * lockstep.slots, diagnostics)
    version = CORRECTED_VERSION if config.corrects else FEATURE_VERSION
    return config.policy_file(version, actor.tensors(), **asdict(settings))


def _advantages(slots: list[SampledSlot], critic: Mlp, future_weight: Array) -> Float32s:
    """By slot, episode and plan: the plan's estimated return, less the mean over the slot's plans.

    They all met the same requests, so this baseline cancels the luck of the arrivals.
    """
    values = critic(np.array([slot.states for slot in slots]))[..., 0]
    returns = np.array([slot.expected_rewards for slot in slots]) + future_weight[:, None] * values
    advantages = returns - returns.mean(axis=-1, keepdims=True)
    # Normalized per episode, or the cells with the most at stake would drown out the others.
    spreads = advantages.std(axis=(0, 2), keepdims=True)
    return np.asarray(advantages / (spreads + _SPREAD_FLOOR * spreads.mean() + 1e-8), np.float32)


def _rollout(
    slots: list[SampledSlot], advantages: Float32s, episodes: list[StatesAndRewards], corrects: bool
) -> Rollout:
    """The actor learns from all the plans of the newest slots, and the critic from whole `episodes`."""
    states, rewards = zip(*episodes, strict=True)
    width = CORRECTION_FEATURES if corrects else FEATURES
    no_turn = SampledTurn(np.empty((0, width), np.float32), np.empty((0, 2), bool), *np.empty((2, 0), int))
    turns = [turn for slot in slots for turn in slot.turns] or [no_turn]
    features, masks, actions, cells = map(np.concatenate, zip(*turns, strict=True))
    observations = np.zeros((*masks[:, 1:].shape, width), np.float32)
    observations[masks[:, 1:]] = features
    slot_of = np.repeat(range(len(slots)), [sum(len(turn.cells) for turn in slot.turns) for slot in slots])
    episode_of, plan_of = np.divmod(cells, plans := advantages.shape[-1])
    # The slots are the last steps of their episode, and the episodes lie end to end.
    steps = (episode_of + 1) * len(rewards[0]) - len(slots) + slot_of
    # A single plan has no baseline, which leaves the paper's GAE.
    own = advantages[slot_of, episode_of, plan_of] if plans > 1 else None
    return Rollout(states, rewards, observations, masks, actions, steps, own)
