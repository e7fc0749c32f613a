"""A cross-entropy planner that minimizes expected free energy. It never sees a reward."""

import numpy as np

from tpmppo.errors import InputError
from tpmppo.model.outcome import Outcome
from tpmppo.model.scheduler import REJECT, REJECT_ACTION, Choice, action_of, choice_of
from tpmppo.model.snapshot import Snapshot
from ....network import Float32s, check_features, sampled_choice
from ....policy_file import PolicyFile
from .world import (
    ENSEMBLE_SIZE,
    FEATURE_VERSION,
    OUTCOMES,
    Plans,
    SlotFeatures,
    WorldModel,
    information_gain,
)

# The cross-entropy method: each round samples plans, keeps the best few, and refits the sampling
# distribution.
_ROUNDS, _PLANS, _ELITE = 3, 24, 6
_PSEUDOCOUNT = np.float32(0.5)  # so that no action is ruled out


class Rewardless:
    """The active-inference agent. `preference` is its prior log odds of "on time" over any other outcome."""

    def __init__(self, policy: PolicyFile, seed: int = 0) -> None:
        check_features(policy, FEATURE_VERSION)
        self._world = WorldModel(policy.tensors)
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
        probabilities = self._world(features(plans))
        on_time = probabilities[OUTCOMES.index(Outcome.GOOD)]
        preferred = self._preference * on_time.sum(axis=0) / ENSEMBLE_SIZE
        return np.asarray(-((information_gain(probabilities) + preferred) * (plans > 0)).sum(axis=1))
