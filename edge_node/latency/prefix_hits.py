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
        jobs, self._unchecked = (
            self._unchecked,
            [j for j in self._unchecked if not j.prefilled_by(asked_at_s)],
        )
        done = [job for job in jobs if job.prefilled_by(asked_at_s)]
        hits, expected = max(counted_tokens - self._counted_tokens, 0), _hit_tokens(done, 1.0, 0.0)
        # The hits go first where they were expected, and the rest evenly to all other tokens.
        confirmed = min(hits / expected, 1.0) if expected else 1.0
        surplus, others = max(hits - _hit_tokens(jobs, 1.0, 0.0), 0), _hit_tokens(jobs, 0.0, 1.0)
        surprise = min(surplus / others, 1.0) if others else 0.0
        # A prefill that is under way may have been counted already, so its part is kept for the next check.
        left = max(hits - _hit_tokens(done, confirmed, surprise), 0)
        self._counted_tokens = counted_tokens - min(left, _hit_tokens(self._unchecked, 1.0, 1.0))

        if expected:
            self._expected_tokens = _MEMORY * self._expected_tokens + expected
            self._confirmed_tokens = _MEMORY * self._confirmed_tokens + expected * confirmed
        # Sharing out evenly is a guess, unless all or none were hits or the jobs are timed as one batch.
        apart = len({job.announced_at_s for job in jobs}) > 1
        doubts = apart * min(confirmed, 1 - confirmed), apart * min(surprise, 1 - surprise)
        for job in done:
            if job.usage is None or job.usage.cached_tokens is None:
                job.cached_share = _hit_tokens([job], confirmed, surprise) / sum(job.prompt_tokens)
                job.doubtful_share = _hit_tokens([job], *doubts) / sum(job.prompt_tokens)


def _hit_tokens(jobs: list[Job], confirmed: float, surprise: float) -> float:
    """Their hits, if these shares of the expected tokens and of the others are hits."""
    shares = (surprise + job.admission.cached_share * (confirmed - surprise) for job in jobs)
    return sum(share * sum(job.prompt_tokens) for share, job in zip(shares, jobs, strict=True))
