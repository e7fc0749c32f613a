"""How a request ends, and where its time went."""

from dataclasses import dataclass
from enum import StrEnum

# The downlink solver aims some users exactly at their deadline; rounding must not make them late.
_ROUNDING_S = 1e-9
OOM_PENALTY = 0.5
LATENCY_PARTS = ("wait", "uplink", "batching", "inference", "downlink")


class Outcome(StrEnum):
    """How a request ended. Each is also its lower-case name, as a string.

    Attributes:
        GOOD: Answered within its deadline. Goodput counts these.
        LATE: Answered after it.
        OOM: Its batch did not fit in memory.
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


def answered(e2e_s: float, slo_s: float) -> Outcome:
    return Outcome.GOOD if e2e_s <= slo_s + _ROUNDING_S else Outcome.LATE


def paper_reward(good: float, oom: float, requests: float) -> float:
    """The paper's reward for a slot with at least one request."""
    return (good - OOM_PENALTY * oom) / requests


def goodput_objective(good: float, requests: float, failure_cost: float = 1.0) -> float:
    return good - failure_cost * (requests - good)
