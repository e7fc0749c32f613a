"""Trains `rewardless`: run an episode, then refit the world model to all that has been seen."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from tpmppo.model.scheduler import REJECT_ACTION, action_of
from tpmppo.model.tally import Tally
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.users import place_users
from ....network import Float32s
from ....policy_file import PolicyFile
from ....training.config import TrainingConfig
from ....training.curve import Curve
from ....training.layers import mlp, tensors_of
from .scheduler import ENSEMBLE_SIZE, FEATURE_VERSION, FEATURES, OUTCOMES, Rewardless, SlotFeatures


@dataclass(frozen=True)
class RewardlessSettings:
    preference: float = 1.0  # see `Rewardless`
    learning_rate: float = 1e-2
    fit_steps: int = 8  # after each episode
    batch_size: int = 256
    memory_size: int = 50_000  # the replay buffer: the newest requests that the model is fitted to
    hidden_size: int = 32


def train(config: TrainingConfig, curve: Curve) -> PolicyFile:
    settings = replace(RewardlessSettings(), **config.tuning)
    world = mlp(FEATURES, settings.hidden_size, len(OUTCOMES) * ENSEMBLE_SIZE)
    optimizer = torch.optim.Adam(world.parameters(), lr=settings.learning_rate, fused=True)
    memory = torch.empty(0, FEATURES), torch.empty(0, dtype=torch.long)

    def policy_file() -> PolicyFile:
        return config.policy_file(FEATURE_VERSION, tensors_of(world, "world"), **asdict(settings))

    for _, (seed,) in config.updates(1):
        features, outcomes, tally = _roll_out(config, Rewardless(policy_file(), seed), seed)
        memory = (
            torch.cat([memory[0], torch.as_tensor(features)])[-settings.memory_size :],
            torch.cat([memory[1], torch.tensor(outcomes, dtype=torch.long)])[-settings.memory_size :],
        )
        for _ in range(settings.fit_steps if outcomes else 0):
            rows = torch.randint(len(memory[1]), (settings.batch_size,))
            optimizer.zero_grad()
            torch.autograd.backward(_loss(world, memory[0][rows], memory[1][rows]))
            optimizer.step()
        curve.add([tally], config.scenario.episode_slots)
    return policy_file()


def _loss(world: nn.Module, features: Tensor, outcomes: Tensor) -> Tensor:
    """Cross-entropy, with each model of the ensemble given its own random half of the batch."""
    logits = world(features).unflatten(-1, (len(OUTCOMES), ENSEMBLE_SIZE))
    losses = nn.functional.cross_entropy(
        logits, outcomes[:, None].expand(-1, ENSEMBLE_SIZE), reduction="none"
    )
    return (losses * (torch.rand_like(losses) < 0.5)).mean()


def _roll_out(config: TrainingConfig, agent: Rewardless, seed: int) -> tuple[Float32s, list[int], Tally]:
    """The features and the outcome of each request that was sent to a node."""
    episode = Episode(config.scenario, place_users(config.scenario, seed))
    features = [np.empty((0, FEATURES), dtype=np.float32)]
    while not episode.done:
        choices = agent.decide(episode.snapshot)
        plan = np.array(list(map(action_of, choices)))
        features.append(SlotFeatures(episode.snapshot)(plan[None])[0, plan != REJECT_ACTION])
        episode.step(choices)
    outcomes = [OUTCOMES.index(record.outcome) for record in episode.records if record.outcome in OUTCOMES]
    return np.concatenate(features), outcomes, Tally(episode.records)
