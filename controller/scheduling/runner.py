"""Runs a scheduler off the event loop, and lets a fallback decide when it fails or takes too long."""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from queue import SimpleQueue
from typing import Literal

from controller.scheduling.decisions import OwnUplink, decisions_for
from policy.plugin import describe_failure
from policy.registry import is_built_in
from tpmppo.errors import SchedulerError
from tpmppo.model.scheduler import REJECT, Choice, PlansAtCaps, Scheduler, checked_choices
from tpmppo.model.snapshot import Snapshot
from tpmppo.protocol.schedule import Decision, Reason, Rejection

OVERRUNS_BEFORE_TAKEOVER = 3
TAKEOVER_S = 30.0
_LOG_EVERY_S = 10.0
# A decision is small up to this many pairs of a waiting and a running request. It takes only milliseconds,
# which is less than the wait for a thread would cost each request.
_QUICK_PAIRS = 2000

FallbackCause = Literal["error", "invalid_choice", "overrun", "takeover"]

Decided = tuple[list[Decision], FallbackCause | None]

log = logging.getLogger(__name__)


class SchedulerRunner:
    """`fallback` decides when `scheduler` fails or takes over `budget_s`. It serves one caller at a time.

    It also decides, with the solver, when the allocator of `uplink` fails.
    With `inline`, a built-in scheduler makes its small decisions on the event loop.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        fallback: Scheduler,
        budget_s: float,
        clock: Callable[[], float] = time.monotonic,
        *,
        inline: bool = False,
        uplink: OwnUplink | None = None,
    ) -> None:
        self._scheduler, self._fallback, self._budget_s, self._clock = scheduler, fallback, budget_s, clock
        self._inline, self._overruns = inline and is_built_in(scheduler) and not uplink, 0
        self._uplink = uplink
        self._takeover_until_s = self._quiet_until_s = clock()
        self._latest: Future[list[Choice]] | None = None
        self._snapshots: SimpleQueue[tuple[Snapshot, Future[list[Choice]]]] = SimpleQueue()
        # A daemon thread, not an executor's: a scheduler that never returns must not block the exit.
        threading.Thread(target=self._work, name="scheduler", daemon=True).start()

    async def decide(self, snapshot: Snapshot, *, predict: bool = True) -> Decided:
        """A decision for each request, and why the fallback made them, if it did."""
        if not (snapshot.requests and snapshot.nodes):
            return decisions_for(snapshot, [REJECT] * len(snapshot.requests)), None
        pairs = len(snapshot.requests) * sum(len(node.running) + 1 for node in snapshot.nodes)
        quick = self._inline and pairs <= _QUICK_PAIRS
        quick &= self._latest is None or self._latest.done()
        choices = self._ask_here(snapshot) if quick else await self._ask(snapshot)

        def finish() -> Decided:
            cause: FallbackCause = "error" if isinstance(choices, list) else choices
            if isinstance(choices, list):
                try:
                    return _decisions(self._scheduler, snapshot, choices, predict, self._uplink), None
                except Exception as error:
                    if not self._uplink:
                        raise
                    self._warn(f"The allocator failed: {describe_failure(error)}")
            return _decisions(self._fallback, snapshot, self._fallback.decide(snapshot), predict), cause

        try:
            return finish() if quick else await asyncio.to_thread(finish)
        except Exception:  # One slot's requests are rejected; the slot loop must go on.
            log.exception("A slot could not be planned")
            return [Rejection(reason=Reason.NO_CAPACITY)] * len(snapshot.requests), "error"

    def _ask_here(self, snapshot: Snapshot) -> list[Choice] | FallbackCause:
        try:
            return checked_choices(snapshot, self._scheduler.decide(snapshot))
        except Exception as error:
            return self._failed(error)

    async def _ask(self, snapshot: Snapshot) -> list[Choice] | FallbackCause:
        if self._clock() < self._takeover_until_s:
            return "takeover"
        if self._latest and not self._latest.done():
            return self._overran()
        self._latest = Future()
        self._latest.set_running_or_notify_cancel()
        self._snapshots.put((snapshot, self._latest))
        with contextlib.suppress(Exception):
            await asyncio.wait_for(asyncio.wrap_future(self._latest), self._budget_s)
        if not self._latest.done():
            return self._overran()
        self._overruns = 0
        if error := self._latest.exception():
            return self._failed(error)
        return self._latest.result()

    def _failed(self, error: BaseException) -> FallbackCause:
        self._warn(f"The scheduler failed: {describe_failure(error.__cause__ or error)}")
        return "invalid_choice" if isinstance(error, SchedulerError) else "error"

    def _overran(self) -> FallbackCause:
        self._overruns += 1
        self._warn(f"The scheduler took over {self._budget_s:g} s")
        if self._overruns >= OVERRUNS_BEFORE_TAKEOVER:
            self._overruns, self._takeover_until_s = 0, self._clock() + TAKEOVER_S
            log.warning("The scheduler keeps overrunning; `deadline` takes over for %g s", TAKEOVER_S)
        return "overrun"

    def _warn(self, what: str) -> None:
        if self._clock() >= self._quiet_until_s:
            self._quiet_until_s = self._clock() + _LOG_EVERY_S
            log.warning("%s; `deadline` decided in its place", what)

    def _work(self) -> None:
        while True:
            snapshot, future = self._snapshots.get()
            # Its own copy, so that a scheduler which edits what it sees cannot upset what follows.
            requests, nodes = tuple(map(replace, snapshot.requests)), tuple(map(replace, snapshot.nodes))
            try:
                answer = self._scheduler.decide(replace(snapshot, requests=requests, nodes=nodes))
                future.set_result(checked_choices(snapshot, answer))
            except SchedulerError as error:
                future.set_exception(error)
            except BaseException as error:  # Even sys.exit() in a scheduler must not stop the cell.
                failure = RuntimeError()
                failure.__cause__ = error
                future.set_exception(failure)


def _decisions(
    scheduler: Scheduler,
    snapshot: Snapshot,
    choices: Sequence[Choice],
    predict: bool,
    uplink: OwnUplink | None = None,
) -> list[Decision]:
    at_caps = isinstance(scheduler, PlansAtCaps)
    return decisions_for(snapshot, choices, at_caps=at_caps, predict=predict, uplink=uplink)
