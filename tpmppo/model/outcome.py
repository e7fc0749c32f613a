"""How a request ends, and where its time went."""

from dataclasses import dataclass
from enum import StrEnum

# The downlink solver aims some users exactly at their deadline; rounding must not make them late.
_ROUNDING_S = 1e-9
OOM_PENALTY = 0.5
LATENCY_PARTS = ("wait", "uplink", "batching", "inference", "downlink")


class Outcome(StrEnum):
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
    """One ended request. `slot` is the slot that decided it; only an answered request has a `timing`."""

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
