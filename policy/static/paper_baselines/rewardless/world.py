"""The world model: an ensemble that predicts how each request of a plan will end."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from tpmppo.model.outcome import Outcome
from tpmppo.model.snapshot import Snapshot
from ....network import Float32s, Mlp

FEATURE_VERSION = 1
FEATURES = 6
ENSEMBLE_SIZE = 4
OUTCOMES = Outcome.GOOD, Outcome.LATE, Outcome.OOM
# The features are logarithms of a value over its typical one, so that they lie near zero.
_TYPICAL_TOKENS, _TYPICAL_BATCH_SIZE, _TYPICAL_SLOTS_LEFT = 256, 2, 4
# These keep them finite, for a request that is overdue and for a link that is out of reach.
_LEAST_SLOTS_LEFT, _MOST_TRANSFER_SLOTS = 0.01, 100
_MAX_LOGIT = 30  # keeps every probability above zero

Plans = NDArray[np.intp]
"""Actions, with a row per plan and a column per request."""


class SlotFeatures:
    """What the model sees of a planned request. It is told nothing of latency or memory."""

    def __init__(self, snapshot: Snapshot) -> None:
        requests, slot_s = snapshot.requests, snapshot.slot_s
        self._nodes = len(snapshot.nodes)
        sizes = np.array([(r.input_tokens, r.max_output_tokens) for r in requests]) / _TYPICAL_TOKENS
        self._prompts, self._caps = sizes.T.astype(np.float32)[:, :, None, None]
        self._slots_left = np.array([max(r.remaining_s / slot_s, _LEAST_SLOTS_LEFT) for r in requests])
        # For each request and action; a rejection transfers nothing.
        transfers_s = [
            [0.0, *(r.input_tokens * up_s + r.max_output_tokens * down_s for up_s, down_s in r.links)]
            for r in requests
        ]
        self._transfers = np.minimum(np.array(transfers_s) / slot_s, _MOST_TRANSFER_SLOTS)

    def __call__(self, plans: Plans) -> Float32s:
        """The features by plan and request."""
        # Whether two requests share a batch. The other one's axis is first, where NumPy reduces fastest.
        together = plans.T[:, :, None] == plans
        transfers = self._transfers[np.arange(plans.shape[1]), plans]
        features = {
            "the size of its batch": np.log(together.sum(axis=0) / _TYPICAL_BATCH_SIZE),
            "the batch's longest prompt": np.log((together * self._prompts).max(axis=0)),
            "the batch's longest cap": np.log((together * self._caps).max(axis=0)),
            "the batch's transfers, in slots": np.log1p((together * transfers.T[:, :, None]).sum(axis=0)),
            "the time until its deadline": np.log(self._slots_left / _TYPICAL_SLOTS_LEFT),
            "its node's number, from -0.5 to 0.5": plans / self._nodes - 0.5,
        }
        return np.stack(np.broadcast_arrays(*features.values()), axis=-1, dtype=np.float32)


class WorldModel:
    """The ensemble's models share their hidden layer, and each has an output layer of its own."""

    def __init__(self, tensors: Mapping[str, Float32s]) -> None:
        self._network = Mlp(tensors, "world", FEATURES, len(OUTCOMES) * ENSEMBLE_SIZE)

    def __call__(self, features: Float32s) -> Float32s:
        """Probabilities, indexed by outcome, then model, then the features' own leading axes."""
        logits = np.ascontiguousarray(self._network(features.reshape(-1, FEATURES)).T)
        odds = np.exp(logits.clip(-_MAX_LOGIT, _MAX_LOGIT))
        odds = odds.reshape(len(OUTCOMES), ENSEMBLE_SIZE, *features.shape[:-1])
        return np.asarray(odds / odds.sum(axis=0))


def information_gain(probabilities: Float32s) -> Float32s:
    """The mutual information between outcome and model: the entropy of the mean, less the mean entropy."""
    mean = probabilities.sum(axis=1) / ENSEMBLE_SIZE
    models = (probabilities * np.log(probabilities)).sum(axis=(0, 1)) / ENSEMBLE_SIZE
    return np.asarray(models - (mean * np.log(mean)).sum(axis=0))
