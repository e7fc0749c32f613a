"""The KV ledger: what a static batch may come to hold, or what continuous requests hold now."""

import math
from collections.abc import Iterable, Sequence

from edge_node.serving.job import Job
from tpmppo.model.forecast import PEAK_DEVIATIONS
from tpmppo.model.memory import KvMemory
from tpmppo.service.errors import ApiError

# Each preemption adds headroom, which this many answers take away again. So about 1% end up preempted.
_ANSWERS_PER_PREEMPTION = 100
_MOST_HEADROOM = 0.3  # As a share of the cache.
# An engine that holds this many times our count has a fixed state for each sequence.
_STATE_RATIO = 1.5
_UNIFORM_VARIANCE = 1 / 12  # Of the filled share of a request's last block, which is uniform from 0 to 1.


class KvLedger:
    """The KV tokens of each job, checked against the engine's own count."""

    def __init__(self, memory: KvMemory) -> None:
        self.memory = memory
        self._tokens: dict[Job, int] = {}
        self._surplus_tokens = 0  # Our count less the engine's, at the last check.
        self._learned_headroom_tokens = 0.0
        self.most_sequences: int | None = None  # That the cache holds, if their states are what fills it.
        self._holds_states = False
        self._request_tokens = 0.0  # The mean size of a job, at the last preemption.

    @property
    def reserved_tokens(self) -> int:
        return min(max(sum(self._tokens.values()) - self.shared_tokens, 0), self.memory.capacity_tokens)

    @property
    def shared_tokens(self) -> int:
        """How many fewer tokens the engine holds than the jobs add up to. Negative if it holds more.

        Jobs save memory only by sharing cached prefixes, so this is at most their cached tokens.
        """
        cached_tokens = sum(j.progress.cached_share * sum(j.progress.prompt_tokens) for j in self._tokens)
        return min(self._surplus_tokens, int(cached_tokens)) if self._tokens else 0

    @property
    def headroom_tokens(self) -> int:
        """What to keep free beyond the forecast peak: for partly filled blocks, and after preemptions."""
        variance = len(self._tokens) * self.memory.block_tokens**2 * _UNIFORM_VARIANCE
        return round(PEAK_DEVIATIONS * math.sqrt(variance) + self._learned_headroom_tokens)

    def learn_headroom(self, preemptions: int, answers: int) -> None:
        """Each preemption shows that the engine was sent about one request too many."""
        if preemptions and self._tokens:
            self._request_tokens = sum(self._tokens.values()) / len(self._tokens)
        change_tokens = self._request_tokens * (preemptions - answers / _ANSWERS_PER_PREEMPTION)
        most_tokens = _MOST_HEADROOM * self.memory.capacity_tokens
        self._learned_headroom_tokens = min(
            max(self._learned_headroom_tokens + change_tokens, 0.0), most_tokens
        )

    def follow(self, jobs: Iterable[Job]) -> None:
        """Book each of these jobs' prompts, and what it has generated so far."""
        for job in jobs:
            prompts, generated = job.progress.prompt_tokens, int(job.progress.generated_tokens)
            self._tokens[job] = sum(self.memory.reserved_tokens(prompt + generated) for prompt in prompts)

    def check(self, used_tokens: int, prefilled: Sequence[Job]) -> None:
        """The engine's count covers every `prefilled` job, and an unknown part of the others.

        In a hybrid model, such as one with Mamba layers, even the shortest sequence holds a large state.
        """
        if not self._tokens:
            self._surplus_tokens = 0
            return
        least_tokens, most_tokens = sum(self._tokens[job] for job in prefilled), sum(self._tokens.values())
        self._surplus_tokens = max(least_tokens - used_tokens, 0) + min(most_tokens - used_tokens, 0)
        if prefilled and len(prefilled) == len(self._tokens):
            fitting = (
                sum(len(job.lengths) for job in prefilled) * self.memory.capacity_tokens // (used_tokens or 1)
            )
            # One reading may be from before some jobs ended, so it takes two in a row.
            before, self._holds_states = self._holds_states, used_tokens > _STATE_RATIO * most_tokens
            self.most_sequences = max(fitting, 1) if before and self._holds_states else None

    def reserve(self, jobs: Sequence[Job]) -> bool:
        """Reserve for all of the jobs or for none: whole blocks at their caps, or the paper's padded size."""
        memory = self.memory
        if memory.padded:
            lengths = [
                (prompt, job.output_tokens) for job in jobs for prompt in job.progress.spec.prompt_tokens
            ]
            longest_tokens = max(map(sum, lengths))
            each_tokens = int(memory.batch_tokens(lengths)) // len(lengths)
            wanted = {job: each_tokens * len(job.lengths) for job in jobs}
        else:
            longest_tokens = max(sum(length) for job in jobs for length in job.progress.spec.lengths)
            wanted = {job: int(memory.batch_tokens(job.progress.spec.lengths)) for job in jobs}
        after = self._tokens | wanted
        if longest_tokens > memory.context_tokens or sum(after.values()) > memory.capacity_tokens:
            return False
        self._tokens = after
        return True

    def free(self, job: Job) -> None:
        self._tokens.pop(job, None)

    def out_of_memory(self) -> ApiError:
        return ApiError(
            507,
            "oom",
            f"This node's work does not fit its KV cache of {self.memory.capacity_tokens:,} tokens, "
            f"or its context of {self.memory.context_tokens:,}. Ask again, or lower max_output_tokens.",
        )
