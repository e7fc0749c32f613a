"""How much of each prompt the engine found in its prefix cache.

The controller expects a share. An answer may state the true one, but by default vLLM only counts the hits
of all requests together. So that count is shared out among the prompts that ran since the last one.
"""

from edge_node.serving.job import Job

# A check fades over some 10 later ones.
_MEMORY = 0.9
# The controller is trusted at first, as if so many expected tokens had been hits.
_PRIOR_TOKENS = 256.0


class PrefixHits:
    def __init__(self, counted_tokens: int) -> None:
        self._counted_tokens: float = counted_tokens
        self._unchecked: list[Job] = []
        self._expected_tokens = self._confirmed_tokens = _PRIOR_TOKENS

    @property
    def hit_share(self) -> float:
        """The part of the expected hits that the engine has confirmed lately."""
        return self._confirmed_tokens / self._expected_tokens

    def expect(self, job: Job) -> None:
        job.cached_share = job.admission.cached_share * self.hit_share
        self._unchecked.append(job)

    def check(self, counted_tokens: int, asked_at_s: float) -> None:
        """`counted_tokens` is the engine's count of hits since its start."""
        done = [job for job in self._unchecked if job.prefilled_by(asked_at_s)]
        self._unchecked = [job for job in self._unchecked if not job.prefilled_by(asked_at_s)]
        hits, expected = max(counted_tokens - self._counted_tokens, 0), _expected_tokens(done)
        # A prefill that is under way may have been counted already, so its hits are kept for it.
        kept = min(max(hits - expected, 0), _expected_tokens(self._unchecked))
        self._counted_tokens, hits = counted_tokens - kept, hits - kept
        if expected:
            self._expected_tokens = _MEMORY * self._expected_tokens + expected
            self._confirmed_tokens = _MEMORY * self._confirmed_tokens + min(hits, expected)

        unexpected = sum(sum(job.prompt_tokens) for job in done) - expected
        confirmed = min(hits / expected, 1.0) if expected else 1.0
        surprise = min(max(hits - expected, 0) / unexpected, 1.0) if unexpected > 0 else 0.0
        for job in done:
            if job.usage is None or job.usage.cached_tokens is None:
                share = job.admission.cached_share
                job.cached_share = share * confirmed + (1 - share) * surprise


def _expected_tokens(jobs: list[Job]) -> float:
    return sum(job.admission.cached_share * sum(job.prompt_tokens) for job in jobs)
