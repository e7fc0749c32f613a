"""Train sb3-contrib's MaskablePPO on the cell, then score it: python examples/train_with_sb3.py [STEPS]"""

import sys

from sb3_contrib import MaskablePPO

import tpmppo

scenario = tpmppo.load_scenario("paper").resized(users=6, nodes=2)
env = tpmppo.make_env(scenario)
model = MaskablePPO("MlpPolicy", env, learning_rate=3e-3, n_steps=512, gamma=0.9, seed=0)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)


class Trained:
    def decide(self, snapshot):
        state, mask = env.view.state(snapshot), env.view.mask(snapshot)
        action, _ = model.predict(state, action_masks=mask, deterministic=True)
        return env.view.choices(snapshot, action)


episodes = [tpmppo.Tally(tpmppo.run_episode(scenario, Trained(), seed)) for seed in range(5)]
totals = tpmppo.Tally.pooled(episodes).totals()
print(f"goodput {totals['goodput']:.0f}, ratio {totals['goodput_ratio']:.3f}")
