"""The world model: an ensemble that predicts how each request of a plan will end."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from policy.network import Float32s, Mlp
from tpmppo.model.outcome import Outcome
from tpmppo.model.snapshot import Snapshot

FEATURE_VERSION = 1
FEATURES = 6
MEMBERS = 4
OUTCOMES = Outcome.GOOD, Outcome.LATE, Outcome.OOM
# Token counts are centred on this, so that the features lie near zero.
_USUAL_TOKENS = 256

Plans = NDArray[np.intp]
"""A row per plan and a column per request: 0 to reject, or a node's number."""


class SlotFeatures:
    """What the model sees of a planned request. It is told nothing of latency or memory."""

    def __init__(self, snapshot: Snapshot) -> None:
        requests, slot_s = snapshot.requests, snapshot.slot_s
        self._nodes = len(snapshot.nodes)
        self._prompts = np.array([r.input_tokens / _USUAL_TOKENS for r in requests], dtype=np.float32)
        self._caps = np.array([r.max_output_tokens / _USUAL_TOKENS for r in requests], dtype=np.float32)
        self._time_left = np.log([max(r.remaining_s / slot_s, 0.01) / 4 for r in requests])
        transfers_s = [
            [0.0, *(r.input_tokens * up_s + r.max_output_tokens * down_s for up_s, down_s in r.links)]
            for r in requests
        ]
        self._transfers = np.minimum(np.array(transfers_s) / slot_s, 100)

    def __call__(self, plans: Plans) -> Float32s:
        """Per plan and request: its batch's size, longest prompt, cap and transfers; time left; node."""
        # The batch's members come first, since NumPy reduces fastest over the leading axis.
        together = plans.T[:, :, None] == plans
        transfers = self._transfers[np.arange(plans.shape[1]), plans]
        features = np.empty((*plans.shape, FEATURES), dtype=np.float32)
        features[..., 0] = np.log(together.sum(axis=0) / 2)
        features[..., 1] = np.log((together * self._prompts[:, None, None]).max(axis=0))
        features[..., 2] = np.log((together * self._caps[:, None, None]).max(axis=0))
        features[..., 3] = np.log1p((together * transfers.T[:, :, None]).sum(axis=0))
        features[..., 4] = self._time_left
        features[..., 5] = plans / self._nodes - 0.5
        return features


class WorldModel:
    """The members share their hidden layer, and each has an output layer of its own."""

    def __init__(self, tensors: Mapping[str, Float32s]) -> None:
        self._network = Mlp(tensors, "world", FEATURES, len(OUTCOMES) * MEMBERS)

    def __call__(self, features: Float32s) -> Float32s:
        """Probabilities, indexed by outcome, then member, then the features' own leading axes."""
        logits = np.ascontiguousarray(self._network(features.reshape(-1, FEATURES)).T)
        odds = np.exp(logits.clip(-30, 30)).reshape(len(OUTCOMES), MEMBERS, *features.shape[:-1])
        probabilities: Float32s = odds / odds.sum(axis=0)
        return probabilities


def information_gain(probabilities: Float32s) -> Float32s:
    """What an outcome would tell of which member is right: the mean's entropy less the mean entropy."""
    mean = probabilities.sum(axis=1) / MEMBERS
    members = (probabilities * np.log(probabilities)).sum(axis=(0, 1)) / MEMBERS
    gain: Float32s = members - (mean * np.log(mean)).sum(axis=0)
    return gain
