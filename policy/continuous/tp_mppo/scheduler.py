"""`tp-mppo` under continuous batching: the planner, with a learned score."""

from dataclasses import replace

import numpy as np

from ...network import Mlp, check_features
from ...policy_file import PolicyFile
from ..features import FEATURE_VERSION, FEATURES, F
from ..plan import Planner

# The number of columns in each older version of the features.
_OLD_WIDTHS = {1: 30, 2: 36}
# The column of today that stands for each of theirs. Their other columns had no weight, or are gone.
_OLD_COLUMNS = {n: F.CHANCE + n for n in range(6)} | {
    **{12: F.NODE_RISK, 15: F.NODE_RISK, 17: F.WAITED, 19: F.HURRY},
    **{30: F.PEAK, 31: F.LMETRIC, 33: F.PRICE, 34: F.PRICE, 35: F.CROWDED},
}
# These columns were 1 wherever a request could be placed, or nearly so.
_OLD_CONSTANTS = [6, 7, 8, 9, 10]


class ContinuousTpMppo(Planner):
    def __init__(self, policy: PolicyFile) -> None:
        check_features(policy := _migrated(policy), FEATURE_VERSION)
        super().__init__(Mlp(policy.tensors, "actor", FEATURES, 1))


def _migrated(policy: PolicyFile) -> PolicyFile:
    """Upgrade a network for older features. Its second output, for giving a request up, is dropped."""
    tensors, width = dict(policy.tensors), _OLD_WIDTHS.get(policy.feature_version)
    first, bias = tensors.get("actor.0.weight"), tensors.get("actor.0.bias")
    if first is None or bias is None or first.shape != (len(bias), width):
        return policy
    columns = np.zeros((len(first.T), FEATURES), np.float32)
    for old, new in _OLD_COLUMNS.items():
        columns[old : old + 1, new] = 1
    tensors["actor.0.weight"] = first @ columns
    tensors["actor.0.bias"] = bias + first[:, _OLD_CONSTANTS].sum(axis=1)
    last = max(n for n in range(len(tensors)) if f"actor.{n}.weight" in tensors)
    tensors |= {name: tensor[:1] for name, tensor in tensors.items() if name.startswith(f"actor.{last}.")}
    return replace(policy, feature_version=FEATURE_VERSION, tensors=tensors)
