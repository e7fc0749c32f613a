"""Totals over ended requests: the same for the simulator and for live users."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import TypedDict

from tpmppo.model.outcome import LIMITS, Outcome, Record, paper_reward

# The most slots whose counts are kept. Older ones are reduced to their reward, to bound memory.
_OPEN_SLOTS = 20_000
# Likewise the most tenants. Those that come later are counted together, as `OTHER_TENANTS`.
_MOST_TENANTS, OTHER_TENANTS = 10_000, "(others)"


class ClassTotals(TypedDict):
    requests: float
    goodput: float
    goodput_ratio: float
    answered_ratio: float


class Totals(ClassTotals):
    throughput: float
    rejected: float
    oom: float
    late: float
    failed: float
    cancelled: float
    fallback: float
    reward: float
    good_tokens: float
    good_tokens_ratio: float
    missed: dict[str, float]
    prefix_hit_ratio: float
    preempted_ratio: float
    median_rejection_s: float | None
    by_class: dict[str, ClassTotals]
    by_tenant: dict[str, ClassTotals]


def next_power_of_two(tokens: int) -> int:
    return 1 << (tokens - 1).bit_length()


def _reward(slot: Counter[Outcome]) -> float:
    return paper_reward(slot[Outcome.GOOD], slot[Outcome.OOM], slot.total())


def _median(counts: Counter[float]) -> float | None:
    left = counts.total() / 2
    return next((value for value in sorted(counts) if (left := left - counts[value]) <= 0), None)


class Tally:
    """Counts the outcomes of one or more episodes. `totals()` has the fields of `tpmppo evaluate --json`.

    Args:
        records: One episode's. `add` counts more, and `Tally.pooled` joins several episodes.

    Attributes:
        outcomes: A `Counter` of the outcomes so far.

    Example:
        >>> from tpmppo import Outcome, Record, Tally
        >>> good, rejected = Record(Outcome.GOOD, 0, 100, 256, 200), Record(Outcome.REJECTED, 0, 512, 1024)
        >>> totals = Tally.pooled([Tally([good, rejected]), Tally([good, good])]).totals()
        >>> totals["goodput"], totals["goodput_ratio"]
        (1.5, 0.75)

        A class is prompt size × cap, each rounded up to a power of two:

        >>> totals["by_class"]["128x256"]["goodput_ratio"]
        1.0

        `answered_ratio` counts late answers too. Requests that name no tenant are the tenant "":

        >>> totals["by_tenant"][""]["answered_ratio"]
        0.75
    """

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.outcomes: Counter[Outcome] = Counter()
        self._sums: Counter[str] = Counter()
        self._rejections_s: Counter[float] = Counter()
        self._episodes = 1
        self._by_class: defaultdict[tuple[int, int], Counter[Outcome]] = defaultdict(Counter)
        self._by_tenant: defaultdict[str, Counter[Outcome]] = defaultdict(Counter)
        self._by_slot: defaultdict[int, Counter[Outcome]] = defaultdict(Counter)
        self._settled_reward = 0.0
        self._settled_slots = 0
        for record in records:
            self.add(record)

    def add(self, record: Record) -> None:
        request_class = next_power_of_two(record.input_tokens), next_power_of_two(record.max_output_tokens)
        for counts in (self.outcomes, self._by_class[request_class], self._by_slot[record.slot]):
            counts[record.outcome] += 1
        self._counts_of(record.tenant)[record.outcome] += 1
        sums = self._sums
        sums["wanted_tokens"] += record.wanted_tokens or record.output_tokens
        if record.outcome is Outcome.GOOD:
            sums["good_tokens"] += record.output_tokens
        if record.outcome in (Outcome.GOOD, Outcome.LATE):
            sums["served_prompt_tokens"] += record.input_tokens
            sums["cached_tokens"] += record.cached_tokens
            sums["preempted"] += record.preempted
        if record.fallback:
            sums["fallback"] += 1
        for limit in record.missed:
            sums[limit] += 1
        if record.rejected_after_s is not None:  # Rounded to three digits, to bound memory.
            self._rejections_s[float(f"{record.rejected_after_s:.3g}")] += 1
        if len(self._by_slot) > _OPEN_SLOTS:
            self._settled_reward += _reward(self._by_slot.pop(next(iter(self._by_slot))))
            self._settled_slots += 1

    @classmethod
    def pooled(cls, episodes: Iterable["Tally"]) -> "Tally":
        """One tally whose totals are means per episode, and whose ratios are over all their requests."""
        pool = cls()
        pool._episodes = 0
        for episode in episodes:
            pool._episodes += episode._episodes
            pool.outcomes += episode.outcomes
            pool._sums += episode._sums
            pool._rejections_s += episode._rejections_s
            reward, slots = episode._summed_reward()
            pool._settled_reward += reward
            pool._settled_slots += slots
            for request_class, counts in episode._by_class.items():
                pool._by_class[request_class] += counts
            for tenant, counts in episode._by_tenant.items():
                pool._counts_of(tenant).update(counts)
        return pool

    def totals(self) -> Totals:
        """`reward` is the paper's, over the slots with a request; `good_tokens` is on-time output."""
        reward, slots = self._summed_reward()
        mean = {outcome: self._per_episode(self.outcomes[outcome]) for outcome in Outcome}
        sums, served = self._sums, self.outcomes[Outcome.GOOD] + self.outcomes[Outcome.LATE]
        return Totals(
            **self._summary(self.outcomes),
            throughput=mean[Outcome.GOOD] + mean[Outcome.LATE],
            rejected=mean[Outcome.REJECTED],
            oom=mean[Outcome.OOM],
            late=mean[Outcome.LATE],
            failed=mean[Outcome.FAILED],
            cancelled=mean[Outcome.CANCELLED],
            fallback=self._per_episode(sums["fallback"]),
            reward=reward / max(slots, 1),
            good_tokens=self._per_episode(sums["good_tokens"]),
            good_tokens_ratio=sums["good_tokens"] / max(sums["wanted_tokens"], 1),
            missed={limit: self._per_episode(sums[limit]) for limit in LIMITS},
            prefix_hit_ratio=sums["cached_tokens"] / max(sums["served_prompt_tokens"], 1),
            preempted_ratio=sums["preempted"] / max(served, 1),
            median_rejection_s=_median(self._rejections_s),
            by_class={
                f"{prompt}x{cap}": self._summary(counts)
                for (prompt, cap), counts in sorted(self._by_class.items())
            },
            by_tenant={tenant: self._summary(counts) for tenant, counts in sorted(self._by_tenant.items())},
        )

    def _counts_of(self, tenant: str) -> Counter[Outcome]:
        has_room = tenant in self._by_tenant or len(self._by_tenant) < _MOST_TENANTS
        return self._by_tenant[tenant if has_room else OTHER_TENANTS]

    def _summed_reward(self) -> tuple[float, int]:
        reward = self._settled_reward + sum(map(_reward, self._by_slot.values()))
        return reward, self._settled_slots + len(self._by_slot)

    def _per_episode(self, count: int) -> float:
        return count / self._episodes if self._episodes > 1 else count

    def _summary(self, counts: Counter[Outcome]) -> ClassTotals:
        return ClassTotals(
            requests=self._per_episode(counts.total()),
            goodput=self._per_episode(counts[Outcome.GOOD]),
            goodput_ratio=counts[Outcome.GOOD] / max(counts.total(), 1),
            answered_ratio=(counts[Outcome.GOOD] + counts[Outcome.LATE]) / max(counts.total(), 1),
        )
