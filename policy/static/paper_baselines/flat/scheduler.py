"""One network reads the paper's whole state, and makes one choice per user."""

from dataclasses import astuple

import numpy as np
from numpy.typing import NDArray

from tpmppo.errors import InputError
from tpmppo.model.batch import BandWeights
from tpmppo.model.scheduler import BandSplitter, Choice
from tpmppo.model.snapshot import Snapshot
from tpmppo.simulator.flat_view import FlatView
from ....network import Float32s, Mlp, best_choice, check_features
from ....policy_file import PolicyFile

FEATURE_VERSION = 1
_MAX_LOG_WEIGHT = 20  # keeps every share of a band above zero


class FlatPolicy:
    """`tp-mppo-flat`, or without the mask `tp-ppo`. The solvers split the bands."""

    bands = 0  # how many bands the network divides itself, in place of the solvers

    def __init__(self, policy: PolicyFile) -> None:
        check_features(policy, FEATURE_VERSION)
        self.view = view = _view_of(policy)
        self._masked = policy.algorithm != "tp-ppo"
        self._actor = Mlp(
            policy.tensors, "actor", view.state_size, view.users * (view.nodes + 1 + self.bands)
        )

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        return self._likeliest(snapshot)[0]

    def mask(self, snapshot: Snapshot) -> NDArray[np.bool_]:
        view = self.view
        return view.mask(snapshot) if self._masked else np.ones((view.users, view.nodes + 1), dtype=np.bool_)

    def outputs(self, state: Float32s) -> tuple[Float32s, Float32s]:
        """Per user: a score for rejecting and for each node, and the logarithm of any band weights."""
        rows = self._actor(state).reshape(self.view.users, -1)
        return rows[:, : self.view.nodes + 1], rows[:, self.view.nodes + 1 :]

    def decode(
        self, snapshot: Snapshot, actions: NDArray[np.intp], log_weights: Float32s
    ) -> tuple[list[Choice], list[BandWeights]]:
        """The users' actions as choices, with their band weights if the network gives any."""
        rows = np.exp(log_weights[: len(snapshot.requests)].clip(-_MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT))
        return self.view.choices(snapshot, actions.tolist()), [
            BandWeights(*row) for row in rows.tolist() if row
        ]

    def _likeliest(self, snapshot: Snapshot) -> tuple[list[Choice], list[BandWeights]]:
        scores, log_weights = self.outputs(self.view.state(snapshot))
        return self.decode(snapshot, best_choice(scores, self.mask(snapshot)), log_weights)


class FlatPolicyWithBands(FlatPolicy, BandSplitter):
    """`mppo`: each batch shares each band in proportion to weights from the same network."""

    bands = len(BandWeights._fields)

    def decide_with_bands(self, snapshot: Snapshot) -> tuple[list[Choice], list[BandWeights]]:
        return self._likeliest(snapshot)


def _view_of(policy: PolicyFile) -> FlatView:
    try:
        view = FlatView(**policy.settings["view"])
        if min(astuple(view)) > 0:
            return view
    except (KeyError, TypeError):
        pass
    raise InputError(f"This {policy.algorithm} policy does not state its cell. Train it again.")
