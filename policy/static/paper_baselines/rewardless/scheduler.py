"""A cross-entropy planner that minimizes expected free energy. It never sees a reward.

Its world model is an ensemble that predicts how each request of a plan will end.
"""

import numpy as np
from numpy.typing import NDArray

from tpmppo.errors import InputError
from tpmppo.model.outcome import Outcome
from tpmppo.model.scheduler import REJECT, REJECT_ACTION, Choice, action_of, choice_of
from tpmppo.model.snapshot import Snapshot
from ....network import Float32s, Mlp, check_features, sampled_choice
from ....policy_file import PolicyFile

FEATURE_VERSION = 1
FEATURES = 6
ENSEMBLE_SIZE = 4
OUTCOMES = Outcome.GOOD, Outcome.LATE, Outcome.OOM
# The features are logarithms of a value over its typical one, so that they lie near zero.
_TYPICAL_TOKENS, _TYPICAL_BATCH_SIZE, _TYPICAL_SLOTS_LEFT = 256, 2, 4
# These keep them finite, for a request that is overdue and for a link that is out of reach.
_LEAST_SLOTS_LEFT, _MOST_TRANSFER_SLOTS = 0.01, 100
_MAX_LOGIT = 30  # keeps every probability above zero
# The cross-entropy method: each round samples plans, keeps the best few, and refits the sampling
# distribution.
_ROUNDS, _PLANS, _ELITE = 3, 24, 6
_PSEUDOCOUNT = np.float32(0.5)  # so that no action is ruled out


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


def outcome_probabilities(world: Mlp, features: Float32s) -> Float32s:
    """Indexed by outcome, then model, then the features' own leading axes.

    The ensemble's models share their hidden layer, and each has an output layer of its own.
    """
    logits = np.ascontiguousarray(world(features.reshape(-1, FEATURES)).T)
    odds = np.exp(logits.clip(-_MAX_LOGIT, _MAX_LOGIT))
    odds = odds.reshape(len(OUTCOMES), ENSEMBLE_SIZE, *features.shape[:-1])
    return np.asarray(odds / odds.sum(axis=0))


def information_gain(probabilities: Float32s) -> Float32s:
    """The mutual information between outcome and model: the entropy of the mean, less the mean entropy."""
    mean = probabilities.sum(axis=1) / ENSEMBLE_SIZE
    models = (probabilities * np.log(probabilities)).sum(axis=(0, 1)) / ENSEMBLE_SIZE
    return np.asarray(models - (mean * np.log(mean)).sum(axis=0))


class Rewardless:
    """The active-inference agent. `preference` is its prior log odds of "on time" over any other outcome."""

    def __init__(self, policy: PolicyFile, seed: int = 0) -> None:
        check_features(policy, FEATURE_VERSION)
        self._world = Mlp(policy.tensors, "world", FEATURES, len(OUTCOMES) * ENSEMBLE_SIZE)
        preference = policy.settings.get("preference")
        if not isinstance(preference, int | float):
            raise InputError("This rewardless policy does not state its preference. Train it again.")
        self._preference = preference
        self._rng = np.random.default_rng(seed)

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        allowed = np.zeros((len(snapshot.requests), len(snapshot.nodes) + 1), dtype=np.bool_)
        for n, request in enumerate(snapshot.requests):
            allowed[n, [REJECT_ACTION, *map(action_of, snapshot.candidates(request))]] = True
        if not allowed[:, 1:].any():
            return [REJECT] * len(snapshot.requests)
        features, actions = SlotFeatures(snapshot), np.arange(allowed.shape[1])
        counts = np.ones(allowed.shape, dtype=np.float32)
        elite: Plans = np.empty((0, len(allowed)), dtype=np.intp)
        for _ in range(_ROUNDS):
            scores = np.log(counts)[None].repeat(_PLANS - len(elite), axis=0)
            plans = np.concatenate([elite, sampled_choice(scores, allowed, self._rng)])
            elite = plans[self._free_energy(features, plans).argsort()[:_ELITE]]
            counts = (elite[:, :, None] == actions).sum(axis=0, dtype=np.float32) + _PSEUDOCOUNT
        return list(map(choice_of, elite[0].tolist()))

    def _free_energy(self, features: SlotFeatures, plans: Plans) -> Float32s:
        """Each plan's expected free energy, up to a constant. A rejected request contributes nothing."""
        probabilities = outcome_probabilities(self._world, features(plans))
        on_time = probabilities[OUTCOMES.index(Outcome.GOOD)]
        preferred = self._preference * on_time.sum(axis=0) / ENSEMBLE_SIZE
        return np.asarray(-((information_gain(probabilities) + preferred) * (plans > 0)).sum(axis=1))
