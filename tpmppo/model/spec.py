"""What a request asks for. The simulator, the controller and the nodes all hold this one type."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from tpmppo.model.channel import Link
from tpmppo.model.outcome import DEFAULT_TTFT_S, Limits
from tpmppo.model.snapshot import Request, Running

OnMiss = Literal["wait", "reject"]  # What becomes of a request that cannot be on time.
YARDSTICK = Limits(ttft_s=DEFAULT_TTFT_S)  # Tells `good` from `late` where no limit was stated.
MAX_PRIORITY = 1_000_000  # The lowest is its negative.
MAX_TENANT_CHARACTERS = 256


def is_patient(on_miss: OnMiss | None, *, has_limits: bool) -> bool:
    """Under continuous batching, a request waits if it asks to, or else if nobody stated a limit for it."""
    return on_miss == "wait" if on_miss else not has_limits


class Spec(NamedTuple):
    """A request's sizes and limits, who sent it and where it may run. It never changes once it is queued."""

    prompt_tokens: tuple[int, ...]  # One item for each sequence.
    max_output_tokens: int  # The cap on each sequence.
    limits: Limits
    slo_s: float  # The deadline, or without one a deadline that stands for the other limits.
    open_cap: bool = False  # The client set no cap, so `max_output_tokens` is what the context has left.
    user_id: str = ""
    model: str | None = None  # None means any model.
    nodes: frozenset[str] | None = None  # The nodes that may serve it. None means all.
    patient: bool = False  # It waits and is served late, where a firm request would be rejected.
    priority: int = 0  # A higher one goes first.
    tenant: str = ""  # Whoever its fair share is owed to.
    weight: float = 1.0  # The size of that tenant's share.
    upload_bytes: int = 0  # The size of its upload. 0 means that of its prompt's tokens.

    @property
    def lengths(self) -> list[tuple[int, int]]:
        """The prompt and the cap of each sequence."""
        return [(prompt, self.max_output_tokens) for prompt in self.prompt_tokens]

    @property
    def longest_wait_s(self) -> float:
        """After waiting this long it cannot be on time. With only a TPOT, that is the default TTFT."""
        limit_s = min(self.limits.deadline_s, self.limits.ttft_s)
        return limit_s if limit_s < math.inf else DEFAULT_TTFT_S

    def upload_bits(self, bits_per_token: float) -> float:
        return 8 * self.upload_bytes or sum(self.prompt_tokens) * bits_per_token

    def sized(self, links: Iterable[Link], bits_per_token: float) -> tuple[Link, ...]:
        """Links for plain tokens, with this request's upload spread over its prompt."""
        if not self.upload_bytes:
            return tuple(links)
        larger = self.upload_bits(bits_per_token) / (sum(self.prompt_tokens) * bits_per_token)
        return tuple(Link(larger * uplink_s, downlink_s) for uplink_s, downlink_s in links)

    def waiting(
        self,
        prompt_tokens: int,
        waited_s: float,
        links: tuple[Link, ...],
        cached_tokens: tuple[int, ...] = (),
        snr_db: Sequence[float] = (),
    ) -> Request:
        """A scheduler's view of one sequence that waits for a decision."""
        deadline_s, ttft_s, tpot_s = self.limits
        return Request(
            prompt_tokens,
            self.max_output_tokens,
            self.slo_s,
            waited_s,
            links,
            ttft_s,
            tpot_s,
            deadline_s < math.inf,
            cached_tokens,
            self.patient,
            self.priority,
            self.tenant,
            self.weight,
            self.user_id,
            self.upload_bytes,
            snr_db,
        )

    def running(
        self,
        prompt_tokens: int,
        link: Link,
        age_s: float,
        first_token_s: float,
        generated_tokens: int,
        cached_tokens: int,
        prefill_tokens: int,
    ) -> Running:
        """A scheduler's view of one sequence on a node.

        Both times count from the request's arrival. `first_token_s` is infinite until that token is made.
        """
        deadline_s, ttft_s, tpot_s = self.limits
        first_token_s = min(first_token_s, age_s)
        sizes = prompt_tokens, self.max_output_tokens, generated_tokens
        limits = ttft_s - first_token_s, tpot_s, deadline_s < math.inf
        progress = age_s - first_token_s, cached_tokens, prefill_tokens
        return Running(*sizes, self.slo_s - age_s, link, *limits, *progress, self.priority, self.tenant)
