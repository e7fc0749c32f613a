"""Signs of life from an engine and from each request on it. A periodic sweep reads their counters."""

import math

from edge_node.engines.base import Vitals
from edge_node.serving.job import Job
from edge_node.serving.worker import Worker
from tpmppo.protocol.internal import ENGINE_SILENT
from tpmppo.service.errors import ApiError

# vLLM's count of tokens is read at other moments than the streams, so it may lag them by this much.
_COUNT_LAG_S = 3.0


class Watchdog:
    """It ends a request that shows no progress for `timeout_s`.

    `token_at_s` is when the engine last made a token, and `heard_at_s` when a request last got anything.
    """

    def __init__(self, worker: Worker, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self.token_at_s = self.heard_at_s = -math.inf
        self._worker, self._answers, self._vitals = worker, 0, Vitals(None, None)
        self._counts: dict[Job, tuple[int, int]] = {}  # Each job's events and keep-alives at the last sweep.

    def sweep(self, vitals: Vitals) -> bool:
        """Returns whether the engine stalls: since the last sweep it has owed a token, and made none."""
        worker, now_s = self._worker, self._worker.clock()
        before, self._counts = self._counts, {job: (job.events, job.keep_alives) for job in worker.on_engine}
        if worker.answers != self._answers:
            self.token_at_s = self.heard_at_s = now_s
        counts = vitals.generated_tokens, self._vitals.generated_tokens
        if None not in counts and counts[0] != counts[1]:
            self.token_at_s = now_s
        is_old_count = vitals is self._vitals and now_s - self.token_at_s < _COUNT_LAG_S
        self._answers, self._vitals = worker.answers, vitals
        for job, (events, keep_alives) in self._counts.items():
            events_before, keep_alives_before = before.get(job, (0, 0))
            if keep_alives != keep_alives_before:
                self.heard_at_s = now_s
            if events != events_before:
                job.progress_at_s = self.token_at_s = self.heard_at_s = now_s

        # An unstreamed answer shows nothing until it is whole. So the engine's tokens count as its progress
        # for as long as its cap should take, and after that if they can be nobody else's.
        unstreamed = [job for job in self._counts if not job.progress.streamed]
        in_time = [job for job in unstreamed if job.progress.generated_tokens < job.output_tokens]
        if self.token_at_s == now_s:
            nobody_elses = now_s - max(self.heard_at_s, worker.probed_at_s) > _COUNT_LAG_S
            for job in in_time or (unstreamed if nobody_elses else ()):
                job.progress_at_s = now_s

        for job in self._counts:
            if now_s - job.progress_at_s > self.timeout_s:
                detail = f"The engine made no progress on this request for {self.timeout_s:g} s. "
                detail += "Ask again. If it needs longer, raise --silence-timeout-s."
                worker.abort(job, ApiError(504, ENGINE_SILENT, detail))
        cannot_tell = is_old_count or (in_time and vitals.generated_tokens is None)
        return self.token_at_s < now_s and not cannot_tell and not before.keys().isdisjoint(self._counts)
