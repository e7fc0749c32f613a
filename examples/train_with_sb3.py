"""Train sb3-contrib's MaskablePPO on a reward of your own, and then use it as a scheduler.

pip install sb3-contrib
python examples/train_with_sb3.py [STEPS]
"""

import sys

import gymnasium
from sb3_contrib import MaskablePPO

import tpmppo


class OnTimeLessLate(gymnasium.Wrapper):
    def step(self, action):
        state, _, terminated, truncated, info = self.env.step(action)
        reward = sum({"good": 1, "late": -1}.get(record.outcome, 0) for record in info["records"])
        return state, reward, terminated, truncated, info


class Trained:
    def decide(self, snapshot):
        state, mask = env.view.state(snapshot), env.view.mask(snapshot)
        action, _ = model.predict(state, action_masks=mask, deterministic=True)
        return env.view.choices(snapshot, action)


# On a narrow uplink, the choice of a node matters.
scenario = tpmppo.load_scenario("paper", {"cell.users": 4, "radio.uplink_band_hz": 2e3})
env = tpmppo.make_env(scenario)
model = MaskablePPO("MlpPolicy", OnTimeLessLate(env), learning_rate=3e-3, n_steps=512, gamma=0.5, seed=0)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 15_000)

for name, scheduler in ("random", tpmppo.load_scheduler("random", scenario)), ("trained", Trained()):
    episodes = [tpmppo.Tally(tpmppo.run_episode(scenario, scheduler, seed)) for seed in range(20)]
    totals = tpmppo.Tally.pooled(episodes).totals()
    print(f"{name}: goodput {totals['goodput']:.0f}, ratio {totals['goodput_ratio']:.3f}")
