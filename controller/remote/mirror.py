"""The controller's picture of the work on a node in another process, kept current between heartbeats."""

import math
from collections.abc import Callable, Iterable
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
        self._released_at_s: dict[str, float] = {}

    def work(self) -> NodeWork:
        busy_s = self._work.downlink_busy_s - (self._estimator.advance() - self.heard_s)
        return replace(self._work, active=dict(self._estimator.requests), downlink_busy_s=max(busy_s, 0.0))

    def sent(self, progress: Progress) -> None:
        """The request is taken to start at once, and to have no token until the node shows one."""
        self._known_at_s[progress.id] = self._clock()
        if progress.id not in self._estimator.requests:
            self._estimator.add(own := copy(progress))
            self._estimator.start(own)
            own.streamed = True

    def answering(self, request_id: str) -> None:
        """The node has begun to answer its call. That call will now end by itself, whatever is listed."""
        if request_id in self._known_at_s:
            self._known_at_s[request_id] = math.inf
        if progress := self._estimator.requests.get(request_id):
            self._estimator.first_token(progress)

    def release(self, request_id: str) -> None:
        """Leave the request out from now on, and have the node cancel it if it still lists it."""
        if request_id in self._known_at_s:
            self._released_at_s[request_id] = self._clock()
            self._forget([request_id])

    def heard(self, heartbeat: Heartbeat) -> list[str]:
        """Start again from this heartbeat. Returns the requests that the node should cancel."""
        now_s, listed = self._estimator.advance(), heartbeat.work.active
        self._heard_before_s, self.heard_s, self._work = self.heard_s, now_s, heartbeat.work
        self._released_at_s = {
            each: at_s
            for each, at_s in self._released_at_s.items()
            if each in listed or now_s - at_s < LEASE_S
        }
        for each in listed.keys() & self._known_at_s.keys():
            self._known_at_s[each] = max(self._known_at_s[each], now_s)
        own = {each: p for each, p in self._estimator.requests.items() if each in self._known_at_s}
        # A first token may have come since the node wrote its heartbeat. Then our own picture is the newer.
        newer = {each: p for each, p in own.items() if each not in listed or self._is_ahead(listed[each])}
        self._estimator = ProgressEstimator(heartbeat.status.latency or LatencyProfile(), self._clock)
        self._estimator.add(*(p for each, p in (listed | newer).items() if each not in self._released_at_s))
        return [each for each in listed if each in self._released_at_s]

    def missing(self) -> list[str]:
        """The requests that the node's heartbeats have neither listed nor reported for a whole lease."""
        return [each for each, at_s in self._known_at_s.items() if at_s < self._heard_before_s - LEASE_S]

    def _is_ahead(self, listed: Progress) -> bool:
        return self._known_at_s[listed.id] == math.inf and not listed.generated_tokens

    def _forget(self, request_ids: Iterable[str]) -> None:
        for request_id in request_ids:
            self._known_at_s.pop(request_id, None)
            self._estimator.remove(request_id)
