"""The rule that `tp-mppo`'s network imitates before PPO starts. It never decides for a user.

A placement is worth the request's chance of being on time, less the harm to the node's members, less a
price for the compute and the memory that later arrivals could have used. The weights were found by
random search on synthetic workloads.
"""

from collections.abc import Mapping

import numpy as np

from policy.continuous.tp_mppo.features import F
from policy.network import Float32s

# Scores are logits: this many to one request's worth.
SHARPNESS = 20.0

# A constant, and a weight for some features.
_Linear = tuple[float, Mapping[int, float]]
_GAIN: _Linear = (
    -0.03,
    {
        F.CHANCE: 0.66,
        F.CHANCE + 1: 0.45,
        F.CHANCE + 2: 0.17,
        F.HARM: -0.46,
        F.HARM + 1: -0.53,
        F.HARM + 2: -0.32,
        F.CHANCE_ALONE + 1: -0.07,
        F.NODE_MEMORY: -0.24,
        F.NODE_RISK: 0.57,
        F.NODE_WORK: -0.06,
        F.CELL_RISK: -0.29,
        F.FINISH: -0.06,
        F.ALONE: 0.19,
    },
)
_LOG_COMPUTE_PRICE: _Linear = (
    -3.55,
    {
        F.NODE_RISK: 3.65,
        F.NODE_WORK: 1.11,
        F.CELL_RISK: -0.86,
        F.CHEAPER: 1.86,
        F.WAITED: 1.59,
        F.FINISH: -0.03,
        F.ALONE: -1.24,
        F.WORK: 1.04,
        F.WORK_LOAD: 1.99,
        F.AHEAD: 0.21,
        F.WAITING: -0.44,
    },
)
_LOG_MEMORY_PRICE: _Linear = (
    -3.23,
    {
        F.NODE_MEMORY: 1.42,
        F.CELL_MEMORY: -0.21,
        F.CHEAPER: 0.08,
        F.FINISH: -0.71,
        F.ALONE: 0.09,
        F.OWN_MEMORY: -0.16,
        F.MEMORY_TIME: 2.14,
        F.MEMORY_LOAD: 1.29,
        F.WAITING: -0.16,
        F.NODES: -0.32,
    },
)
_LEAST_CHANCE, _MOST_AHEAD = 0.10, 0.59


def _linear(x: Float32s, constant: float, weights: Mapping[int, float]) -> Float32s:
    return x[..., list(weights)] @ np.array(list(weights.values()), np.float32) + np.float32(constant)


def teacher_scores(x: Float32s) -> Float32s:
    prices = np.exp(_linear(x, *_LOG_COMPUTE_PRICE)) + np.exp(_linear(x, *_LOG_MEMORY_PRICE))
    worth = _linear(x, *_GAIN) - prices
    give_up = np.maximum(_LEAST_CHANCE - x[..., F.CHANCE_ALONE], x[..., F.AHEAD] - np.log(_MOST_AHEAD) / 2)
    # Far below zero only the sign matters, so the network need not learn how far.
    scores = np.stack([np.maximum(worth, np.tanh(2 * worth) / 2), give_up.clip(-0.4, 0.08)], axis=-1)
    return np.array(SHARPNESS * scores, np.float32)
