"""A slot's batches while they are being filled, and what is likely to become of them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tpmppo.model.memory import padded_tokens
from tpmppo.model.scheduler import REJECT_ACTION
from tpmppo.model.shape import BatchShape, attention_pairs
from .cells import AT_CAP, EXPECTED, FOREVER_S, LENGTHS, Array, Cells, Flags

# The rows of `Batches.expected`. A batch's *span* is how long it keeps its node busy, in slots.
LATE, SPAN, WHOLE_SLOTS, OVER_ONE_SLOT, OVER_TWO_SLOTS = _MEASURES = range(5)

# A batch runs until its longest output ends. Column m holds the probabilities that the longest of m outputs
# is SHORT, EXPECTED or AT_CAP. The CDF of a maximum of m draws is one draw's CDF to the power m.
_MOST_DRAWS = 32
_ONE_DRAW_CDF = np.linspace(0, 1, len(LENGTHS) + 1)[:, None]
_LONGEST_PROBABILITIES = np.diff(_ONE_DRAW_CDF ** np.arange(_MOST_DRAWS + 1).clip(min=1), axis=0)
_LEAST_MARGIN_S = 1e-12  # keeps a divisor above zero


class Batches(NamedTuple):
    """One batch for each node of each cell. The sums of outputs are at the expected lengths."""

    size: Array
    longest_input: Array
    longest_cap: Array
    with_longest_cap: Array  # how many requests have that cap
    input_tokens: Array
    output_tokens: Array
    cached_tokens: Array
    attention_pairs: Array
    reserved_tokens: Array
    upload_s: Array
    download_s: Array
    tightest_s: Array  # the time until the earliest deadline
    free_memory: Array  # the share of the KV cache left; negative if the batch does not fit
    ready_s: Array  # upload and inference, for each of the `LENGTHS` of the longest output
    span_s: Array  # those and the download
    probabilities: Array  # of each such length
    expected: Array  # the rows LATE to OVER_TWO_SLOTS, averaged over those lengths


class Plan:
    """A slot's assignment, built a request at a time: `with_request` previews it, and `place` commits it."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        by_node = cells.idle.shape
        self.batches = Batches._make(np.zeros((len(Batches._fields), *by_node)))._replace(
            tightest_s=np.full(by_node, FOREVER_S),
            ready_s=np.zeros((len(LENGTHS), *by_node)),
            span_s=np.zeros((len(LENGTHS), *by_node)),
            probabilities=np.zeros((len(LENGTHS), *by_node)),
            expected=np.zeros((len(_MEASURES), *by_node)),
        )
        self.actions = np.full((cells.turns, by_node[1]), REJECT_ACTION)
        self._action_of_node = 1 + np.arange(cells.width)[:, None]
        self._open = cells.idle & cells.reachable
        # The time to the deadline and the download time of each placed request, by its position in its batch.
        # Position 0 is scratch space for the request that `with_request` previews.
        self._deadlines_s = np.full((1 + cells.turns, 1, *by_node), np.inf)
        self._downloads_s = np.zeros((1 + cells.turns, len(LENGTHS), *by_node))
        self._positions = np.zeros_like(self.actions)
        self._largest_size = 0

    def with_request(self, turn: int) -> Batches:
        """Each node's batch as it would be with this request too."""
        cells, old = self.cells, self.batches
        prompt, cap, outputs = cells.input_tokens[turn], cells.cap_tokens[turn], cells.output_tokens[turn]
        longest_cap = np.maximum(old.longest_cap, cap)
        with_longest_cap = np.where(cap > old.longest_cap, 1.0, old.with_longest_cap + (cap == longest_cap))
        shape = BatchShape(
            size=old.size + 1,
            longest_input=np.maximum(old.longest_input, prompt),
            longest_output=np.maximum(cells.fractions * longest_cap, 1.0),
            input_tokens=old.input_tokens + prompt,
            output_tokens=old.output_tokens + outputs,
            cached_tokens=old.cached_tokens + cells.cached_tokens[turn],
            attention_pairs=old.attention_pairs + attention_pairs(prompt),
        )
        upload_s, download_s = old.upload_s + cells.upload_s[turn], old.download_s + cells.download_s[turn]
        ready_s = upload_s + cells.inference_s(shape)
        span_s = ready_s + download_s
        probabilities = _LONGEST_PROBABILITIES.take(with_longest_cap.astype(np.intp), axis=1, mode="clip")
        reserved_tokens = old.reserved_tokens + cells.reserved_tokens[turn]
        tokens = np.where(cells.padded, padded_tokens(shape)[AT_CAP], reserved_tokens)
        return Batches(
            size=shape.size,
            longest_input=shape.longest_input,
            longest_cap=longest_cap,
            with_longest_cap=with_longest_cap,
            input_tokens=shape.input_tokens,
            output_tokens=shape.output_tokens[EXPECTED],
            cached_tokens=shape.cached_tokens[EXPECTED],
            attention_pairs=shape.attention_pairs,
            reserved_tokens=reserved_tokens,
            upload_s=upload_s,
            download_s=download_s[EXPECTED],
            tightest_s=np.minimum(old.tightest_s, cells.remaining_s[turn]),
            free_memory=1 - tokens / cells.capacity_tokens,
            ready_s=ready_s,
            span_s=span_s,
            probabilities=probabilities,
            expected=np.add.reduce(probabilities * self._measures(turn, ready_s, span_s), axis=1),
        )

    def _measures(self, turn: int, ready_s: Array, span_s: Array) -> Array:
        """The rows LATE to OVER_TWO_SLOTS, for each length of the longest output."""
        self._deadlines_s[0], self._downloads_s[0] = self.cells.remaining_s[turn], self.cells.download_s[turn]
        late = np.add.reduce(_left_out(self._least_shares(ready_s)), dtype=np.float64)
        span = span_s / self.cells.slot_s
        return np.array([late, span, np.ceil(span), span > 1, span > 2])

    def _least_shares(self, ready_s: Array) -> Array:
        """The least share of the downlink band with which each request of each batch meets its deadline.

        It is the download's time on the whole band, over the time left after inference.
        """
        positions = slice(1 + self._largest_size)
        margins_s = self._deadlines_s[positions] - ready_s
        shares = self._downloads_s[positions] / np.maximum(margins_s, _LEAST_MARGIN_S)
        return np.where(margins_s < 0, np.inf, shares)

    def place(self, turn: int, actions: NDArray[np.intp], grown: Batches) -> None:
        """Apply one action per cell. Choosing a node that is busy or out of reach rejects the request."""
        chosen = (actions == self._action_of_node) & self._open[turn]
        nodes, cells = chosen.nonzero()
        if not len(cells):
            return
        self.actions[turn, cells] = actions[cells]
        self._positions[turn, cells] = positions = grown.size[chosen].astype(np.intp)
        self._deadlines_s[positions, 0, nodes, cells] = self.cells.remaining_s[turn, 0, cells]
        self._downloads_s[positions, :, nodes, cells] = self.cells.download_s[turn, :, nodes, cells]
        self._largest_size = max(self._largest_size, *positions.tolist())
        for old, new in zip(self.batches, grown, strict=True):
            np.copyto(old, new, where=chosen)

    def chances(self) -> Array:
        """For each request of each cell, the chance that it is on time under this plan."""
        batches = self.batches
        where = np.maximum(self.actions - 1, 0), np.arange(self.actions.shape[1])
        self._deadlines_s[0], self._downloads_s[0] = np.inf, 0
        shares = self._least_shares(batches.ready_s)
        late = np.take_along_axis(_left_out(shares), shares.argsort(axis=0).argsort(axis=0), axis=0)
        in_time = ~late.swapaxes(0, 1)[:, self._positions, *where]
        runs = (self.actions != REJECT_ACTION) & (batches.free_memory[where] >= 0)
        return np.asarray((batches.probabilities[:, *where] * in_time).sum(axis=0) * runs)


def _left_out(shares: Array) -> Flags:
    """Which answers are late, in order of rising share: the band goes to the smallest until it runs out.

    This is the rule of `bandwidth.minimum_shares`, on arrays.
    """
    return np.sort(shares, axis=0).cumsum(axis=0) > 1
