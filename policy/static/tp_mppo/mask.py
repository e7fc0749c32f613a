"""The action mask, and the guards that hold whatever the network says."""

import numpy as np

from policy.static.tp_mppo.cells import Cells, Flags
from policy.static.tp_mppo.plan import Batches, Plan

# A request that adds this many late answers adds no on-time one. Just under 1, for rounding.
_A_WHOLE_ANSWER = 1 - 1e-9


def hopeful(cells: Cells) -> Flags:
    """For each request, the idle nodes in reach where it would be on time alone with one output token."""
    soonest_s = cells.upload_s + cells.identical_s(1, np.ones(1)) + cells.downlink_s_per_token
    in_context = cells.total_tokens <= cells.context_tokens
    return np.asarray(cells.idle & cells.reachable & in_context & (soonest_s <= cells.remaining_s))


class Mask:
    """Says which of the choices (reject, then each node) are allowed, in each cell."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        cells = plan.cells
        self.hopeful = hopeful(cells)
        self._lone = (cells.requests == 1) & (cells.idle == cells.exists).all(axis=0)

    def of(self, turn: int, new: Batches) -> Flags:
        mask = np.ones((1 + len(new.size), len(self._lone)), bool)
        fitting = self.hopeful[turn] & (new.free_memory >= 0)
        mask[1:] = fitting & (new.late - self._plan.batches.late < _A_WHOLE_ANSWER)
        if turn == 0 and self._lone.any():
            # A lone request on an idle cell is served, where its chance is best.
            best = fitting & (new.late <= new.late.min(axis=0, where=fitting, initial=np.inf))
            served = self._lone & fitting.any(axis=0)
            mask[0, served], mask[1:, served] = False, best[:, served]
        return mask


class NoMask:
    """For the ablation: every node may be chosen, busy or not."""

    def __init__(self, plan: Plan) -> None:
        cells = plan.cells
        self.hopeful: Flags = cells.exists & (np.arange(cells.turns)[:, None, None] < cells.requests)

    def of(self, turn: int, new: Batches) -> Flags:
        return np.vstack([np.ones_like(self.hopeful[turn, 0]), self.hopeful[turn]])
