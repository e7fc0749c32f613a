"""The KV ledger: what a static batch may come to hold, or what continuous requests hold now."""

import math
from collections.abc import Mapping, Sequence

from edge_node.serving.job import Job
from tpmppo.model.forecast import PEAK_DEVIATIONS
from tpmppo.model.memory import KvMemory
from tpmppo.service.errors import ApiError

# The headroom that a preemption adds is given back over this many answers. So 1% of them is the steady state.
_ANSWERS_PER_PREEMPTION = 100
_MOST_HEADROOM = 0.3  # of the cache


class KvLedger:
    """`shared_tokens` is how much less the engine holds than its requests' contexts. It may be negative."""

    def __init__(self, memory: KvMemory) -> None:
        self.memory = memory
        self._tokens: dict[Job, int] = {}
        self._surplus_tokens = 0  # over the engine's own count, at the last check
        self._learned_headroom_tokens = 0.0
        self._request_tokens = 0.0  # the mean, at the last preemption

    @property
    def reserved_tokens(self) -> int:
        return min(max(sum(self._tokens.values()) - self.shared_tokens, 0), self.memory.capacity_tokens)

    @property
    def shared_tokens(self) -> int:
        """Only a cached prefix can be shared, so the saving leaves with the requests that have one."""
        cached_tokens = sum(job.cached_share * sum(job.prompt_tokens) for job in self._tokens)
        return min(self._surplus_tokens, int(cached_tokens)) if self._tokens else 0

    @property
    def headroom_tokens(self) -> int:
        """What to keep free beyond the forecast peak: for how full last blocks are, and after preemptions."""
        variance = len(self._tokens) * self.memory.block_tokens**2 / 12  # Each is uniform over a block.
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

    def follow(self, generated_tokens: Mapping[Job, int]) -> None:
        """Book each of these jobs' prompts, and what it has generated so far."""
        for job, tokens in generated_tokens.items():
            self._tokens[job] = sum(self.memory.reserved_tokens(p + tokens) for p in job.prompt_tokens)

    def check(self, used_tokens: int, prefilled: Sequence[Job]) -> None:
        """Compare with the engine's count, which has all of the `prefilled` jobs and some of the others."""
        least_tokens, most_tokens = sum(self._tokens[job] for job in prefilled), sum(self._tokens.values())
        self._surplus_tokens = max(least_tokens - used_tokens, 0) + min(most_tokens - used_tokens, 0)

    def reserve(self, jobs: Sequence[Job]) -> bool:
        """Reserve for all of the jobs or for none: whole blocks at their caps, or the paper's padded size."""
        memory = self.memory
        if memory.padded:
            lengths = [(prompt, job.output_tokens) for job in jobs for prompt in job.admission.prompt_tokens]
            longest_tokens = max(map(sum, lengths))
            each_tokens = int(memory.batch_tokens(lengths)) // len(lengths)
            wanted = {job: each_tokens * len(job.prompt_tokens) for job in jobs}
        else:
            longest_tokens = max(max(job.total_tokens) for job in jobs)
            wanted = {job: sum(map(memory.reserved_tokens, job.total_tokens)) for job in jobs}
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
