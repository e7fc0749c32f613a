"""One decision under continuous batching, for both `deadline` and `tp-mppo`.

A score says whether a node suits a request, and which suits it best. All else is settled here, so that
fairness and patience hold whatever the score is.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from tpmppo.model.channel import WIRED
from tpmppo.model.forecast import ALL_NODES, Flags, Floats, Forecast, Rows, profile_of
from tpmppo.model.latency import inference_s
from tpmppo.model.scheduler import HOLD, REJECT, Choice
from tpmppo.model.shape import shape_of
from tpmppo.model.snapshot import Snapshot
from ..network import Float32s
from .features import AMPLE, F, Features, chances
from .order import Order, Turn

Score = Callable[[Float32s], Float32s]
"""From [request, node, feature] to [request, node, 1]. A node suits a request if that is above 0."""

# Requests are judged this many at a time, and no more once none of a group finds a node.
GROUP = 24
# One request of a higher priority, or of a tenant within its share, counts as so many others.
_PRIORITY_STAKE, _WITHIN_SHARE_STAKE = 20.0, 10.0
_PRIORITIES_TOLD_APART = 4  # All that are further below the highest have the same stake.
# A node with prefills for more slots than this gets no more for now. In our queue, their order can change.
_BACKLOG_SLOTS = 4
_LEAST_LOST_STEPS = 20  # A prefix has a home if computing it again takes as long as this many decode steps.
# A request leaves its prefix's home after waiting this many times as long as the prefix saves,
_HOME_WAIT = 20
_EMPTIER = 0.5  # for a node whose KV cache or slots are less full by this share.
_OVERDUE_HARM = 0.1  # The most requests that an overdue one may be expected to make late.
_KEPT_FOR_PREFIXES = 3.0  # It leaves this many KV tokens free for each cached one that others are using.
_OVERDUE_FLOOR = 0.01  # The share of the cell's time that overdue requests get in any case.


class Planner:
    def __init__(self, score: Score) -> None:
        self._score = score

    def decide(self, snapshot: Snapshot) -> list[Choice]:
        if not snapshot.requests or not snapshot.nodes:
            return [REJECT] * len(snapshot.requests)
        if (node := _quickest_of_empty_nodes(snapshot)) is not None:
            return [node]
        return _Plan(snapshot, self._score).choices()


class _Plan:
    """Its arrays are indexed [request] or [request, node]. A row is an index into the snapshot's requests."""

    def __init__(self, snapshot: Snapshot, score: Score) -> None:
        self._snapshot, self._score = snapshot, score
        self._forecast = forecast = Forecast(snapshot)
        self._order = order = Order(forecast)
        self._features = Features(forecast, order, _stakes(forecast, order))
        self._overdue: Flags = order.overdue
        self._last_chance: Flags = order.last_chance & ~self._overdue
        available = np.array([[node.available] for node in snapshot.nodes])
        self._can_run: Flags = (available & forecast.can_run).T
        self._possible: Flags = self._can_run & ((forecast.slack_s >= 0) | self._overdue).T
        self._allowed: Flags = self._possible & ~self._waits_for_home()
        self._owed = self._owed_overdue()
        self._placed: dict[int, int] = {}
        self._kept: list[tuple[int, int]] = []  # A request that must wait, and the node that is kept for it.
        self._planned_waits = False

    def choices(self) -> list[Choice]:
        rows = self._order.rows
        if self._owed is not None:
            rows = np.concatenate(([self._owed], rows[rows != self._owed]))
        for start in range(0, len(rows), GROUP):
            if not self._place(rows[start : start + GROUP]):
                rest = rows[start + GROUP :]
                self._place(rest[self._overdue[rest]][:GROUP])  # They are last, but still get a turn.
                break
        self._fill_empty_nodes(rows)
        return [self._placed.get(row, self._unplaced(row)) for row in range(len(self._overdue))]

    def _unplaced(self, row: int) -> Choice:
        """A firm request is rejected once it has no hope, or under lasting overload once it is left out."""
        order, turn = self._order, self._order.turns[row]
        left_out = turn == Turn.DEFERRED and order.overload[row] > 0 and not order.patient[row]
        return REJECT if turn == Turn.HOPELESS or left_out else HOLD

    def _place(self, rows: Rows) -> bool:
        """Give each of these requests its best node, if one suits it. Returns whether any got one."""
        forecast, before = self._forecast, len(self._placed)
        if not len(rows) or forecast.slot_use.min() >= 1:
            return False
        pairs, fits = self._features.of(rows, ALL_NODES)
        scores = self._scores(pairs, fits, rows)
        for n, row in enumerate(rows.tolist()):
            if self._overdue[row] and self._planned_waits and row != self._owed:
                continue
            for other, kept_node in self._kept:
                if self._snapshot.requests[other].priority > self._snapshot.requests[row].priority:
                    scores[n, self._allowed[other]] = -np.inf
                elif self._goes_before(other, row):
                    scores[n, kept_node] = -np.inf
            if scores[n, node := int(scores[n].argmax())] <= 0:
                self._keep_room(row, pairs[n])
                continue
            self._placed[row] = node
            forecast.add(row, node)
            if n + 1 < len(rows):
                rest, only = slice(n + 1, None), slice(node, node + 1)
                pairs[rest, only], fits[rest, only] = self._features.of(rows[rest], only)
                scores[rest] = self._scores(pairs[rest], fits[rest], rows[rest])
        return len(self._placed) > before

    def _scores(self, pairs: Float32s, fits: Flags, rows: Rows) -> Float32s:
        """The score where a request may go, and -inf elsewhere."""
        has_backlog = self._forecast.loads.prefill_s.T / self._snapshot.slot_s > _BACKLOG_SLOTS
        allowed = fits & self._allowed[rows] & (~has_backlog | self._last_chance[rows, None])
        self._features.compare_nodes(pairs, allowed, rows)
        scores = self._score(pairs)[..., 0]
        if (overdue := self._overdue[rows]).any():
            # It has nothing to gain, so it goes to the least loaded node where it does next to no harm.
            harmless = (pairs[..., F.HARM + 1] < _OVERDUE_HARM) & (pairs[..., F.PEAK] <= self._overdue_peak)
            harmless |= (rows == self._owed)[:, None]
            scores = np.where(overdue[:, None], harmless * np.exp(-pairs[..., F.LMETRIC]), scores)
        return np.where(allowed, scores, -np.inf)

    def _keep_room(self, row: int, pairs: Float32s) -> None:
        """The first request of each priority that must wait keeps a node, so small ones cannot starve it."""
        turn, requests = self._order.turns[row], self._snapshot.requests
        if turn == Turn.DEFERRED or not self._allowed[row].any():
            return
        self._planned_waits |= turn == Turn.PLANNED
        if all(requests[other].priority != requests[row].priority for other, _ in self._kept):
            obstacles = pairs[:, F.PEAK] + pairs[:, F.HARM + 1] - pairs[:, F.CHANCE + 1]
            self._kept.append((row, int(np.where(self._allowed[row], obstacles, np.inf).argmin())))

    def _goes_before(self, waiting: int, row: int) -> bool:
        """Whether the node that is kept for the request `waiting` is closed to this later one."""
        order, first, later = self._order, self._snapshot.requests[waiting], self._snapshot.requests[row]
        if waiting == self._owed or self._overdue[row]:
            return True
        is_behind = order.lead_s[waiting] + order.cost_s[waiting] < order.lead_s[row]
        return is_behind and first.tenant != later.tenant

    def _fill_empty_nodes(self, rows: Rows) -> None:
        """An empty node has nothing to lose. It takes what can hope for no better node, or is patient."""
        forecast = self._forecast
        if forecast.counts.all() or len(self._placed) == len(rows):
            return
        alone = self._possible * chances(forecast.alone.needed_s, forecast.alone.allowed_s)[0].T
        is_best = self._allowed & (alone >= alone.max(axis=1, keepdims=True))
        first_choice = is_best | self._possible & (self._last_chance | self._overdue)[:, None]
        patient = self._can_run & self._order.patient[:, None]
        for node in np.flatnonzero(forecast.counts == 0).tolist():
            candidates = *rows[first_choice[rows, node]].tolist(), *rows[patient[rows, node]].tolist()
            for row in candidates:
                if row not in self._placed:
                    self._placed[row] = node
                    break

    @cached_property
    def _overdue_peak(self) -> float:
        """Free memory holds conversations' prefixes. Overdue requests spare it as far as those are used."""
        on_time = (each for each in self._forecast.running if each.ttft_left_s >= 0)
        shared_tokens = sum(node.shared_tokens for node in self._snapshot.nodes)
        reused_tokens = max(sum(each.cached_tokens for each in on_time) - shared_tokens, 0)
        return float(1 - _KEPT_FOR_PREFIXES * reused_tokens / self._forecast.capacity_tokens.sum())

    def _owed_overdue(self) -> int | None:
        """Now and then the oldest overdue request goes first, so that those never stand still."""
        oldest, earned_s = int(self._overdue.argmax()), _OVERDUE_FLOOR * self._snapshot.overdue_stalled_s
        return oldest if self._overdue[oldest] and self._order.cost_s[oldest] <= earned_s else None

    def _waits_for_home(self) -> Flags:
        """Whether a request should leave this node be, and wait for one that has most of its prompt."""
        forecast, order = self._forecast, self._order
        lost_s, prefill_s = forecast.lost_prefix_s.T, forecast.prefill_s[:, : forecast.waiting].T
        is_away: Flags = (lost_s > _LEAST_LOST_STEPS * forecast.step_s.T) & (lost_s > prefill_s / 2)
        if not is_away.any():
            return is_away
        fullness = np.maximum(forecast.peak_memory(), forecast.slot_use)
        is_emptier = fullness < fullness[lost_s.argmin(axis=1), None] - _EMPTIER
        has_waited = (order.waited_s[:, None] > _HOME_WAIT * lost_s) | self._last_chance[:, None]
        must_go = self._last_chance & ~order.patient & ~order.crowded
        return np.asarray(is_away & ~(has_waited & is_emptier) & ~must_go[:, None])


