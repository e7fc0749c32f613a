"""How a request ends, and where its time went."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple, Self

# The downlink solver aims some users exactly at their deadline; rounding must not make them late.
_ROUNDING_S = 1e-9
OOM_PENALTY = 0.5
LIMITS = ("deadline", "ttft", "tpot")
DEFAULT_TTFT_S = 30.0
_DEFAULT_SLOWDOWN = 2  # Without a limit on TPOT, assume this many times the TPOT on an idle node.
LATENCY_PARTS = ("wait", "uplink", "batching", "inference", "downlink")


class Outcome(StrEnum):
    """How a request ended. Each is also its lower-case name, as a string.

    Attributes:
        GOOD: Answered within every limit that it has: deadline, TTFT and TPOT. Goodput counts these.
        LATE: Answered, but outside one of them.
        OOM: Its static batch did not fit in memory, or it alone exceeds what its node can hold.
        REJECTED: Given no node.
        FAILED: Live only: a fault.
        CANCELLED: Live only: its user left.

    Example:
        >>> from tpmppo import Outcome
        >>> Outcome("late") is Outcome.LATE, Outcome.GOOD == "good"
        (True, True)
    """

    GOOD = "good"
    LATE = "late"
    OOM = "oom"
    REJECTED = "rejected"
    FAILED = "failed"
    CANCELLED = "cancelled"


@dataclass(slots=True)
class Timing:
    """The paper's five parts of end-to-end latency, with inference split into prefill and decoding."""

    wait_s: float
    uplink_s: float
    batching_s: float
    prefill_s: float
    decode_s: float
    downlink_s: float
    decode_steps: float

    @property
    def inference_s(self) -> float:
        return self.prefill_s + self.decode_s

    @property
    def ttft_s(self) -> float:
        return self.wait_s + self.uplink_s + self.batching_s + self.prefill_s

    @property
    def tpot_s(self) -> float | None:
        return self.decode_s / self.decode_steps if self.decode_steps > 0 else None

    @property
    def e2e_s(self) -> float:
        return self.ttft_s + self.decode_s + self.downlink_s

    @property
    def on_node_s(self) -> float:
        """From the decision to the end of the downlink."""
        return self.e2e_s - self.wait_s


@dataclass(slots=True)
class Record:
    """One ended request.

    Attributes:
        outcome: How it ended.
        slot: The slot that decided it.
        input_tokens: The length of its prompt.
        max_output_tokens: Its cap.
        output_tokens: The length of its answer, or 0 if it got none.
        node: The name of the node that it was sent to, if any.
        timing: Where its time went, if it was answered: `wait_s`, `uplink_s`, `batching_s`, `prefill_s`,
            `decode_s` and `downlink_s`, and from these `ttft_s`, `tpot_s` and `e2e_s`.
        missed: The limits that a late request missed, of "deadline", "ttft" and "tpot".
        wanted_tokens: The length that its answer has or would have had, or 0 if that is unknown.
        cached_tokens: The part of its prompt that the node found in its prefix cache.
        preempted: Whether the engine ever dropped it from a full KV cache, to compute it again.
        rejected_after_s: The time from its arrival to its rejection, if it was rejected.
        tenant: Whoever its fair share was owed to.
        user: Who sent it.
        arrival_s: When it arrived, from the episode's start.
        ended_s: When it ended, likewise.
        slo_s: Its end-to-end deadline, or None if it had none.
        ttft_limit_s: Likewise, its limit on the time to the first token.
        tpot_limit_s: Likewise, its limit on the mean time for each later token.
        upload_bytes: The size of its upload, or 0 if that was just its tokens.
        estimated_snr_db: The uplink's SNR as the scheduler saw it, at its node or else at the best one.
            It is None for a wired user, and −inf in an outage.
        true_snr_db: What that SNR truly was as the request arrived.
        reason: Why it was rejected, if it was, such as "no_idle_node".
        fallback: Live only: the scheduler or the allocator failed, and the fallback decided in its place.

    Example:
        >>> import policy, tpmppo
        >>> paper = tpmppo.load_scenario("paper")
        >>> records = tpmppo.run_episode(paper, policy.load_scheduler("deadline", paper))
        >>> good = [record for record in records if record.outcome is tpmppo.Outcome.GOOD]
        >>> max(record.timing.e2e_s for record in good) <= max(paper.requests.slo_s)
        True
    """

    outcome: Outcome
    slot: int
    input_tokens: int
    max_output_tokens: int
    output_tokens: int = 0
    node: str | None = None
    timing: Timing | None = None
    missed: tuple[str, ...] = ()
    wanted_tokens: int = 0
    cached_tokens: int = 0
    preempted: bool = False
    rejected_after_s: float | None = None
    tenant: str = ""
    user: str = ""
    arrival_s: float = 0.0
    ended_s: float = 0.0
    slo_s: float | None = None
    ttft_limit_s: float | None = None
    tpot_limit_s: float | None = None
    upload_bytes: int = 0
    estimated_snr_db: float | None = None
    true_snr_db: float | None = None
    reason: str | None = None
    fallback: bool = False


class Limits(NamedTuple):
    """The limits that a request states. It is `good` if it meets them all."""

    deadline_s: float = math.inf
    ttft_s: float = math.inf
    tpot_s: float = math.inf

    @classmethod
    def stated(cls, *limits_s: float | None) -> Self:
        """From values in the order of the fields, where None is no limit."""
        return cls(*(limit_s or math.inf for limit_s in limits_s))

    def __str__(self) -> str:
        named = zip(("deadline", "TTFT", "TPOT"), self, strict=True)
        return ", ".join(f"{name} {limit_s:g} s" for name, limit_s in named if limit_s < math.inf)

    def missed(self, timing: Timing) -> tuple[str, ...]:
        """Which of `LIMITS` this timing misses. An answer of one token meets any limit on TPOT."""
        times_s = timing.e2e_s, timing.ttft_s, timing.tpot_s or 0.0
        judged = zip(LIMITS, times_s, self, strict=True)
        return tuple(name for name, time_s, limit_s in judged if answered(time_s, limit_s) is Outcome.LATE)

    def one_deadline_s(self, max_output_tokens: int, lone_tpot_s: float) -> float:
        """The stated deadline, or else TTFT + cap × TPOT. `lone_tpot_s` is the TPOT on an idle node."""
        if self.deadline_s < math.inf:
            return self.deadline_s
        ttft_s = self.ttft_s if self.ttft_s < math.inf else DEFAULT_TTFT_S
        tpot_s = self.tpot_s if self.tpot_s < math.inf else _DEFAULT_SLOWDOWN * lone_tpot_s
        return ttft_s + max_output_tokens * tpot_s


NO_LIMITS = Limits()


def answered(e2e_s: float, slo_s: float) -> Outcome:
    return Outcome.GOOD if e2e_s <= slo_s + _ROUNDING_S else Outcome.LATE


def paper_reward(good: float, oom: float, requests: float) -> float:
    """The paper's reward for a slot with at least one request."""
    return (good - OOM_PENALTY * oom) / requests


def goodput_objective(good: float, requests: float, failure_cost: float = 1.0) -> float:
    return good - failure_cost * (requests - good)
