"""Trains `tp-mppo` for continuous batching by evolution strategies, starting from `deadline`.

A decision here shifts the fate of dozens of other requests, so the policy gradient of single decisions is
mostly noise. Comparing two nearby policies on the same arrivals cancels that noise.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from statistics import fmean

import numpy as np

from tpmppo.errors import InputError
from tpmppo.model.forecast import Floats
from tpmppo.model.scheduler import Scheduler
from ...network import Float32s, Mlp
from ...policy_file import PolicyFile
from ...training.config import VALIDATION_SEEDS, TrainingConfig
from ...training.curve import Curve
from ...training.workers import worker_pool
from ..rules import ContinuousDeadline
from .features import FEATURE_VERSION, FEATURES, F
from .rollout import Outcomes, Subject, on_workload, roll_out, sample_pairs
from .scheduler import GIVE_UP, PLACE, ContinuousTpMppo
from .workloads import SyntheticWorkload

_BIAS = FEATURES  # the last column of the weights
# GIVE_UP scores are kept small, so that they decide between hold and reject but seldom outweigh a placement.
_GIVE_UP_SCALE = 0.02
# Enough to break ties between nodes as `deadline` does.
_LMETRIC_WEIGHT = 0.15
# Only these weights are learned. For the others, a few thousand episodes give mostly noise, and a noisy
# weight on a cell-wide feature would bias every decision for some kinds of traffic.
_LEARNED: dict[int, list[int]] = {
    PLACE: [
        *(F.CHANCE + 2, F.HARM + 1, F.HARM + 2, F.ALONE, F.WAITED),
        *(F.NODE_RISK, F.CELL_RISK, F.PEAK, F.LMETRIC),
        *(F.WORK_PRICE, F.MEMORY_PRICE, F.RANK_PRICE),
    ],
    GIVE_UP: [F.ALONE, F.RANK_PRICE],
}
# A feature that hardly varies in the sample is explored as if it varied this much.
_LEAST_SPREAD = 0.15
_EPISODES_PER_VALIDATION = 50


@dataclass(frozen=True)
class EvolutionSettings:
    episodes_per_update: int = 24  # antithetic pairs: each workload runs with the noise added and subtracted
    place_noise: float = 0.2  # the typical change in a placement's score, in requests on time
    give_up_noise: float = 0.4  # the same for giving up, in the units of the feature `QUEUE`
    learning_rate: float = 0.6  # in units of the noise, falling linearly to 0 over the training
    clip: float = 1.5  # a pair's reward difference is clipped at this many times the mean difference
    validation_workloads: int = 32  # on which the learning curve compares the policy with `deadline`
    validations: int = 4


def train(config: TrainingConfig, curve: Curve) -> PolicyFile:
    if config.objective != "goodput" or not config.masked:
        raise InputError("Continuous batching trains only with the mask, and for --objective goodput.")
    settings = replace(EvolutionSettings(), **config.tuning)
    rng, weights = np.random.default_rng(config.seed), _deadline_as_weights()
    validation = VALIDATION_SEEDS[
        : min(settings.validation_workloads, config.episodes // _EPISODES_PER_VALIDATION)
    ]

    def policy_file(weights: Floats) -> PolicyFile:
        layer = {"actor.0.weight": weights[:, :_BIAS], "actor.0.bias": weights[:, _BIAS]}
        tensors = {name: np.ascontiguousarray(tensor, np.float32) for name, tensor in layer.items()}
        return config.policy_file(FEATURE_VERSION, tensors, **asdict(settings))

    with worker_pool() as pool:

        def run(
            task: Callable[[TrainingConfig, SyntheticWorkload, Subject], Outcomes],
            seeds: Sequence[int],
            subjects: list[Subject],
        ) -> list[Outcomes]:
            results = list(pool.map(partial(on_workload, task, config), seeds, subjects))
            curve.workers_cpu_s += sum(cpu_s for _, cpu_s in results)
            return [result for result, _ in results]

        def validation_ratio(scheduler: Scheduler) -> float:
            results = run(roll_out, validation, [scheduler] * len(validation))
            return fmean(tally.totals()["goodput_ratio"] for _, tally in results)

        rule_ratio = validation_ratio(ContinuousDeadline()) if validation else 0.0
        _, seeds = next(config.updates(settings.episodes_per_update))
        start = Mlp(policy_file(weights).tensors, "actor", FEATURES, 2)
        pairs = np.concatenate(run(sample_pairs, seeds, [start] * len(seeds)))
        bases = (
            settings.place_noise * _noise_basis(pairs, _LEARNED[PLACE]),
            settings.give_up_noise * _GIVE_UP_SCALE * _noise_basis(pairs, _LEARNED[GIVE_UP]),
        )

        validated = -1
        for progress, seeds in config.updates(settings.episodes_per_update):
            noises = [np.array([rng.standard_normal(len(b)) @ b for b in bases]) for _ in seeds[::2]]
            policies = [
                ContinuousTpMppo(policy_file(weights + sign * noise)) for noise in noises for sign in (1, -1)
            ]
            rewards, tallies = zip(
                *run(roll_out, [seed for seed in seeds[::2] for _ in range(2)], policies), strict=True
            )

            differences = np.subtract(rewards[::2], rewards[1::2])
            typical = float(np.abs(differences).mean()) + 1e-9
            votes = np.clip(differences / typical, -settings.clip, settings.clip)
            weights = weights + settings.learning_rate * (1 - progress) * np.tensordot(
                votes, noises, 1
            ) / len(noises)

            gain, part = None, int(settings.validations * (progress + len(seeds) / config.episodes) + 1e-9)
            if validation and part > validated:
                gain, validated = validation_ratio(ContinuousTpMppo(policy_file(weights))) - rule_ratio, part
            curve.add(
                tallies[: len(seeds)],
                sum(tally.outcomes.total() for tally in tallies),
                gain_over_deadline=gain,
            )
    return policy_file(weights)


def _deadline_as_weights() -> Floats:
    """The rule, as nearly as a weighted sum of the features can state it."""
    rule, weights = ContinuousDeadline(), np.zeros((2, FEATURES + 1))
    gain = {F.CHANCE + 1: 1.0, F.HARM + 1: -1.0, F.LMETRIC: -_LMETRIC_WEIGHT, _BIAS: -rule.least_gain}
    weights[PLACE, list(gain)] = list(gain.values())
    weights[GIVE_UP, [F.QUEUE, _BIAS]] = _GIVE_UP_SCALE, -_GIVE_UP_SCALE * math.log(rule.queue_share) / 2
    return weights


def _noise_basis(pairs: Float32s, learned: list[int]) -> Floats:
    """A matrix that turns standard normal noise into a perturbation of the learned weights.

    It standardizes the features, so that each moves a score equally, and all together move it by about 1.
    """
    if not len(pairs):
        raise InputError("No request of this scenario can be on time, so there is nothing to learn.")
    spreads = np.maximum(pairs.std(axis=0, dtype=np.float64), _LEAST_SPREAD)
    basis = np.diag(np.append(1 / spreads, 1.0))
    basis[:_BIAS, _BIAS] = -pairs.mean(axis=0, dtype=np.float64) / spreads
    return basis[[*learned, _BIAS]] / math.sqrt(len(learned) + 1)
