"""The controller's picture of the work on a node in another process, kept current between heartbeats."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace

from tpmppo.model.latency import LatencyProfile
from tpmppo.model.progress import Progress, ProgressEstimator
from tpmppo.protocol.internal import LEASE_S, Heartbeat, NodeWork


class Mirror:
    """It has the requests of the node's last heartbeat and those sent since, less those that are over."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.heard_s = self._heard_before_s = clock()
        self._clock, self._work = clock, NodeWork()
        self._estimator = ProgressEstimator(LatencyProfile(), clock)
        self._known_at_s: dict[str, float] = {}  # When each of our requests was sent, or was last listed.
        self._released: dict[str, tuple[float, bool]] = {}  # When, and whether it was answered.

    def work(self) -> NodeWork:
        busy_s = self._work.downlink_busy_s - (self._estimator.advance() - self.heard_s)
        return replace(self._work, active=dict(self._estimator.requests), downlink_busy_s=max(busy_s, 0.0))

    def sent(self, progress: Progress) -> None:
        """Assume that it starts now, unless it must upload first.

        It has no token until its stream begins or a heartbeat shows one.
        """
        self._known_at_s[progress.id] = self._clock()
        if progress.id not in self._estimator.requests:
            self._estimator.add(own := copy(progress))
            if not own.uplink_s:
                self._estimator.start(own)
            own.streamed = True

    def answering(self, request_id: str) -> None:
        """Its answer has begun, so it no longer counts as missing when heartbeats leave it out."""
        if request_id in self._known_at_s:
            self._known_at_s[request_id] = math.inf
        if progress := self._estimator.requests.get(request_id):
            self._estimator.first_token(progress)

    def release(self, request_id: str, *, answered: bool = False) -> None:
        """An unanswered request is cancelled on the node, and counts as work for as long as it is listed."""
        if self._known_at_s.pop(request_id, None) is not None:
            self._released[request_id] = self._clock(), answered
            if answered or request_id not in self._work.active:
                self._estimator.remove(request_id)

    def heard(self, heartbeat: Heartbeat) -> list[str]:
        """Start again from this heartbeat. Returns the requests that the node should cancel."""
        now_s, listed, known = self._estimator.advance(), heartbeat.work.active, self._known_at_s
        self._heard_before_s, self.heard_s, self._work = self.heard_s, now_s, heartbeat.work
        self._released = {k: v for k, v in self._released.items() if k in listed or now_s - v[0] < LEASE_S}
        known |= {each: max(known[each], now_s) for each in listed if each in known}
        known |= {report.request_id: now_s for report in heartbeat.reports if report.request_id in known}
        # A heartbeat may be older than a request, its first token or its end. Then our own picture stands.
        active = listed | {k: p for k, p in self._estimator.requests.items() if self._is_ahead(k, listed)}
        answered = {each for each, (_, has_answer) in self._released.items() if has_answer}
        self._estimator = ProgressEstimator(heartbeat.status.latency or LatencyProfile(), self._clock)
        self._estimator.add(*(progress for each, progress in active.items() if each not in answered))
        return [each for each in listed if each in self._released]

    def missing(self) -> list[str]:
        """The requests that the node's heartbeats have not mentioned for a whole lease."""
        return [each for each, at_s in self._known_at_s.items() if at_s < self._heard_before_s - LEASE_S]

    def _is_ahead(self, request_id: str, listed: dict[str, Progress]) -> bool:
        if request_id not in listed:
            return request_id in self._known_at_s
        return self._known_at_s.get(request_id) == math.inf and not listed[request_id].generated_tokens
