"""One episode of a workload, for training: its reward, or the features that the policy met in it."""

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from tpmppo.model.outcome import Outcome
from tpmppo.model.scheduler import Scheduler
from tpmppo.model.tally import Tally
from tpmppo.simulator.users import ActiveRequest
from ...network import Float32s, Mlp
from ...training.config import TrainingConfig
from ..features import FEATURES, F
from ..plan import Planner
from .workloads import SyntheticWorkload, draw_workload, users_workload

# Penalties, where an on-time request earns 1. A rejection's grows with its wait, up to this at the time
# limit.
_PREEMPTION_COST, _SLOW_REJECTION_COST = 1.0, 0.2
_PAIRS_SAMPLED = 500

Subject = TypeVar("Subject")
Outcomes = TypeVar("Outcomes")


def on_workload(
    task: Callable[[TrainingConfig, SyntheticWorkload, Subject], Outcomes],
    config: TrainingConfig,
    seed: int,
    subject: Subject,
) -> tuple[Outcomes, float]:
    """Runs a task on this seed's workload, in a worker, and also returns the CPU time that it took."""
    started_s, scenario = time.process_time(), config.scenarios[seed // 2 % len(config.scenarios)]
    workload = (draw_workload if config.varied else users_workload)(scenario, seed)
    return task(config, workload, subject), time.process_time() - started_s


def roll_out(
    config: TrainingConfig, workload: SyntheticWorkload, scheduler: Scheduler
) -> tuple[float, Tally]:
    """The mean reward of the workload's requests, and their outcomes."""
    episode, requests = workload.episode(), dict[ActiveRequest, None]()
    while not episode.done:
        requests |= dict.fromkeys(episode.waiting)
        episode.step(scheduler.decide(episode.snapshot))
    mean_output = sum(active.output_tokens for active in requests) / len(requests)
    rewards = [
        _reward(active, config.weight(active.output_tokens / mean_output), config) for active in requests
    ]
    return sum(rewards) / len(rewards), Tally(episode.records)


def _reward(active: ActiveRequest, weight: float, config: TrainingConfig) -> float:
    if active.outcome is Outcome.REJECTED:
        return (
            -_SLOW_REJECTION_COST * (active.ended_s - active.arrival_s) / active.request.spec.longest_wait_s
        )
    # Being on time also saves the failure cost, which is 1 by default.
    stake = (1 + config.failure_cost) / 2
    return stake * weight * (active.outcome is Outcome.GOOD) - _PREEMPTION_COST * active.preempted


def sample_pairs(config: TrainingConfig, workload: SyntheticWorkload, network: Mlp) -> Float32s:
    """The features of some (request, node) pairs that the policy could have chosen."""
    seen = [np.empty((0, FEATURES), np.float32)]

    def score(pairs: Float32s) -> Float32s:
        seen.append(pairs[pairs[..., F.PEAK] <= 1])
        return network(pairs)

    workload.episode().run(Planner(score))
    pairs = np.concatenate(seen)
    return pairs[:: max(len(pairs) // _PAIRS_SAMPLED, 1)]
