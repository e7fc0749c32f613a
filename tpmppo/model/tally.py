"""Totals over ended requests: the same for the simulator and for live users."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import TypedDict

from tpmppo.model.outcome import Outcome, Record, paper_reward

# Older slots are summed up and dropped, so that a load that runs for days does not grow.
_OPEN_SLOTS = 20_000


class ClassTotals(TypedDict):
    requests: float
    goodput: float
    goodput_ratio: float


class Totals(TypedDict):
    requests: float
    goodput: float
    goodput_ratio: float
    throughput: float
    rejected: float
    oom: float
    late: float
    failed: float
    cancelled: float
    reward: float
    good_tokens: float
    by_class: dict[str, ClassTotals]


def next_power_of_two(tokens: int) -> int:
    return 1 << (tokens - 1).bit_length()


def _reward(slot: Counter[Outcome]) -> float:
    return paper_reward(slot[Outcome.GOOD], slot[Outcome.OOM], slot.total())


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
    """

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.outcomes: Counter[Outcome] = Counter()
        self._good_tokens = 0
        self._episodes = 1
        self._by_class: defaultdict[tuple[int, int], Counter[Outcome]] = defaultdict(Counter)
        self._by_slot: defaultdict[int, Counter[Outcome]] = defaultdict(Counter)
        self._settled_reward = 0.0
        self._settled_slots = 0
        for record in records:
            self.add(record)

    def add(self, record: Record) -> None:
        request_class = next_power_of_two(record.input_tokens), next_power_of_two(record.max_output_tokens)
        for counts in (self.outcomes, self._by_class[request_class], self._by_slot[record.slot]):
            counts[record.outcome] += 1
        if record.outcome is Outcome.GOOD:
            self._good_tokens += record.output_tokens
        if len(self._by_slot) > _OPEN_SLOTS:
            self._settled_reward += _reward(self._by_slot.pop(next(iter(self._by_slot))))
            self._settled_slots += 1

    @classmethod
    def pooled(cls, episodes: Iterable["Tally"]) -> "Tally":
        """One tally whose totals are means per episode, with ratios summed before dividing."""
        pool = cls()
        pool._episodes = 0
        for episode in episodes:
            pool._episodes += episode._episodes
            pool.outcomes += episode.outcomes
            pool._good_tokens += episode._good_tokens
            reward, slots = episode._summed_reward()
            pool._settled_reward += reward
            pool._settled_slots += slots
            for request_class, counts in episode._by_class.items():
                pool._by_class[request_class] += counts
        return pool

    def totals(self) -> Totals:
        """`reward` is the paper's, over the slots with a request; `good_tokens` is on-time output."""
        overall, (reward, slots) = self._summary(self.outcomes), self._summed_reward()
        mean = {outcome: self._per_episode(self.outcomes[outcome]) for outcome in Outcome}
        return Totals(
            requests=overall["requests"],
            goodput=overall["goodput"],
            goodput_ratio=overall["goodput_ratio"],
            throughput=mean[Outcome.GOOD] + mean[Outcome.LATE],
            rejected=mean[Outcome.REJECTED],
            oom=mean[Outcome.OOM],
            late=mean[Outcome.LATE],
            failed=mean[Outcome.FAILED],
            cancelled=mean[Outcome.CANCELLED],
            reward=reward / max(slots, 1),
            good_tokens=self._per_episode(self._good_tokens),
            by_class={
                f"{prompt}x{cap}": self._summary(counts)
                for (prompt, cap), counts in sorted(self._by_class.items())
            },
        )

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
        )
