"""Estimates of how many tokens each running job has. Streaming to count them would slow the engine."""

from collections.abc import Callable
from dataclasses import dataclass

from edge_node.latency.correction import Correction
from edge_node.serving.job import Job
from tpmppo.model.shape import shape_of


@dataclass(slots=True)
class EngineTime:
    """One job's time on the engine. `elapsed_s` is measured, and the rest comes from the base model.

    `stalls_s` is the time in which it cannot decode: its own prefill, and those of jobs that joined later.
    `steps` is how many decoding steps would fit in `elapsed_s` if there were no stalls.
    """

    prefill_s: float
    stalls_s: float
    elapsed_s: float = 0.0
    steps: float = 0.0

    def predicted_s(self, output_tokens: int) -> float:
        return self.stalls_s + (output_tokens - 1) * (self.elapsed_s / self.steps if self.steps else 0.0)

    def generated_tokens(self, slowdown: float) -> int:
        decoding_s = self.elapsed_s / slowdown - self.stalls_s
        return 1 + int(self.steps * decoding_s / self.elapsed_s) if decoding_s > 0 else 0


class ProgressEstimator:
    def __init__(self, correction: Correction, clock: Callable[[], float]) -> None:
        self._correction, self._clock = correction, clock
        self._times: dict[Job, EngineTime] = {}
        self._advanced_at_s = clock()

    @property
    def longest_stall_s(self) -> float | None:
        """How long the engine may go without a token: a prefill of all that it holds. None if it is idle."""
        prefills_s = [time.prefill_s for time in self._times.values()]
        return sum(prefills_s) * self._correction.slowdown if prefills_s else None

    def join(self, job: Job) -> None:
        self.advance()
        base = self._correction.base
        prefill_s = base.prefill_s(shape_of((prompt, 1) for prompt in job.prompt_tokens))
        # The fixed cost of a call is paid outside the engine's loop.
        stall_s = prefill_s - base.prefill_s(shape_of([]))
        slowdown = self._correction.slowdown
        ahead_s = max(
            (time.stalls_s - time.elapsed_s / slowdown for time in self._times.values()), default=0.0
        )
        for time in self._times.values():
            time.stalls_s += stall_s
        self._times[job] = EngineTime(prefill_s, max(prefill_s, ahead_s + stall_s))

    def leave(self, job: Job) -> EngineTime | None:
        if job in self._times:
            self.advance()
        return self._times.pop(job, None)

    def generated_tokens(self, job: Job) -> int:
        """As of the last `advance`. A request that still runs has at least one token to come."""
        if (time := self._times.get(job)) is None:
            return job.output_tokens if job.ready_at_s else 0
        return min(
            time.generated_tokens(self._correction.slowdown), max(job.admission.max_output_tokens - 1, 1)
        )

    def advance(self) -> None:
        elapsed_s, self._advanced_at_s = self._clock() - self._advanced_at_s, self._clock()
        if not self._times:
            return
        generated = {job: self.generated_tokens(job) for job in self._times}
        one_step = shape_of((prompt + n, 2) for job, n in generated.items() for prompt in job.prompt_tokens)
        steps = elapsed_s / self._correction.base.decode_s(one_step)
        for time in self._times.values():
            time.elapsed_s += elapsed_s
            time.steps += steps
