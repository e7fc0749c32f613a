"""Maskable PPO, as in the paper. Every learner that uses PPO uses this one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ..network import Float32s
from .curve import Diagnostics


@dataclass(frozen=True)
class PpoSettings:
    gamma: float = 0.9  # the discount per step
    gae_lambda: float = 0.8  # the paper's advantage is GAE with λ = 1
    clip: float = 0.2  # how far an update may move an action's probability, as a share of it
    learning_rate: float = 3e-3  # Adam's, falling linearly to 0 over the training
    episodes_per_update: int = 8
    epochs: int = 4  # passes over each rollout
    minibatches: int = 4  # per pass
    entropy_weight: float = 0.01  # falls with the learning rate
    max_grad_norm: float = 0.5  # for each network on its own
    hidden_size: int = 64  # of each of a network's two hidden layers


@dataclass(frozen=True)
class Rollout:
    """Some episodes, sampled from the current actor.

    The critic values *steps* (slots). Each episode has one reward per step, and one state more: the one
    at which it was truncated. The actor makes *decisions*, any number to a step, which share that step's
    advantage. `steps` gives each decision's step, counted through all the episodes in order.
    A learner that has a better estimate than GAE gives `advantages`, one for each decision.
    """

    states: Sequence[Float32s]
    rewards: Sequence[Float32s]
    observations: Float32s
    masks: NDArray[np.bool_]
    actions: NDArray[Any]
    steps: NDArray[np.intp]
    advantages: Float32s | None = None


def advantages_of(rewards: Float32s, values: Float32s, gamma: float, gae_lambda: float) -> Float32s:
    """Generalized advantage estimates (GAE). Episodes are always truncated, so the last value bootstraps."""
    advantages = rewards + gamma * values[1:] - values[:-1]
    for step in reversed(range(len(rewards) - 1)):
        advantages[step] += gamma * gae_lambda * advantages[step + 1]
    return advantages.astype(np.float32)


def clipped_objective(ratio: Tensor, advantages: Tensor, clip: float) -> Tensor:
    """The paper's clipped surrogate, which PPO maximizes."""
    return torch.min(ratio * advantages, ratio.clamp(1 - clip, 1 + clip) * advantages).mean()


class Ppo:
    """`actor(observations, masks, actions)` gives each decision's log probability and entropy, and
    `critic(states)` each state's value. The two share no weights."""

    def __init__(self, actor: nn.Module, critic: nn.Module, settings: PpoSettings) -> None:
        self._actor, self._critic, self._settings = actor, critic, settings
        self._optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], eps=1e-5, fused=True)

    def update(self, rollout: Rollout, progress: float) -> Diagnostics:
        """Learn from one rollout. `progress` is the share of the training that came before it."""
        settings = self._settings
        self._optimizer.param_groups[0]["lr"] = settings.learning_rate * (1 - progress)
        states, values, advantages = self._estimate(rollout)
        returns = values + advantages
        value_loss = self._fit_critic(states, returns)
        explained_variance = 1 - advantages.var(correction=0) / (returns.var(correction=0) + 1e-12)
        by_decision = advantages.numpy()[rollout.steps] if rollout.advantages is None else rollout.advantages
        approx_kl, clip_fraction, entropy = self._improve_actor(
            rollout, torch.as_tensor(by_decision), settings.entropy_weight * (1 - progress)
        )
        return Diagnostics(approx_kl, clip_fraction, entropy, value_loss, float(explained_variance))

    @torch.no_grad()
    def _estimate(self, rollout: Rollout) -> tuple[Tensor, Tensor, Tensor]:
        """Each step's state, value and advantage."""
        gamma, gae_lambda = self._settings.gamma, self._settings.gae_lambda
        episodes = []
        for episode_states, rewards in zip(rollout.states, rollout.rewards, strict=True):
            states = torch.as_tensor(episode_states)
            values = self._critic(states).flatten()
            advantages = advantages_of(rewards, values.numpy(), gamma, gae_lambda)
            episodes.append((states[:-1], values[:-1], torch.as_tensor(advantages)))
        states, values, advantages_by_step = map(torch.cat, zip(*episodes, strict=True))
        return states, values, advantages_by_step

    def _fit_critic(self, states: Tensor, returns: Tensor) -> float:
        losses = []
        for rows in self._minibatches(len(states)):
            loss = (self._critic(states[rows]).flatten() - returns[rows]).square().mean()
            self._descend(self._critic, loss)
            losses.append(loss.item())
        return float(np.mean(losses))

    def _improve_actor(self, rollout: Rollout, advantages: Tensor, entropy_weight: float) -> list[float]:
        """Returns the mean approximate KL divergence, clip fraction and entropy."""
        if not len(advantages):
            return [0.0, 0.0, 0.0]
        clip = self._settings.clip
        decisions = [torch.as_tensor(part) for part in (rollout.observations, rollout.masks, rollout.actions)]
        advantages = (advantages - advantages.mean()) / (advantages.std(correction=0) + 1e-8)
        with torch.no_grad():
            old_log_probs, _ = self._actor(*decisions)
        measures = []
        for rows in self._minibatches(len(advantages)):
            log_probs, entropy = self._actor(*(part.index_select(0, rows) for part in decisions))
            log_ratio = log_probs - old_log_probs[rows]
            ratio = log_ratio.exp()
            objective = clipped_objective(ratio, advantages[rows], clip) + entropy_weight * entropy.mean()
            self._descend(self._actor, -objective)
            approx_kl, clipped = ratio - 1 - log_ratio, (ratio - 1).abs() > clip
            measures.append([part.float().mean().item() for part in (approx_kl, clipped, entropy)])
        return [float(mean) for mean in np.mean(measures, axis=0)]

    def _minibatches(self, rows: int) -> list[Tensor]:
        epochs, minibatches = self._settings.epochs, self._settings.minibatches
        return [batch for _ in range(epochs) for batch in torch.randperm(rows).chunk(minibatches)]

    def _descend(self, network: nn.Module, loss: Tensor) -> None:
        self._optimizer.zero_grad()
        torch.autograd.backward(loss)
        nn.utils.clip_grad_norm_(network.parameters(), self._settings.max_grad_norm)
        self._optimizer.step()
