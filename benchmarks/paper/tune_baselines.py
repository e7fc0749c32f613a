"""Tunes the paper's four learners alike: six settings each, the same episodes, scored on validation seeds.

python -m benchmarks.paper.tune_baselines [ALGORITHM ...]
"""

import sys
import tempfile
from pathlib import Path

from policy import load_scheduler
from policy.policy_file import write_policy
from policy.training.config import VALIDATION_SEEDS, TrainingConfig
from policy.training.train import train
from tpmppo import Tally, load_scenario, run_episode

EPISODES = 200
VALIDATION_EPISODES = 40
PPO_GRID = [
    {"learning_rate": rate, "gamma": gamma, "gae_lambda": gae_lambda, "episodes_per_update": 4}
    for rate, gamma, gae_lambda in [
        (3e-3, 0.9, 1.0),
        (3e-3, 0.9, 0.8),
        (3e-3, 0.9, 0.3),
        (3e-3, 0.5, 0.3),
        (1e-3, 0.9, 0.3),
        (1e-2, 0.9, 0.3),
    ]
]
GRIDS = {
    "tp-mppo-flat": PPO_GRID,
    "mppo": PPO_GRID,
    "tp-ppo": PPO_GRID,
    "rewardless": [{"learning_rate": r, "preference": p} for r in (3e-3, 1e-2) for p in (0.25, 1.0, 4.0)],
}


def main() -> None:
    scenario = load_scenario("paper")
    for algorithm in sys.argv[1:] or GRIDS:
        for tuning in GRIDS[algorithm]:
            policy, curve = train(TrainingConfig((scenario,), algorithm, EPISODES, tuning=tuning))
            with tempfile.TemporaryDirectory() as folder:
                write_policy(path := Path(folder, "policy.safetensors"), policy)
                scheduler = load_scheduler(str(path), scenario)
            seeds = VALIDATION_SEEDS[:VALIDATION_EPISODES]
            totals = Tally.pooled(Tally(run_episode(scenario, scheduler, seed)) for seed in seeds).totals()
            print(
                f"{algorithm:12} reward {totals['reward']:.3f}  goodput {totals['goodput']:.0f}  "
                f"ratio {totals['goodput_ratio']:.3f}  {curve[-1].cpu_s:.0f} CPU s  {tuning}",
                flush=True,
            )


if __name__ == "__main__":
    main()
