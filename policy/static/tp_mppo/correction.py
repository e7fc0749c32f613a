"""What the actor knows of estimates that may be wrong.

A second network corrects the first one's scores. It also sees each batch as it would be if every SNR were one
standard error below its estimate. Its output is scaled by that error, so exact channels are not affected.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

from tpmppo.model.margin import with_margin
from tpmppo.model.snapshot import Snapshot
from ...network import Float32s, Mlp
from .cells import AT_CAP, Cells, Flags
from .features import FEATURES, FeatureTable, soft_clip, standardized
from .plan import LATE, SPAN, WHOLE_SLOTS, Batches, Plan

if TYPE_CHECKING:
    from torch import Tensor

CORRECTED_VERSION = 2  # The feature version of a policy that has the second network.
CORRECTION_FEATURES = FEATURES + 14  # The last is the scale of the correction.
_FULL_CORRECTION_DB = 2.0  # The correction fades in up to about this error.
_SHRINK = 0.8
_LEAST_TIME_S = 1e-9  # keeps a divisor above zero

Scores = TypeVar("Scores", Float32s, "Tensor")


def corrected(scores: Scores, corrections: Scores, scales: Scores) -> Scores:
    """For arrays and tensors. Shrinking the first scores keeps their order, and lets PPO explore."""
    return scores + scales * (corrections - _SHRINK * scores)


class Actor:
    """Scores each row of features, and corrects the scores if the rows have the correction's features too."""

    def __init__(self, tensors: Mapping[str, Float32s], *, corrects: bool) -> None:
        self._network = Mlp(tensors, "actor", FEATURES, 1)
        self._correction = Mlp(tensors, "correction", CORRECTION_FEATURES, 1) if corrects else None

    def __call__(self, features: Float32s) -> Float32s:
        scores = self._network(features[:, :FEATURES])
        if self._correction and features.shape[1] > FEATURES:
            return corrected(scores, self._correction(features), features[:, -1:])
        return scores


class WaryPlan:
    """Follows a plan, on channels that are one standard error worse."""

    def __init__(self, snapshots: Sequence[Snapshot], copies: int = 1) -> None:
        self._plan = Plan(Cells([with_margin(snapshot, 1.0) for snapshot in snapshots], copies))
        self._error_db = np.repeat([snapshot.estimate_error_db for snapshot in snapshots], copies)
        self._grown = self._plan.batches

    def features(self, turn: int, plan: Plan, hoped: Batches, allowed: Flags) -> Float32s:
        """As `StaticFeatures.of`. `hoped` has the batches of `plan` with this turn's request added."""
        cells, old = self._plan.cells, self._plan.batches
        new = self._grown = self._plan.with_request(turn)
        added = new.expected - old.expected
        excess = added - np.minimum.reduce(np.where(allowed, added, np.inf), axis=1, keepdims=True)
        hoped_s, feared_s = (each.upload_s[turn] + _LEAST_TIME_S for each in (plan.cells, cells))
        best_s = np.minimum.reduce(hoped_s)
        features: FeatureTable = {
            # The node's batch with this request, on the worse channels
            "late answers": (new.expected[LATE], 0, 1),
            "span, above that by the estimates": (new.expected[SPAN] - hoped.expected[SPAN], 0.5, 1),
            "least slack at the caps": ((new.tightest_s - new.span_s[AT_CAP]) / cells.slot_s, 0, 0.7),
            "added late answers": (added[LATE], 0, 2),
            "added span": (added[SPAN], 1, 1),
            "added whole slots": (added[WHOLE_SLOTS], 1, 1),
            "added late answers, above the best node's": (excess[LATE], 0, 2),
            "added span, above the best node's": (excess[SPAN], 0, 1),
            # The radio
            "the batch's upload, by the estimates": (hoped.upload_s / cells.slot_s, 1, 1),
            "this request's, likewise": (hoped_s / cells.slot_s, 0.5, 1.5),
            "log of that over its time at the nearest node, idle or not": (np.log(hoped_s / best_s), 0.3, 2),
            "log of how much longer it takes on the worse channel": (np.log(feared_s / hoped_s), 0.4, 3),
            "the standard error": (self._error_db, 5, 0.4),
        }
        table = np.empty((CORRECTION_FEATURES - FEATURES, *allowed.shape), np.float32)
        for row, value in enumerate(standardized(features)):
            table[row] = value
        table[-1] = np.tanh(self._error_db / _FULL_CORRECTION_DB)
        rows: Float32s = table.T[allowed.T]
        rows[:, :-1] = soft_clip(rows[:, :-1])
        return rows

    def place(self, turn: int, actions: NDArray[np.intp]) -> None:
        """Call it after `features`, for the same turn."""
        self._plan.place(turn, actions, self._grown)
