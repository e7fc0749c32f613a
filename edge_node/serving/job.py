"""One request on a node, from its announcement to its report."""

from dataclasses import dataclass

from tpmppo.model.outcome import Outcome, Record, Timing
from tpmppo.protocol.internal import Admission, Report, Usage


@dataclass(slots=True, eq=False)
class Job:
    """Times that end in `_at_s` are on the node's clock.

    `prompt_tokens` has one item for each sequence, and `output_tokens` is their mean output. Both start as
    the ticket's, and become the true ones as those are learned. So do `cached_share`, the part of the
    prompt in the prefix cache, and `prefilled_at_s`. `events` counts those of its stream.
    """

    admission: Admission
    slot: int
    announced_at_s: float
    prompt_tokens: list[int]
    output_tokens: int
    usage: Usage | None = None
    cached_share: float = 0.0
    doubtful_share: float = 0.0  # how far off `cached_share` may be
    proxied: bool = False
    streamed: bool = False
    events: int = 0
    started_at_s: float = 0.0
    prefilled_at_s: float = 0.0
    ended: bool = False
    first_token_at_s: float | None = None
    ready_at_s: float = 0.0
    decode_steps: int = 0
    downlink_share: float = 0.0
    downlink_s: float = 0.0

    @classmethod
    def announced(cls, admission: Admission, slot: int, now_s: float) -> "Job":
        return cls(admission, slot, now_s, admission.prompt_tokens, admission.max_output_tokens)

    @property
    def total_tokens(self) -> list[int]:
        """Prompt + cap of each sequence, as on the ticket."""
        return [prompt + self.admission.max_output_tokens for prompt in self.admission.prompt_tokens]

    @property
    def lengths(self) -> list[tuple[int, int]]:
        """The prompt and the output of each sequence."""
        return [(prompt, self.output_tokens) for prompt in self.prompt_tokens]

    @property
    def deadline_at_s(self) -> float:
        return self.announced_at_s + self.admission.remaining_s

    def prefilled_by(self, at_s: float) -> bool:
        """A stream's prefill is over only once its first token has been seen."""
        return (self.ended or self.events > 0 or not self.streamed) and self.prefilled_at_s <= at_s

    def finished(self, usage: Usage) -> None:
        """Take the true lengths from the engine's answer."""
        self.usage, self.output_tokens = usage, -(-usage.output_tokens // len(self.prompt_tokens))
        if len(self.prompt_tokens) == 1 and usage.input_tokens:
            self.prompt_tokens = [usage.input_tokens]
        if usage.cached_tokens is not None and usage.input_tokens:
            self.cached_share = min(usage.cached_tokens / usage.input_tokens, 1.0)
            self.doubtful_share = 0.0

    def infer_first_token(self, prefill_share: float) -> None:
        """An answer that is not streamed shows no first token, so the latency model splits its time."""
        if self.first_token_at_s is None:
            self.first_token_at_s = self.started_at_s + prefill_share * (self.ready_at_s - self.started_at_s)

    def report(self, node: str, unanswered: Outcome | None) -> Report:
        admission, usage = self.admission, None if unanswered else self.usage
        timing = None if unanswered else self._timing()
        missed = admission.limits.missed(timing) if timing else ()
        record = Record(
            unanswered or (Outcome.LATE if missed else Outcome.GOOD),
            self.slot,
            max(admission.prompt_tokens),
            admission.max_output_tokens,
            output_tokens=usage.output_tokens if usage else 0,
            node=node,
            timing=timing,
            missed=missed,
            cached_tokens=int(self.cached_share * max(admission.prompt_tokens)) if timing else 0,
        )
        sequences = len(self.prompt_tokens)
        return Report(request_id=admission.request_id, record=record, sequences=sequences, usage=usage)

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
