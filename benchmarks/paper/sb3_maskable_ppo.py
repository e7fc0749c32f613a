"""Our learners beside sb3-contrib's MaskablePPO, on our environment, in one run of about eight minutes.

python -m benchmarks.paper.sb3_maskable_ppo

MaskablePPO gets the settings that were tuned for tp-mppo-flat. Every policy is scored on the paper's
reward, by its likeliest action, on the same unseen episodes. CPU time leaves the scoring out.
"""

import sys
import time
from statistics import fmean

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.callbacks import BaseCallback

from policy import load_scheduler
from policy.network import best_choice
from policy.static.paper_baselines.flat.scheduler import FlatPolicy
from policy.static.paper_baselines.flat.train import SETTINGS
from policy.static.tp_mppo.scheduler import StaticTpMppo
from policy.training.config import TrainingConfig
from policy.training.train import train
from tpmppo import Tally, load_scenario, make_env, run_episode
from tpmppo.simulator.episode import episode_seeds

SEEDS, SMALL_SEEDS = range(3), range(10)
SCORED_EPISODES = 40
SMALL_EPISODES = 60
PAPER_EPISODES = 600
CHECKPOINTS = 10


def reward_of(scheduler, scenario):
    episodes = (run_episode(scenario, scheduler, seed) for seed in episode_seeds(0, SCORED_EPISODES))
    return Tally.pooled(map(Tally, episodes)).totals()["reward"]


class Likeliest:
    """What `model.predict(deterministic=True)` chooses, without its cost of building distributions."""

    def __init__(self, model, view):
        self.policy, self.view = model.policy, view

    @torch.no_grad()
    def decide(self, snapshot):
        hidden = self.policy.mlp_extractor.forward_actor(torch.as_tensor(self.view.state(snapshot)))
        scores = self.policy.action_net(hidden).numpy().reshape(self.view.users, -1)
        return self.view.choices(snapshot, best_choice(scores, self.view.mask(snapshot)))


class Checkpoints(BaseCallback):
    """Keeps (CPU seconds of training, reward) at even intervals, and at its end."""

    def __init__(self, env, every_steps):
        super().__init__()
        self.env, self.every_steps, self.points = env, every_steps, []

    def _on_training_start(self):
        self.started_s = time.process_time()

    def _on_step(self):
        return True

    def _on_rollout_start(self):
        if self.num_timesteps >= self.every_steps * (len(self.points) + 1):
            self._score()

    def _on_training_end(self):
        self._score()

    def _score(self):
        paused_s = time.process_time()
        reward = reward_of(Likeliest(self.model, self.env.view), self.env.scenario)
        self.points.append((paused_s - self.started_s, reward))
        self.started_s += time.process_time() - paused_s


def maskable_ppo(scenario, steps, episodes, seed, checkpoints):
    env, ours = make_env(scenario), SETTINGS["tp-mppo-flat"]
    batch_size = -(-steps * ours.episodes_per_update // (episodes * ours.minibatches))
    model = MaskablePPO(
        "MlpPolicy",
        env,
        learning_rate=lambda remaining: ours.learning_rate * max(remaining, 0),
        n_steps=batch_size * ours.minibatches,
        batch_size=batch_size,
        n_epochs=ours.epochs,
        gamma=ours.gamma,
        gae_lambda=ours.gae_lambda,
        clip_range=ours.clip,
        ent_coef=ours.entropy_weight / 2,  # the mean of ours, which falls to 0
        seed=seed,
        device="cpu",
    )
    model.learn(steps, callback=(scores := Checkpoints(env, steps / checkpoints)))
    return scores.points


def small_cell():
    """Four users and two nodes, one of them with memory for a single small request."""
    cell = load_scenario("paper").resized(users=4, nodes=2)
    small_gpu = cell.gpu.model_copy(update={"kv_tokens": 640})
    return cell.model_copy(update={"node_mix": (cell, cell.model_copy(update={"gpu": small_gpu}))})


def check_our_ppo():
    cell = small_cell()
    ours, theirs = [], []
    for seed in SMALL_SEEDS:
        policy, curve = train(TrainingConfig((cell,), "tp-mppo-flat", SMALL_EPISODES, seed))
        ours.append(reward_of(FlatPolicy(policy), cell))
        theirs.append(maskable_ppo(cell, curve[-1].steps, SMALL_EPISODES, seed, checkpoints=1)[-1][1])
    random = reward_of(load_scheduler("random", cell), cell)
    print(f"Small cell, after the steps of {SMALL_EPISODES} episodes:\n  random        {random:.3f}")
    for name, rewards in (("MaskablePPO", theirs), ("tp-mppo-flat", ours)):
        print(f"  {name:13} {fmean(rewards):.3f}  ({', '.join(f'{r:.3f}' for r in rewards)})", flush=True)
    return fmean(theirs) > random + 0.05 and fmean(ours) > fmean(theirs) - 0.01


def race_on_paper():
    cell = load_scenario("paper")
    points = maskable_ppo(cell, PAPER_EPISODES * cell.episode_slots, PAPER_EPISODES, 0, CHECKPOINTS)
    (best_s, best), their_s = max(points, key=lambda point: point[1]), points[-1][0]
    print(f"paper: random {reward_of(load_scheduler('random', cell), cell):.3f}")
    print(f"  MaskablePPO: {PAPER_EPISODES} episodes, {their_s:.0f} CPU s; best {best:.3f} at {best_s:.0f} s")
    shares = []
    for seed in SEEDS:
        for episodes in (16, 24, 32, 48, 64, 96, 128, 192):
            policy, curve = train(TrainingConfig((cell,), "tp-mppo", episodes, seed, objective="paper"))
            if (reward := reward_of(StaticTpMppo(policy), cell)) > best:
                break
        our_s = curve[-1].cpu_s
        shares.append(our_s / their_s if reward > best else 1.0)
        print(f"  tp-mppo: {reward:.3f} in {episodes} episodes, {our_s:.1f} CPU s, 1/{their_s / our_s:.0f}")
    return max(shares) <= 1 / 20


if __name__ == "__main__":
    torch.set_num_threads(1)
    targets = {"learns as well as MaskablePPO": check_our_ppo(), "a twentieth of the time": race_on_paper()}
    missed = [target for target, met in targets.items() if not met]
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)