def _stakes(forecast: Forecast, order: Order) -> Floats | None:
    """What each request of the forecast counts for when one may make another late. None if all are equal."""
    requests = forecast.snapshot.requests
    claims = [(r.priority, r.tenant) for r in requests] + [(r.priority, r.tenant) for r in forecast.running]
    if len(set(claims)) == 1:
        return None
    standing = zip(requests, order.turns, order.overload.tolist(), strict=True)
    beyond_share = {
        request.tenant for request, turn, overload in standing if overload or turn != Turn.PLANNED
    }
    priorities = np.unique(forecast.priorities[:-1], return_inverse=True)[1]
    stakes = _PRIORITY_STAKE ** np.maximum(priorities - priorities.max(), -_PRIORITIES_TOLD_APART)
    stakes *= [1 if tenant in beyond_share else _WITHIN_SHARE_STAKE for _, tenant in claims]
    return np.append(stakes / stakes.min(), 1.0)  # The last is for the forecast's padding.


def _quickest_of_empty_nodes(snapshot: Snapshot) -> int | None:
    """A lone wired request with ample time, in an empty cell, needs no forecast to find its node."""
    if len(snapshot.requests) != 1 or (request := snapshot.requests[0]).tpot_s < math.inf:
        return None
    shape, prefills_s = shape_of([(request.input_tokens, request.max_output_tokens)]), []
    for j, node in enumerate(snapshot.nodes):
        profile, usable = profile_of(node), node.available and request.links[j] == WIRED
        in_time = profile.prefill_s(shape) < request.ttft_s - request.waited_s
        ample = inference_s(profile, shape) < AMPLE * request.deadline_s
        if node.running or not (usable and in_time and ample and node.memory.holds(request.total_tokens)):
            return None
        cached_tokens = request.input_tokens - request.uncached_tokens(j)
        prefills_s.append(profile.prompt_s(request.input_tokens, cached_tokens))
    return prefills_s.index(min(prefills_s))
