"""How much of each prompt the engine found in its prefix cache.

The controller expects a share. An answer may state the true one, but by default vLLM only counts the hits
of all requests together. So that count is shared out among the prompts that ran since the last one.
"""

from edge_node.serving.job import Job

# The weight that the earlier checks keep in `hit_share`, so it covers about the last 10.
_MEMORY = 0.9
# `hit_share` starts at 1, as if this many tokens had been expected and all had been hits.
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
        job.progress.cached_share = job.progress.expected_share * self.hit_share
        self._unchecked.append(job)

    def check(self, counted_tokens: int | None, asked_at_s: float) -> None:
        """`counted_tokens` is the engine's count of hits since its start, if it has one."""
        if counted_tokens is None:
            self._check_answers()
            return
        # A job that ended before any token may never have been looked up in the cache.
        jobs = [job for job in self._unchecked if job.usage or job.events or not job.report]
        done = [job for job in jobs if job.prefilled_by(asked_at_s)]
        self._unchecked = [job for job in jobs if not job.prefilled_by(asked_at_s)]
        hits, expected = max(counted_tokens - self._counted_tokens, 0), _expected_tokens(done)
        # The hits go first where they were expected, and the rest evenly to all other tokens.
        confirmed = min(hits / expected, 1.0) if expected else 1.0
        surplus, others = max(hits - _expected_tokens(jobs), 0), _prompt_tokens(jobs) - _expected_tokens(jobs)
        surprise = min(surplus / others, 1.0) if others > 0 else 0.0
        # A prefill that is under way may have been counted already, so its part is kept for the next check.
        left = max(hits - expected * confirmed - (_prompt_tokens(done) - expected) * surprise, 0)
        self._counted_tokens = counted_tokens - min(left, _prompt_tokens(self._unchecked))

        self._learn(expected, expected * confirmed)
        # Sharing out evenly is a guess, unless all or none were hits or the jobs are timed as one batch.
        apart = len({job.admitted_at_s for job in jobs}) > 1
        doubts = apart * min(confirmed, 1 - confirmed), apart * min(surprise, 1 - surprise)
        for job in done:
            if job.usage is None or job.usage.cached_tokens is None:
                job.progress.cached_share = _share(job, confirmed, surprise)
                job.doubtful_share = _share(job, *doubts)

    def _check_answers(self) -> None:
        """For an engine with no count of hits. If an answer states none either, its hits stay in doubt."""
        stated = []
        for job in self._unchecked:
            if job.usage and job.usage.cached_tokens is not None:
                stated.append((_expected_tokens([job]), job.usage.cached_tokens))
            elif job.usage:
                job.doubtful_share = job.progress.expected_share
        self._unchecked = [job for job in self._unchecked if not (job.usage or job.report)]
        self._learn(sum(expected for expected, _ in stated), sum(map(min, stated)))

    def _learn(self, expected_tokens: float, confirmed_tokens: float) -> None:
        if expected_tokens:
            self._expected_tokens = _MEMORY * self._expected_tokens + expected_tokens
            self._confirmed_tokens = _MEMORY * self._confirmed_tokens + confirmed_tokens


def _prompt_tokens(jobs: list[Job]) -> int:
    return sum(sum(job.progress.prompt_tokens) for job in jobs)


def _expected_tokens(jobs: list[Job]) -> float:
    return sum(job.progress.expected_share * sum(job.progress.prompt_tokens) for job in jobs)


def _share(job: Job, of_expected: float, of_others: float) -> float:
    return of_others + job.progress.expected_share * (of_expected - of_others)
