"""The queue of waiting requests, and each tenant's account. The simulator and the controller share it."""

import heapq
import math
from bisect import bisect_left, insort
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import count, islice, zip_longest
from typing import Generic, NamedTuple, TypeVar

from tpmppo.model.forecast import profile_of
from tpmppo.model.latency import node_time_s
from tpmppo.model.outcome import Record
from tpmppo.model.snapshot import Node, Snapshot, Tenant
from tpmppo.model.spec import Spec

T = TypeVar("T", bound=Hashable)

# A decision sees every new request, but only this many held ones. So a deep queue makes it no slower.
WINDOW, OVERDUE_WINDOW = 96, 16
# A queue's standing time is kept up to this many times its limit, and unwinds this much faster than it grew.
_MOST_STANDING, _UNWINDING = 6.0, 10.0
# Until one of its requests is rejected or overdue, it counts for no more than this, which is no overload.
BURST_STANDING = 1.5
# A request with no slack is never held. So a queue also stands for this share of a limit after each miss.
_AFTER_A_MISS = 0.05
# No tenant is owed more than this much node time.
_MOST_LEAD_S = 60.0
_AVERAGED = 16  # The requests in a moving average.
_IDLE_TENANTS_KEPT = 4096


class _Entry(NamedTuple):
    due_s: float  # When it can no longer be on time. Entries sort by this, and then by `number`.
    number: int
    arrived_s: float
    spec: Spec

    @property
    def lane(self) -> Hashable:
        """Requests in different lanes may need different nodes, so each lane has its part of the window."""
        spec = self.spec
        size_class = (spec.prompt_tokens[0] + spec.max_output_tokens).bit_length()
        return spec.tenant, spec.priority, spec.patient, spec.nodes, size_class


@dataclass(slots=True)
class _Account:
    used_s: float = 0.0  # Node time, over its weight.
    held: int = 0
    limit_s: float = math.inf  # How long its requests may wait, as a moving average.
    standing_s: float = 0.0  # It grows while a request is held or has just missed, and shrinks otherwise.
    missed_s: float = -math.inf  # When one was last rejected or overdue, since the queue began to stand.
    as_of_s: float = 0.0

    def learn_limit(self, spec: Spec) -> None:
        known_s = self.limit_s if self.limit_s < math.inf else spec.longest_wait_s
        self.limit_s = known_s + (spec.longest_wait_s - known_s) / _AVERAGED

    def advance(self, now_s: float) -> None:
        has_missed = self.missed_s > -math.inf
        stood_until_s = self.missed_s + _AFTER_A_MISS * self.limit_s if has_missed else self.as_of_s
        stood_until_s = now_s if self.held else min(max(stood_until_s, self.as_of_s), now_s)
        most_s = (_MOST_STANDING if has_missed else BURST_STANDING) * self.limit_s
        self.standing_s = min(self.standing_s + stood_until_s - self.as_of_s, most_s)
        self.standing_s -= _UNWINDING * (now_s - stood_until_s)
        if self.standing_s < 0:
            self.standing_s, self.missed_s = 0.0, -math.inf
        self.as_of_s = now_s


