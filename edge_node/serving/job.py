"""One request on a node, from its announcement to its report."""

from dataclasses import dataclass

from tpmppo.model.outcome import Outcome, Record, Timing, answered
from tpmppo.protocol.internal import Admission, Report


@dataclass(slots=True, eq=False)
class Job:
    """Times that end in `_at_s` are on the node's clock.

    The two token counts start as the ticket's, and become the true ones as those are learned.
    """

    admission: Admission
    slot: int
    announced_at_s: float
    input_tokens: int
    output_tokens: int
    started_at_s: float = 0.0
    first_token_at_s: float | None = None
    ready_at_s: float = 0.0
    decode_steps: int = 0
    downlink_share: float = 0.0
    downlink_s: float = 0.0

    @classmethod
    def announced(cls, admission: Admission, slot: int, now_s: float) -> "Job":
        return cls(admission, slot, now_s, admission.input_tokens, admission.max_output_tokens)

    @property
    def total_tokens(self) -> int:
        """Prompt + cap, as on the ticket."""
        return self.admission.input_tokens + self.admission.max_output_tokens

    @property
    def deadline_at_s(self) -> float:
        return self.announced_at_s + self.admission.remaining_s

    def infer_first_token(self, prefill_share: float) -> None:
        """An answer that is not streamed shows no first token, so the latency model splits its time."""
        if self.first_token_at_s is None:
            self.first_token_at_s = self.started_at_s + prefill_share * (self.ready_at_s - self.started_at_s)

    def report(self, node: str, unanswered: Outcome | None) -> Report:
        admission = self.admission
        timing = None if unanswered else self._timing()
        record = Record(
            unanswered or answered(self._timing().e2e_s, admission.waited_s + admission.remaining_s),
            self.slot,
            admission.input_tokens,
            admission.max_output_tokens,
            output_tokens=0 if unanswered else self.output_tokens,
            node=node,
            timing=timing,
        )
        return Report(request_id=admission.request_id, record=record)

    def _timing(self) -> Timing:
        assert self.first_token_at_s is not None
        before_engine_s = self.started_at_s - self.announced_at_s
        uplink_s = min(self.admission.uplink_s, before_engine_s)
        return Timing(
            wait_s=self.admission.waited_s,
            uplink_s=uplink_s,
            batching_s=before_engine_s - uplink_s,
            prefill_s=self.first_token_at_s - self.started_at_s,
            decode_s=max(self.ready_at_s - self.first_token_at_s, 0.0),
            downlink_s=self.downlink_s,
            decode_steps=self.decode_steps,
        )
