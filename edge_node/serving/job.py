"""A request on a node, from its admission to its report."""

from asyncio import TimerHandle
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

from tpmppo.model.outcome import Outcome, Record, Timing
from tpmppo.model.progress import Progress
from tpmppo.protocol.base import Usage
from tpmppo.protocol.internal import Report
from tpmppo.service.tasks import Interrupt


class Batch(Protocol):
    """Jobs that were admitted together. It settles when each may enter the engine, and when it is sent."""

    exclusive: ClassVar[bool]  # It has the node to itself, and reserves its memory in advance.
    most_margin: ClassVar[float]  # The upper limit on the latency margin that the node reports.

    async def enter(self, job: "Job") -> None:
        """The job's prompt is here. Returns when the engine may have it, or raises `oom`."""

    async def deliver(self, job: "Job") -> None:
        """The engine has finished the job. Returns when it has its share of the downlink."""

    def leave(self, job: "Job") -> None:
        """The job has ended, at any stage, and its blocks are free."""


@dataclass(slots=True, eq=False)
class Job:
    """What only the node needs to know of a request, beside its progress."""

    progress: Progress
    admitted_at_s: float  # Times that end in `_at_s` are on the node's clock.
    arrived_at_s: float
    upload_s: float  # The time from its admission until it should be able to start.
    output_tokens: int  # The cap at first, and in the end the mean output of its sequences.
    ticket: str | None = None
    estimated: bool = False  # Its upload's time is not known until its prompt has come.
    batch: Batch = field(init=False)
    expiry: TimerHandle | None = None  # Set if it was announced, until its prompt comes.
    interrupt: Interrupt | None = None  # Set once its prompt has come.

    cold: bool = False  # Its model was not loaded as it started, so its time says nothing of the speed.
    events: int = 0  # Those of its stream so far.
    keep_alives: int = 0  # The writes that had only comments.
    progress_at_s: float = 0.0  # When it reached the engine, or last showed progress there.
    usage: Usage | None = None
    doubtful_share: float = 0.0  # How far off the progress's `cached_share` may be.
    ready_s: float = 0.0  # From its arrival until its answer could go on the downlink.
    decode_steps: int = 0
    downlink_share: float = 0.0
    downlink_s: float = 0.0
    by_fallback: bool = False  # The allocator failed, so the solver gave it that share.
    report: Report | None = None  # Set as it ends.

    @property
    def lengths(self) -> list[tuple[int, int]]:
        """The prompt and the output of each sequence."""
        return [(prompt, self.output_tokens) for prompt in self.progress.prompt_tokens]

    def prefilled_by(self, at_s: float) -> bool:
        return self.arrived_at_s + self.progress.first_token_s <= at_s

    def finished(self, usage: Usage, context_tokens: int) -> None:
        """Take the true lengths from the engine's answer. No output can be longer than the context."""
        progress = self.progress
        if usage.output_tokens > (most_tokens := context_tokens * len(progress.prompt_tokens)):
            usage = usage._replace(output_tokens=most_tokens)
        self.usage, self.output_tokens = usage, -(-usage.output_tokens // len(progress.prompt_tokens))
        self.decode_steps = max(self.output_tokens - 1, 0)
        if len(progress.prompt_tokens) == 1 and usage.input_tokens:
            progress.prompt_tokens = (usage.input_tokens,)
        if usage.cached_tokens is not None and usage.input_tokens:
            progress.cached_share = min(usage.cached_tokens / usage.input_tokens, 1.0)
            self.doubtful_share = 0.0

    def end(self, node: str, unanswered: Outcome | None) -> Report:
        """`unanswered` is the outcome of a job that has no answer."""
        progress, spec = self.progress, self.progress.spec
        usage, timing = (None, None) if unanswered else (self.usage, self._timing())
        missed = spec.limits.missed(timing) if timing else ()
        record = Record(
            unanswered or (Outcome.LATE if missed else Outcome.GOOD),
            progress.slot,
            max(spec.prompt_tokens),
            spec.max_output_tokens,
            output_tokens=usage.output_tokens if usage else 0,
            node=node,
            timing=timing,
            missed=missed,
            cached_tokens=int(progress.cached_share * max(spec.prompt_tokens)) if timing else 0,
        )
        sequences = len(spec.prompt_tokens)
        self.report = Report(request_id=progress.id, record=record, sequences=sequences, usage=usage)
        return self.report

    def _timing(self) -> Timing:
        progress = self.progress
        before_engine_s = progress.started_s - progress.wait_s
        uplink_s = min(progress.uplink_s, before_engine_s)
        return Timing(
            wait_s=progress.wait_s,
            uplink_s=uplink_s,
            batching_s=before_engine_s - uplink_s,
            prefill_s=progress.first_token_s - progress.started_s,
            decode_s=max(self.ready_s - progress.first_token_s, 0.0),
            downlink_s=self.downlink_s,
            decode_steps=self.decode_steps,
        )
