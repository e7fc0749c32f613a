"""The KV ledger: what each request may come to hold, so that the engine never runs out."""

from collections.abc import Sequence

from edge_node.serving.job import Job
from tpmppo.model.memory import KvMemory
from tpmppo.service.errors import ApiError


class KvLedger:
    def __init__(self, memory: KvMemory) -> None:
        self.memory = memory
        self._tokens: dict[Job, int] = {}

    def __contains__(self, job: Job) -> bool:
        return job in self._tokens

    @property
    def reserved_tokens(self) -> int:
        return sum(self._tokens.values())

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
