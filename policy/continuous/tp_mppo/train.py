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
from ..features import FEATURE_VERSION, FEATURES
from ..rules import ContinuousDeadline, as_layer, rule_weights
from .rollout import Outcomes, Subject, on_workload, roll_out, sample_pairs
from .scheduler import ContinuousTpMppo
from .workloads import SyntheticWorkload

# A feature that hardly varies in the sample is explored as if it varied this much.
_LEAST_SPREAD = 0.15
_EPISODES_PER_VALIDATION = 50


@dataclass(frozen=True)
class EvolutionSettings:
    episodes_per_update: int = 24  # antithetic pairs: each workload runs with the noise added and subtracted
    place_noise: float = 0.2  # the typical change in a score, in requests on time
    learning_rate: float = 0.25  # in units of the noise, falling linearly to 0 over the training
    clip: float = 1.5  # a pair's reward difference is clipped at this many times the mean difference
    validation_workloads: int = 32  # on which the learning curve compares the policy with `deadline`
    validations: int = 4


def train(config: TrainingConfig, curve: Curve) -> PolicyFile:
    if config.objective != "goodput" or not config.masked:
        raise InputError("Continuous batching trains only with the mask, and for --objective goodput.")
    settings = replace(EvolutionSettings(), **config.tuning)
    rng, weights = np.random.default_rng(config.seed), rule_weights().astype(np.float64)
    validation = VALIDATION_SEEDS[
        : min(settings.validation_workloads, config.episodes // _EPISODES_PER_VALIDATION)
    ]

    def policy_file(weights: Floats) -> PolicyFile:
        return config.policy_file(FEATURE_VERSION, as_layer(weights), **asdict(settings))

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
        start = Mlp(as_layer(weights), "actor", FEATURES, 1)
        pairs = np.concatenate(run(sample_pairs, seeds, [start] * len(seeds)))
        basis = settings.place_noise * _noise_basis(pairs)

        validated = -1
        for progress, seeds in config.updates(settings.episodes_per_update):
            noises = [rng.standard_normal(len(basis)) @ basis for _ in seeds[::2]]
            policies = [
                ContinuousTpMppo(policy_file(weights + sign * noise)) for noise in noises for sign in (1, -1)
            ]
            rewards, tallies = zip(
                *run(roll_out, [seed for seed in seeds[::2] for _ in range(2)], policies), strict=True
            )

            differences = np.subtract(rewards[::2], rewards[1::2])
            typical = float(np.abs(differences).mean()) + 1e-9
            votes = np.clip(differences / typical, -settings.clip, settings.clip)
            weights = weights + settings.learning_rate * (1 - progress) * (votes @ noises) / len(noises)

            gain, part = None, int(settings.validations * (progress + len(seeds) / config.episodes) + 1e-9)
            if validation and part > validated:
                gain, validated = validation_ratio(ContinuousTpMppo(policy_file(weights))) - rule_ratio, part
            curve.add(
                tallies[: len(seeds)],
                sum(tally.outcomes.total() for tally in tallies),
                gain_over_deadline=gain,
            )
    return policy_file(weights)


def _noise_basis(pairs: Float32s) -> Floats:
    """A matrix that turns standard normal noise into a perturbation of the weights.

    It standardizes the features, so that each moves a score equally, and all together move it by about 1.
    """
    if not len(pairs):
        raise InputError("No request of this scenario can be on time, so there is nothing to learn.")
    spreads = np.maximum(pairs.std(axis=0, dtype=np.float64), _LEAST_SPREAD)
    basis = np.diag(np.append(1 / spreads, 1.0))
    basis[:-1, -1] = -pairs.mean(axis=0, dtype=np.float64) / spreads
    return basis / math.sqrt(len(basis))
