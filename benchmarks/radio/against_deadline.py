"""`tp-mppo` against `deadline` with a tuned radio margin, on `edge-vision` and on it with measured logs.

python -m benchmarks.radio.against_deadline [FOLDER_OF_LOGS]

For each cell the margin is tuned on validation episodes, for the usual objective, good − the others. The
margin with the most goodput is scored too. All are then scored on the same unseen episodes, in pairs.
"""

import gc
import sys
from dataclasses import replace
from statistics import fmean

from harness.static_cells import objectives, run_episodes
from policy import load_scheduler
from policy.policy_file import SHIPPED_FOLDER, read_policy
from policy.static.rules import StaticDeadline
from policy.static.tp_mppo.features import FEATURE_VERSION
from policy.static.tp_mppo.scheduler import StaticTpMppo
from policy.training.config import VALIDATION_SEEDS
from testbed.experiments.intervals import Estimate
from tpmppo import Outcome, load_scenario
from tpmppo.simulator.episode import episode_seeds

MARGINS = 0, 0.5, 1, 1.5, 2, 3  # in standard errors of an estimate
TUNING_EPISODES, SCORED_EPISODES = 40, 100


def estimates(tallies):
    good = [tally.outcomes[Outcome.GOOD] for tally in tallies]
    return Estimate.mean(good), Estimate.ratio(good, [tally.outcomes.total() for tally in tallies])


def tuned_margins(scenario):
    """The best margin for the objective, and the best for goodput."""
    scores = {}
    for margin in MARGINS:
        tallies = run_episodes(scenario, StaticDeadline(margin), VALIDATION_SEEDS[:TUNING_EPISODES])
        goodput, ratio = estimates(tallies)
        scores[margin] = fmean(objectives(tallies)), goodput.value
        print(
            f"  margin {margin:<4} {goodput.value:.1f} / {ratio.value:.3f}, objective {scores[margin][0]:.1f}"
        )
    return [max(scores, key=lambda margin: scores[margin][measure]) for measure in (0, 1)]


def compare(title, scenario):
    print(title, flush=True)
    baselines = {f"deadline, margin {m}": StaticDeadline(m) for m in (*tuned_margins(scenario), 0)}
    shipped = read_policy(SHIPPED_FOLDER / "static" / "tp-mppo.safetensors")
    schedulers = baselines | {
        "tp-mppo, uncorrected": StaticTpMppo(replace(shipped, feature_version=FEATURE_VERSION)),
        "tp-mppo": load_scheduler("tp-mppo", scenario),
    }
    seeds = episode_seeds(0, SCORED_EPISODES)
    results = {name: estimates(run_episodes(scenario, own, seeds)) for name, own in schedulers.items()}
    best_goodput, best_ratio = results["tp-mppo"]
    for name, (goodput, ratio) in results.items():
        gains = f"{best_goodput.gain_over(goodput):+.1%} and {best_ratio - ratio:+.3f}"
        print(f"  {name:22} {goodput:.1f} / {ratio:.3f}; tp-mppo gains {gains}", flush=True)


if __name__ == "__main__":
    gc.set_threshold(500_000)
    compare("edge-vision", load_scenario("edge-vision"))
    if logs := sys.argv[1:]:
        compare("with measured logs", load_scenario("edge-vision", {"radio.snr_logs": logs}))
