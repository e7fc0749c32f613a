"""`deadline` under continuous batching: our best rule that learns nothing."""

import numpy as np
from numpy.typing import NDArray

from ..network import Float32s, Mlp
from .features import FEATURES, F
from .plan import Planner

# A node suits a request if its chance of being on time there, less its harm to others, is above a threshold.
_LEAST_GAIN = 0.3  # In requests on time.
_RULE = {
    F.CHANCE + 1: 1.0,
    F.HARM + 1: -1.0,
    F.CROWDED: -0.15,  # The threshold is higher if another request could use the place,
    F.OVERLOAD: -0.1,  # higher still under lasting overload,
    F.PRICE: -0.12,  # and then highest for a large request.
    F.LAST_CHANCE: 0.2,
    F.LAST_GAIN: 0.4,  # A forecast counts as hopeful for a request that would else be lost,
    F.FRAGILITY: -0.45,  # and as wary where more requests are sure to come.
    F.LMETRIC: -0.15,  # Among the nodes that suit, this favours the least loaded, and a cached prefix.
}


def rule_weights() -> Float32s:
    """A weight for each feature, and last the bias."""
    weights = np.zeros(FEATURES + 1, np.float32)
    weights[list(_RULE)], weights[-1] = list(_RULE.values()), -_LEAST_GAIN
    return weights


def as_layer(weights: NDArray[np.floating]) -> dict[str, Float32s]:
    """The same as the tensors of a network with one layer."""
    return {
        "actor.0.weight": np.array([weights[:-1]], np.float32),
        "actor.0.bias": np.array(weights[-1:], np.float32),
    }


class ContinuousDeadline(Planner):
    def __init__(self) -> None:
        super().__init__(Mlp(as_layer(rule_weights()), "actor", FEATURES, 1))