class FairQueue(Generic[T]):
    """A request is new until a decision has seen it, and held from then on.

    Each tenant's node time is counted as in VTC (Sheng et al., "Fairness in Serving Large Language Models"):
    a tenant that returns starts level with the others, so idle time earns no credit.
    """

    def __init__(self) -> None:
        self._new: dict[T, _Entry] = {}
        self._held: dict[T, _Entry] = {}
        self._items: dict[int, T] = {}
        self._lanes: dict[Hashable, list[_Entry]] = {}
        self._accounts: OrderedDict[str, _Account] = OrderedDict()  # The least recently active first.
        self._level_s = self._most_used_s = 0.0  # No account counts as having used less than the level.
        self._overdue_since_s = math.inf
        self._mean_node_time_s = 0.0
        self._numbers = count()

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[T]:
        return iter(self._items.values())

    def add(self, item: T, spec: Spec, arrived_s: float) -> None:
        entry = self._new[item] = _Entry(
            arrived_s + spec.longest_wait_s, next(self._numbers), arrived_s, spec
        )
        self._items[entry.number] = item

    def remove(self, item: T, now_s: float) -> None:
        entry = self._new.pop(item, None)
        if entry is None:
            lane = self._lanes[(entry := self._held.pop(item)).lane]
            del lane[bisect_left(lane, entry[:2])]
            if not lane:
                del self._lanes[entry.lane]
            self._account(entry.spec.tenant, now_s).held -= 1
            if entry.spec.patient and entry.due_s < now_s:
                self._overdue_since_s = now_s
        del self._items[entry.number]

    def hold(self, item: T, now_s: float) -> None:
        """A decision has seen this request. If it is still new, it is now held."""
        if entry := self._new.pop(item, None):
            self._held[item] = entry
            insort(self._lanes.setdefault(entry.lane, []), entry)
            account = self._account(entry.spec.tenant, now_s)
            account.held += 1
            account.learn_limit(entry.spec)

    def count_miss(self, spec: Spec, now_s: float) -> None:
        """A queue that only stands is no overload. It becomes one when a request is rejected or overdue."""
        account = self._account(spec.tenant, now_s)
        account.missed_s = now_s
        account.learn_limit(spec)

    def charge(self, spec: Spec, node: Node, record: Record, now_s: float) -> None:
        """Count the node time of a request that this node has answered."""
        profile, sequences = profile_of(node), len(spec.prompt_tokens)
        prompt, output = record.input_tokens, record.output_tokens / sequences
        share = max((prompt + output / 2) / node.memory.capacity_tokens, 1 / node.max_sequences)
        costs = profile.step_s, profile.cached_s_per_token, profile.generated_s_per_token
        used_s = sequences * node_time_s(
            profile.prompt_s(prompt, record.cached_tokens), *costs, prompt, output, share
        )
        account = self._account(spec.tenant, now_s)
        account.used_s += used_s / spec.weight
        self._most_used_s = max(self._most_used_s, account.used_s)
        self._mean_node_time_s += (used_s - self._mean_node_time_s) / _AVERAGED

    def window(self, now_s: float) -> list[T]:
        """The requests for the next decision, in arrival order: the new, and the held that are due first."""
        held = [*self._held.values()] if len(self._held) <= WINDOW else self._due_first(now_s)
        overdue = {e.spec.tenant: e.spec for e in held if e.spec.patient and e.due_s < now_s}
        self._overdue_since_s = min(self._overdue_since_s, now_s) if overdue else math.inf
        for spec in overdue.values():
            self.count_miss(spec, now_s)
        entries = sorted([*held, *self._new.values()], key=lambda entry: (entry.arrived_s, entry.number))
        return [self._items[entry.number] for entry in entries]

    def describe(self, snapshot: Snapshot, now_s: float) -> None:
        """Add to a snapshot of the window what it cannot show: its tenants' past, and the overdue's."""
        accounts = {name: self._account(name, now_s) for name in {each.tenant for each in snapshot.requests}}
        least_s = min((each.used_s for each in accounts.values() if each.held), default=self._most_used_s)
        self._level_s = max(self._level_s, least_s, self._most_used_s - _MOST_LEAD_S)
        snapshot.tenants = {
            name: Tenant(max(each.used_s - self._level_s, 0.0), each.standing_s / each.limit_s)
            for name, each in accounts.items()
        }
        snapshot.overdue_stalled_s = max(now_s - self._overdue_since_s, 0.0)

    def overdue(self, now_s: float) -> tuple[int, float]:
        """How many patient requests can no longer be on time, and the longest wait among them."""
        entries = *self._held.values(), *self._new.values()
        arrivals_s = [e.arrived_s for e in entries if e.spec.patient and e.due_s < now_s]
        return len(arrivals_s), now_s - min(arrivals_s, default=now_s)

    @property
    def node_time_s(self) -> float:
        """A forecast of the node time that all the waiting requests need."""
        return len(self) * self._mean_node_time_s

    def _due_first(self, now_s: float) -> list[_Entry]:
        """The lanes take turns: those of the highest priority first, then those of the least served."""

        def rank(lane: list[_Entry]) -> tuple[int, float]:
            return -lane[0].spec.priority, self._accounts[lane[0].spec.tenant].used_s

        def in_turn(lanes: list[list[_Entry]], most: int) -> Iterator[_Entry]:
            turns = zip_longest(*heapq.nsmallest(most, lanes, key=rank))
            return islice((entry for turn in turns for entry in turn if entry), most)

        on_time, overdue = [], []
        for lane in self._lanes.values():
            if late := bisect_left(lane, (now_s,)) if lane[0].spec.patient else 0:
                overdue.append(lane[: min(late, OVERDUE_WINDOW)])
            if late < len(lane):
                on_time.append(lane[late : late + WINDOW])
        oldest = min((lane[0] for lane in self._lanes.values()), key=lambda entry: entry.due_s)
        shown = *in_turn(on_time, WINDOW), *in_turn(overdue, OVERDUE_WINDOW), oldest
        return list({entry.number: entry for entry in shown}.values())

    def _account(self, tenant: str, now_s: float) -> _Account:
        if (account := self._accounts.get(tenant)) is None:
            if len(self._accounts) > len(self._lanes) + _IDLE_TENANTS_KEPT:
                del self._accounts[next(name for name, each in self._accounts.items() if not each.held)]
            account = self._accounts[tenant] = _Account(as_of_s=now_s)
        self._accounts.move_to_end(tenant)
        account.advance(now_s)
        account.used_s = max(account.used_s, self._level_s)
        return account


def needs_another_look(shown: int, before: int, after: int) -> bool:
    """Whether to decide again at once: a decision emptied much of its window, and more lie beyond."""
    return before > shown and before - after >= OVERDUE_WINDOW // 2
