"""Plays a training episode under continuous batching, and keeps what PPO needs of it."""

import math
from copy import deepcopy
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import NamedTuple

import numpy as np

from policy.continuous.tp_mppo.features import ContinuousFeatures, F
from policy.continuous.tp_mppo.scheduler import Mask, Scorer, place
from policy.continuous.tp_mppo.workloads import Workload
from policy.network import Float32s, sampled_choice
from policy.training.config import TrainingConfig
from tpmppo.model.forecast import forecasts
from tpmppo.model.outcome import Record, goodput_objective
from tpmppo.model.snapshot import Snapshot
from tpmppo.simulator.episode import Episode
from tpmppo.simulator.replay import as_episode
from tpmppo.simulator.users import place_users

# The critic values this many steps of an episode, each an equal stretch of time.
STEPS = 48
STATE_SIZE = 8


class Transition(NamedTuple):
    pairs: Float32s
    scores: Float32s
    mask: Mask
    column: int
    step: int


@dataclass
class Trajectory:
    """`earned[t]` is the objective at the start of step t, counting what is likely of running requests."""

    records: list[Record]
    states: Float32s = field(default_factory=lambda: np.zeros((STEPS + 1, STATE_SIZE), np.float32))
    earned: Float32s = field(default_factory=lambda: np.zeros(STEPS + 1, np.float32))
    decisions: list[Transition] = field(default_factory=list)


def roll_out(
    config: TrainingConfig, workload: Workload, seed: int, scorer: Scorer, rng: np.random.Generator
) -> Trajectory:
    """A workload with no arrivals stands for its scenario's own users, placed by `seed`."""
    scenario = workload.scenario
    if workload.arrivals:
        scenario, users = as_episode(scenario, workload.arrivals)
        mean_tokens = fmean(d.input_tokens + d.max_output_tokens for _, d in workload.arrivals)
    else:
        users = place_users(scenario, seed)
        mean_tokens = sum(scenario.requests.mean_lengths)
    episode = Episode(scenario, users)
    episode.snapshots.lengths = episode.snapshot.lengths = deepcopy(workload.lengths)
    result, step, counted, earned = Trajectory(episode.records), 0, 0, 0.0
    step_s = scenario.episode_slots * scenario.slot_s / STEPS

    def choose(pairs: Float32s, scores: Float32s, mask: Mask) -> int:
        column = int(sampled_choice(scores, mask, rng))
        result.decisions.append(Transition(pairs.copy(), scores, mask, column, step))
        return column

    while not episode.done:
        snapshot = episode.snapshot
        features = ContinuousFeatures(forecasts(_misjudged(snapshot, workload.profile_error)))
        if (reached := min(int(episode.now_s / step_s), STEPS - 1)) > step:
            earned += config.reward(episode.records[counted:], mean_tokens)
            counted, running = len(episode.records), sum(len(node.running) for node in snapshot.nodes)
            likely = goodput_objective(
                features.expected_good, running + len(snapshot.requests), config.failure_cost
            )
            result.earned[step + 1 : reached + 1] = earned + likely
            result.states[step + 1 : reached + 1] = _state(features, running)
            step = reached
        episode.step(place(features, scorer, choose))
    result.earned[step + 1 :] = earned + config.reward(episode.records[counted:], mean_tokens)
    return result


def _misjudged(snapshot: Snapshot, factor: float) -> Snapshot:
    nodes = tuple(replace(node, latency=node.latency.scaled(factor)) for node in snapshot.nodes)
    return replace(snapshot, nodes=nodes)


def _state(features: ContinuousFeatures, running: int) -> list[float]:
    """What the critic sees: how much of the cell is spoken for, and for how long."""
    forecasts = features.forecasts
    waiting = len(features.order)
    pairs = features.of(features.order[:1], 0)[0]
    life_s = float(np.concatenate([forecasts[0].alone_s, *(f.finish_s for f in forecasts)]).mean()) + 1e-9
    token_s = sum(f.finish_s.mean(axis=1) @ f.reserved_tokens[f.admitted] for f in forecasts)
    return [
        *pairs[[F.CELL_MEMORY, F.CELL_RISK, F.WORK_LOAD]],
        sum(f.work_share for f in forecasts) / len(forecasts),
        float(token_s) / sum(f.node.memory.capacity_tokens for f in forecasts) / life_s,
        math.log1p(running),
        waiting / (running + waiting),
        1 - features.expected_good / (running + 1),
    ]
