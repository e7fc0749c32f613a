"""The allocator's interface: transfers that start together on one band in, a share for each out."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import NamedTuple, Protocol

from tpmppo.errors import InputError
from tpmppo.model.bandwidth import downlink_shares, proportional_shares, uplink_shares


class Transfer(NamedTuple):
    """An upload or a download, as an `Allocator` sees it: by the channel's estimate.

    Attributes:
        user: Whose it is.
        bits: Its size.
        need_s: The time that it would take with the whole band.
        margin_s: The time until its request's deadline; negative once that has passed.

    Example:
        >>> from tpmppo import Transfer
        >>> photo = Transfer("user-1", bits=24e6, need_s=2.4, margin_s=8.0)
        >>> f"{photo.bits / photo.need_s / 1e6:.0f} Mbit/s"
        '10 Mbit/s'
    """

    user: str
    bits: float
    need_s: float
    margin_s: float


class Allocator(Protocol):
    """Any object with the methods `uplink` and `downlink`. It shares a node's band among a batch's transfers.

    Each method returns a number above 0 for each `Transfer`, and the band is shared in proportion to them.

    Example:
        >>> import tpmppo
        >>> class ShortestFirst:
        ...     def uplink(self, transfers):
        ...         return [1 / transfer.need_s for transfer in transfers]
        ...     downlink = uplink
        >>> cell = tpmppo.load_scenario("edge-vision")
        >>> scheduler = tpmppo.load_scheduler("deadline", cell)
        >>> def upload_s(allocator):
        ...     records = tpmppo.run_episode(cell, scheduler, allocator=allocator)
        ...     return sum(record.timing.uplink_s for record in records if record.timing)
        >>> upload_s(ShortestFirst()) < upload_s(None)
        True
    """

    def uplink(self, transfers: Sequence[Transfer]) -> Sequence[float]: ...

    def downlink(self, transfers: Sequence[Transfer]) -> Sequence[float]: ...


class Solvers:
    """The paper's two solvers."""

    def uplink(self, transfers: Sequence[Transfer]) -> list[float]:
        return uplink_shares([transfer.need_s for transfer in transfers])

    def downlink(self, transfers: Sequence[Transfer]) -> list[float]:
        return downlink_shares([t.need_s for t in transfers], [t.margin_s for t in transfers])


class EqualShares:
    def uplink(self, transfers: Sequence[Transfer]) -> list[float]:
        return [1.0] * len(transfers)

    downlink = uplink


def checked_shares(allocator: Allocator, transfers: Sequence[Transfer], *, downlink: bool) -> list[float]:
    """An allocator's answer as shares that sum to 1. A wired user needs none, and is not shown to it."""
    if not (shown := [transfer for transfer in transfers if transfer.need_s]):
        return [0.0] * len(transfers)
    answer: object = allocator.downlink(shown) if downlink else allocator.uplink(shown)
    weights = list(answer) if isinstance(answer, Iterable) else []
    if len(weights) != len(shown) or not all(
        isinstance(w, Real) and 0 < float(w) < math.inf for w in weights
    ):
        raise InputError(
            f"{type(allocator).__name__}.{'downlink' if downlink else 'uplink'}() returned {answer!r:.200} "
            f"for {len(shown)} transfers. Return one finite number above 0 for each."
        )
    shares = iter(proportional_shares(list(map(float, weights))))
    return [next(shares) if transfer.need_s else 0.0 for transfer in transfers]
