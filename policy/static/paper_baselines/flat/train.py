"""Trains `tp-mppo-flat`, `mppo` and `tp-ppo` on the paper's reward, by PPO."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
from torch import Tensor, nn

from tpmppo.model.tally import Tally
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.flat_view import FlatView
from tpmppo.simulator.users import place_users
from ....network import sampled_choice
from ....policy_file import PolicyFile
from ....training.config import TrainingConfig
from ....training.curve import Curve
from ....training.layers import masked_choice, mlp, tensors_of
from ....training.ppo import Ppo, PpoSettings, Rollout
from .scheduler import FEATURE_VERSION, FlatPolicy, FlatPolicyWithBands

# Each learner's best of the same grid, from benchmarks/paper/tune_baselines.py.
SETTINGS = {
    "tp-mppo-flat": PpoSettings(learning_rate=1e-2, gae_lambda=0.3, episodes_per_update=4),
    "mppo": PpoSettings(learning_rate=1e-3, gae_lambda=0.3, episodes_per_update=4),
    "tp-ppo": PpoSettings(learning_rate=1e-2, gae_lambda=0.3, episodes_per_update=4),
}
# The standard deviation of the logarithm of mppo's band weights while it explores.
_BAND_SPREAD = 0.5


class FlatActor(nn.Module):
    """Per user, a categorical choice of node; for `mppo` also a Gaussian over each band's log weight."""

    def __init__(self, view: FlatView, bands: int, hidden_size: int) -> None:
        super().__init__()
        outputs = view.users * (view.nodes + 1 + bands)
        self.network = mlp(view.state_size, hidden_size, hidden_size, outputs, output_gain=0.01)

    def forward(self, states: Tensor, masks: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        _, users, choices = masks.shape
        outputs = self.network(states).unflatten(-1, (users, -1))
        log_probs, entropies = masked_choice(outputs[..., :choices], masks, actions[..., 0])
        # The Gaussian's log density, less a constant that PPO's ratio cancels. A rejected request has no band
        # share.
        band_log_probs = -0.5 * ((actions[..., 1:] - outputs[..., choices:]) / _BAND_SPREAD).square().sum(-1)
        return (log_probs + band_log_probs * (actions[..., 0] > 0)).sum(-1), entropies.sum(-1)


def train(config: TrainingConfig, curve: Curve) -> PolicyFile:
    config = replace(config, objective="paper")
    settings = replace(SETTINGS[config.algorithm], **config.tuning)
    view, hidden_size = FlatView.of(config.scenario), settings.hidden_size
    kind = FlatPolicyWithBands if config.algorithm == "mppo" else FlatPolicy
    actor = FlatActor(view, kind.bands, hidden_size)
    # The critic starts near 0. Else its random values would drown the small rewards of the first updates.
    ppo = Ppo(actor, mlp(view.state_size, hidden_size, hidden_size, 1, output_gain=0.01), settings)

    def policy_file() -> PolicyFile:
        tensors = tensors_of(actor.network, "actor")
        return config.policy_file(FEATURE_VERSION, tensors, **asdict(settings), view=asdict(view))

    for progress, seeds in config.updates(settings.episodes_per_update):
        rollout, tallies = _roll_out(config, kind(policy_file()), seeds, 1 - settings.gamma)
        steps = len(rollout.steps)
        curve.add(tallies, steps, ppo.update(rollout, progress) if steps else None)
    return policy_file()


def _roll_out(
    config: TrainingConfig, policy: FlatPolicy, seeds: Sequence[int], reward_scale: float
) -> tuple[Rollout, list[Tally]]:
    """A step is a slot with at least one request. `reward_scale` keeps the critic's targets near 1."""
    view, rng = policy.view, np.random.default_rng(list(seeds))
    masks, actions, states, rewards, tallies = [], [], [], [], []
    for seed in seeds:
        episode = Episode(config.scenario, place_users(config.scenario, seed))
        own_states, own_rewards = [view.state(episode.snapshot)], []
        while not episode.done:
            masks.append(policy.mask(episode.snapshot))
            scores, log_weights = policy.outputs(own_states[-1])
            nodes = sampled_choice(scores, masks[-1], rng)
            log_weights += rng.normal(0, _BAND_SPREAD, log_weights.shape)
            actions.append(np.concatenate([nodes[:, None], log_weights], axis=1, dtype=np.float32))
            records = episode.step(*policy.decode(episode.snapshot, nodes, log_weights))
            own_rewards.append(config.reward(records, mean_tokens=1) * reward_scale)
            own_states.append(view.state(episode.snapshot))
        states.append(np.array(own_states))
        rewards.append(np.array(own_rewards, dtype=np.float32))
        tallies.append(Tally(episode.records))
    observations = np.concatenate([episode_states[:-1] for episode_states in states])
    steps = np.arange(len(observations))
    return Rollout(states, rewards, observations, np.array(masks), np.array(actions), steps), tallies
