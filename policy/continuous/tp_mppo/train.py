"""Trains `tp-mppo` for continuous batching: imitate the teacher, then improve by maskable PPO."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
import torch
from torch import Tensor, nn

from policy.continuous.tp_mppo.features import FEATURE_VERSION, FEATURES, F
from policy.continuous.tp_mppo.rollout import STATE_SIZE, STEPS, Trajectory, roll_out
from policy.continuous.tp_mppo.teacher import SHARPNESS, teacher_scores
from policy.continuous.tp_mppo.workloads import Workload, draw_workload
from policy.network import Float32s, Mlp
from policy.policy_file import PolicyFile
from policy.training.config import TrainingConfig
from policy.training.curve import Curve
from policy.training.layers import masked_choice, mlp, tensors_of
from policy.training.ppo import Ppo, PpoSettings, Rollout
from tpmppo.errors import InputError
from tpmppo.model.lengths import OutputLengths
from tpmppo.model.scheduler import Unplaced
from tpmppo.model.tally import Tally

DEFAULTS = PpoSettings(
    gamma=0.98, gae_lambda=0.97, learning_rate=3e-4, episodes_per_update=16, epochs=2, entropy_weight=0.0
)
# Each workload is played this many times. One play's baseline is the others' reward on the same arrivals.
ROLLOUTS = 4
_MOST_IMITATED, _PAIRS_PER_ROLLOUT, _SWAPPED_SHARE = 64, 3000, 0.05
_IMITATION_STEPS_PER_ROLLOUT, _IMITATION_BATCH = 200, 256


class ContinuousActor(nn.Module):
    """The torch side of `policy.continuous.tp_mppo.scheduler.place`."""

    def __init__(self, hidden_size: int) -> None:
        super().__init__()
        self.network = mlp(FEATURES, hidden_size, hidden_size, 2, output_gain=0.1)

    def scores(self, pairs: Tensor) -> Tensor:
        possible = pairs[..., F.POSSIBLE] > 0
        scores = torch.full((*possible.shape, 2), 1e4)
        scores[possible] = SHARPNESS * self.network(pairs[possible])
        reject = scores[..., 1].amin(dim=-1, keepdim=True)
        return torch.cat([torch.zeros_like(reject), reject, scores[..., 0]], dim=-1)

    def forward(self, pairs: Tensor, masks: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        return masked_choice(self.scores(pairs), masks, actions)

    def tensors(self) -> dict[str, Float32s]:
        tensors = tensors_of(self.network, "actor")
        for name in list(tensors)[-2:]:  # the output layer's weight and bias
            tensors[name] *= SHARPNESS
        return tensors


def train(config: TrainingConfig, curve: Curve) -> PolicyFile:
    if config.objective != "goodput" or not config.masked:
        raise InputError("Continuous batching trains only with the mask, and for --objective goodput.")
    settings = replace(DEFAULTS, **config.tuning)
    rng, hidden = np.random.default_rng(config.seed), settings.hidden_size
    actor = ContinuousActor(hidden)
    ppo = Ppo(actor, mlp(2 * STATE_SIZE, hidden, hidden, 1, output_gain=0.01), settings)
    updates, shown = config.updates(settings.episodes_per_update), []
    for _, seeds in updates:
        shown += (
            trajectories := [
                roll_out(config, _workload(config, seed), seed, teacher_scores, rng) for seed in seeds
            ]
        )
        curve.add([Tally(one.records) for one in trajectories], STEPS * len(trajectories))
        if len(shown) >= min(config.episodes // 4, _MOST_IMITATED):
            break
    _imitate(actor, shown, rng)
    for progress, seeds in updates:
        scorer, groups = Mlp(actor.tensors(), "actor", FEATURES, 2), []
        for first in range(0, len(seeds), ROLLOUTS):
            workload = _workload(config, seed := seeds[first])
            groups.append(
                [roll_out(config, workload, seed, scorer, rng) for _ in seeds[first : first + ROLLOUTS]]
            )
        tallies = [Tally(one.records) for group in groups for one in group]
        curve.add(tallies, STEPS * len(tallies), ppo.update(_rollout(groups), progress))
    return config.policy_file(FEATURE_VERSION, actor.tensors(), **asdict(settings))


def _workload(config: TrainingConfig, seed: int) -> Workload:
    scenario = config.scenarios[np.random.default_rng(seed).integers(len(config.scenarios))]
    return draw_workload(scenario, seed) if config.varied else Workload(scenario, [], OutputLengths())


def _imitate(actor: ContinuousActor, trajectories: Sequence[Trajectory], rng: np.random.Generator) -> None:
    """Fit the network to the teacher's scores, on as many pairs from each play."""
    met = [np.concatenate([d.pairs for d in one.decisions]) for one in trajectories if one.decisions]
    if not met:
        raise InputError("No request of this scenario can be on time, so there is nothing to learn.")
    seen = np.concatenate([rng.choice(pairs[pairs[:, F.POSSIBLE] > 0], _PAIRS_PER_ROLLOUT) for pairs in met])
    # Some features are swapped between pairs, so that the network also holds in cells unlike any played.
    seen = np.where(rng.random(seen.shape) < _SWAPPED_SHARE, rng.permuted(seen, axis=0), seen)
    pairs, targets = torch.as_tensor(seen), torch.as_tensor(teacher_scores(seen) / SHARPNESS)
    optimizer = torch.optim.Adam(actor.parameters(), fused=True)
    steps = _IMITATION_STEPS_PER_ROLLOUT * len(trajectories)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 5e-3 * (1 - step / steps)
        rows = torch.randint(len(pairs), (_IMITATION_BATCH,))
        loss = nn.functional.smooth_l1_loss(actor.network(pairs[rows]), targets[rows], beta=0.02)
        optimizer.zero_grad()
        torch.autograd.backward(loss)
        optimizer.step()


def _rollout(groups: Sequence[Sequence[Trajectory]]) -> Rollout:
    """The baseline of a trajectory is the mean of the others on its workload, which cancels their luck."""
    states: list[Float32s] = []
    rewards: list[Float32s] = []
    for group in groups:
        all_states, all_earned = sum(one.states for one in group), sum(one.earned for one in group)
        others, per_step = max(len(group) - 1, 1), max(len(group[0].records) / STEPS, 1)
        for one in group:
            usual = (all_states - one.states) / others
            states.append(np.hstack([4 * (one.states - usual), usual], dtype=np.float32))
            advantage = one.earned - (all_earned - one.earned) / others
            rewards.append((np.diff(advantage) / per_step).astype(np.float32))
    trajectories = [one for group in groups for one in group]
    nodes = max((len(one.decisions[0].pairs) for one in trajectories if one.decisions), default=1)
    rows = sum(len(one.decisions) for one in trajectories)
    observations = np.zeros((rows, nodes, FEATURES), np.float32)
    masks = np.zeros((rows, len(Unplaced) + nodes), np.bool_)
    actions, steps = np.zeros((2, rows), np.intp)
    decisions = ((n, decision) for n, one in enumerate(trajectories) for decision in one.decisions)
    for row, (n, (pairs, _, mask, column, step)) in enumerate(decisions):
        observations[row, : len(pairs)], masks[row, : len(mask)] = pairs, mask
        actions[row], steps[row] = column, n * STEPS + step
    return Rollout(states, rewards, observations, masks, actions, steps)
