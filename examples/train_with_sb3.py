"""Train sb3-contrib's MaskablePPO on a busy cell, and score it: python examples/train_with_sb3.py [STEPS]"""

import sys

from sb3_contrib import MaskablePPO

import policy
import tpmppo

# One node and tight deadlines, so that it matters which requests are admitted.
changes = {"requests.slo_s": [2, 3, 5], "requests.max_output_tokens": [128, 1024]}
scenario = tpmppo.load_scenario("paper", changes).resized(users=6, nodes=1)
env = tpmppo.make_env(scenario)
model = MaskablePPO("MlpPolicy", env, learning_rate=3e-3, n_steps=512, batch_size=256, gamma=0.8, seed=0)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 16_000)


class Trained:
    def decide(self, snapshot):
        state, mask = env.view.state(snapshot), env.view.mask(snapshot)
        action, _ = model.predict(state, action_masks=mask, deterministic=True)
        return env.view.choices(snapshot, action)


for name, scheduler in ("random", policy.load_scheduler("random", scenario)), ("trained", Trained()):
    episodes = [tpmppo.Tally(tpmppo.run_episode(scenario, scheduler, seed)) for seed in range(10)]
    totals = tpmppo.Tally.pooled(episodes).totals()
    print(f"{name}: goodput {totals['goodput']:.0f}, ratio {totals['goodput_ratio']:.3f}")
