"""The scheduler's interface: a snapshot in, one choice per request out."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from enum import Enum
from numbers import Integral
from typing import Final, Protocol

from tpmppo.errors import SchedulerError
from tpmppo.model.batch import BandWeights
from tpmppo.model.snapshot import Snapshot


class Unplaced(Enum):
    REJECT = "reject"
    HOLD = "hold"


REJECT: Final = Unplaced.REJECT
"""The choice to give a request no node. Its user hears so at the end of the slot.

Example:
    >>> import tpmppo
    >>> class Closed:
    ...     def decide(self, snapshot):
    ...         return [tpmppo.REJECT] * len(snapshot.requests)
    >>> {record.outcome.value for record in tpmppo.run_episode(tpmppo.load_scenario("paper"), Closed())}
    {'rejected'}
"""

HOLD: Final = Unplaced.HOLD
"""The choice to see a request again in the next slot. It needs continuous batching.

A request that is held past its deadline is rejected.

Example:
    >>> import tpmppo
    >>> class AfterOneSecond:
    ...     def decide(self, snapshot):
    ...         return [tpmppo.HOLD if request.waited_s < 1 else 0 for request in snapshot.requests]
    >>> records = tpmppo.run_episode(tpmppo.load_scenario("trace-a100"), AfterOneSecond())
    >>> min(record.timing.wait_s for record in records if record.timing) >= 1
    True
"""

Choice = int | Unplaced
"""An index into `snapshot.nodes`, `REJECT`, or under continuous batching `HOLD` for a later slot.

Example:
    >>> from tpmppo import REJECT, Choice
    >>> [isinstance(value, Choice) for value in (2, REJECT, "node-2")]
    [True, True, False]
"""

# A choice as a number, for arrays and networks. Node j is the action j + 1.
HOLD_ACTION, REJECT_ACTION = -1, 0


def action_of(choice: Choice) -> int:
    return HOLD_ACTION if choice is HOLD else REJECT_ACTION if choice is REJECT else choice + 1


def choice_of(action: int) -> Choice:
    return HOLD if action == HOLD_ACTION else REJECT if action == REJECT_ACTION else action - 1


class Scheduler(Protocol):
    """Any object with a `decide` method. The same one runs in the simulator and in a live controller.

    `decide` gets a `Snapshot` at the end of each slot, or in a continuous simulation as requests arrive. It
    returns a `Choice` for each request. A chosen node must be one of `snapshot.candidates(request)`. The
    `Allocator` runs afterwards.

    Example:
        >>> import tpmppo
        >>> class FirstIdle:
        ...     def decide(self, snapshot):
        ...         candidates = map(snapshot.candidates, snapshot.requests)
        ...         return [nodes[0] if nodes else tpmppo.REJECT for nodes in candidates]
        >>> records = tpmppo.run_episode(tpmppo.load_scenario("paper"), FirstIdle())
        >>> records[0].node
        'node-1'
    """

    def decide(self, snapshot: Snapshot) -> Sequence[Choice]:
        """One choice per request, in the same order. Synchronous, with no I/O."""


class PlansAtCaps:
    """Base class of a scheduler that rejects what would be late at its cap, even in an idle cell."""


class BandSplitter(ABC):
    """Base class of a scheduler that shares out the bands itself. It runs only in the simulator."""

    @abstractmethod
    def decide_with_bands(self, snapshot: Snapshot) -> tuple[Sequence[Choice], Sequence[BandWeights]]: ...


class ReadsBacklogs:
    """Base class of a scheduler that needs only each node's `backlog`.

    A router lets queues grow without bound, and listing them at each arrival would take quadratic time.
    """


class Oracle(ABC):
    """Base class of a baseline that is told the true output lengths. It runs only in the simulator."""

    @abstractmethod
    def decide_knowing(self, snapshot: Snapshot, outputs: Sequence[int]) -> Sequence[Choice]: ...


def checked_choices(snapshot: Snapshot, answer: object) -> list[Choice]:
    """A scheduler's answer as plain choices, or an error that says what is wrong with it."""
    choices = list(answer) if isinstance(answer, Iterable) else None
    if choices is None or len(choices) != len(snapshot.requests):
        got = repr(answer) if choices is None else f"{len(choices)} choices"
        raise SchedulerError(
            f"decide() returned {got} for {len(snapshot.requests)} requests. Return one choice per request."
        )
    return [_checked(snapshot, n, choice) for n, choice in enumerate(choices)]


def _checked(snapshot: Snapshot, n: int, choice: object) -> Choice:
    if choice is REJECT:
        return REJECT
    if choice is HOLD and snapshot.batching == "continuous":
        return HOLD
    if type(choice) is int or (isinstance(choice, Integral) and not isinstance(choice, bool)):
        j = int(choice)
        if 0 <= j < len(snapshot.nodes) and snapshot.nodes[j].available:  # noqa: SIM102
            if snapshot.requests[n].links[j].reachable:
                return j
    raise SchedulerError(
        f"decide() chose {choice!r} for request {n}. Choose tpmppo.REJECT or one of "
        f"snapshot.candidates(request), here {snapshot.candidates(snapshot.requests[n])}. "
        "tpmppo.HOLD needs continuous batching."
    )


def batches_of(choices: Sequence[Choice]) -> dict[int, list[int]]:
    """The indices of the requests sent to each node."""
    batches: dict[int, list[int]] = {}
    for n, choice in enumerate(choices):
        if not isinstance(choice, Unplaced):
            batches.setdefault(choice, []).append(n)
    return batches
