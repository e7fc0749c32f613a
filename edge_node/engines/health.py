"""Keeping the engine in service: connect, calibrate, watch, and start again after any fault.

An engine that is busy or loading is well. A silent one answers HTTP but makes no token, and is only a last
resort. A faulty one gets no new work. Only one that answers nothing at all has its requests aborted.
"""

import asyncio
import logging
import math
from contextlib import suppress
from typing import Literal

from edge_node.engines.base import (
    Engine,
    EngineBadRequest,
    EngineBusy,
    EngineError,
    EngineHung,
    Vitals,
    greedy_request,
)
from edge_node.engines.request_limit import RequestLimit
from edge_node.engines.watchdog import Watchdog
from edge_node.latency.calibration.probe import calibrate
from edge_node.latency.calibration.profile_file import KeptProfiles
from edge_node.latency.speed_check import SpeedCheck
from edge_node.serving.worker import Worker
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.protocol.internal import SILENCE_TIMEOUT_S
from tpmppo.service.tasks import first_of

log = logging.getLogger(__name__)

WATCH_S = 1.0
# An engine is silent if a probe has waited this long, plus a few times the prefill of all that it holds.
SILENT_AFTER_S = 5.0
_SILENT_PREFILLS = 4
# An engine that has sent a request anything within this time is not hung, whatever its other routes do.
HEARD_WITHIN_S = 4.0
_NO_VITALS = Vitals(0, None)
_SILENT = (
    "Its engine answers but makes no token, as when it loads a model. It gets only what no other can serve."
)

State = Literal["starting", "ready", "silent", "unready"]


class EngineHealth:
    """Without a `latency`, the engine is calibrated, and again whenever it comes back with another model.

    `starts` and `preemptions` are the engine's, counted since the node started.
    """

    def __init__(
        self,
        engine: Engine,
        worker: Worker,
        latency: PaperLatency | LatencyProfile | None,
        profiles: KeptProfiles | None = None,
        silence_timeout_s: float = SILENCE_TIMEOUT_S,
    ) -> None:
        self.state: State = "starting"
        self.detail = "The engine is starting."
        self.vitals, self.limit = _NO_VITALS, RequestLimit()
        self.starts = self.preemptions = 0
        self._engine, self._worker, self._given_latency = engine, worker, latency
        self._profiles = profiles or KeptProfiles()
        self._watchdog, self.speed_check = Watchdog(worker, silence_timeout_s), SpeedCheck(engine, worker)
        self._probe_wanted = asyncio.Event()

    @property
    def in_service(self) -> bool:
        return self.state in ("ready", "silent")

    @property
    def max_sequences(self) -> int | None:
        """The lower of the limits that the engine has shown by its queue and by its refusals."""
        limits = self.vitals.max_sequences, self.limit.sequences(self._worker.clock())
        return min(filter(None, limits), default=None)

    def probe_now(self) -> None:
        """Check the engine without delay. After a failed request, that shows whether it still works."""
        self._probe_wanted.set()

    def refused(self, error: EngineBusy) -> None:
        """The engine has no room for a request that is still counted as on it."""
        self.limit.refused(self._worker.sequences - 1, error.retry_after_s, self._worker.clock())
        self._worker.on_change()

    async def run(self) -> None:
        await first_of(self._keep_up(), self._sweep())

    async def _keep_up(self) -> None:
        while True:
            try:
                if self._worker.idle.is_set():
                    await self._bring_up()
                else:  # Requests have outlived a fault, so it is the same engine, and must not be restarted.
                    self.probe_now()
                await first_of(self._watch(), self._probe_on_demand(), self._check_speed_on_demand())
            except EngineError as error:
                self._become("unready" if self._worker.resources else "starting", str(error))
                # A request on the engine has a connection of its own, which breaks if the engine is killed.
                spared = () if isinstance(error, EngineHung) else self._worker.on_engine
                self._worker.abort_all(502, "engine_failed", str(error), spared)
            await asyncio.sleep(WATCH_S)

    async def _bring_up(self) -> None:
        self.vitals = _NO_VITALS
        memory = await self._engine.connect()
        await first_of(self._probe(), self._watch())
        served = self._engine.name, self._engine.model, memory
        if not (latency := self._given_latency or self._profiles.find(served)):
            latency = await calibrate(self._engine, memory, self._measuring)
            self._profiles.keep(served, latency)
        self.vitals = await self._engine.vitals()
        self.starts += 1
        self._worker.reset(latency, memory, self.vitals)
        self._probe_wanted.clear()
        self._become("ready", "")

    def _measuring(self, step: str) -> None:
        self._become(self.state, f"The node is measuring its engine's speed ({self._engine.name}): {step}.")

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(WATCH_S)
            if self._watchdog.sweep(self.vitals):
                self.probe_now()

    async def _watch(self) -> None:
        """Read the engine's vitals, again and again."""
        worker = self._worker
        while True:
            await asyncio.sleep(WATCH_S)
            asked_at_s, before = worker.clock(), self.vitals
            try:
                self.vitals = vitals = await self._engine.vitals()
            except EngineBusy as error:
                # A bare 503 while it has no work is what a proxy answers once the engine behind it is gone.
                if error.status == 503 and not (error.retry_after_s or worker.on_engine):
                    raise
            except EngineHung:
                if worker.clock() - self._watchdog.heard_at_s > HEARD_WITHIN_S:
                    raise
            else:
                if self.in_service:
                    self.starts += (vitals.generated_tokens or 0) < (before.generated_tokens or 0)
                    new_preemptions = max(vitals.preemptions - before.preemptions, 0)
                    self.preemptions += new_preemptions
                    worker.check_against(vitals, new_preemptions, asked_at_s)
            worker.on_change()

    async def _probe_on_demand(self) -> None:
        while True:
            await self._probe_wanted.wait()
            await self._probe()
            self._watchdog.probed_at_s = self._worker.clock()
            self._probe_wanted.clear()
            self._become("ready", "")
            await asyncio.sleep(WATCH_S)

    async def _probe(self) -> None:
        """Wait for one token. A full engine queues or refuses the probe, so that of any request counts."""
        await first_of(self._ask_for_a_token(), self._wait_for_any_token())

    async def _ask_for_a_token(self) -> None:
        while True:
            try:
                await self._engine.answer(greedy_request("Hi", 1, exact=True))
                return
            except EngineBadRequest as error:
                raise EngineError(f"The engine refuses even the simplest request (400): {error}") from None
            except EngineBusy as error:
                await asyncio.sleep(min(max(error.retry_after_s, WATCH_S), self._watchdog.timeout_s))
            except EngineHung:  # It may only be slow to accept a connection. `_watch` judges that.
                await asyncio.sleep(WATCH_S)

    async def _wait_for_any_token(self) -> None:
        worker, since_s = self._worker, self._worker.clock()
        while self._watchdog.token_at_s <= since_s:
            quiet_s = worker.clock() - since_s
            if quiet_s > self._watchdog.timeout_s:
                raise EngineError(
                    f"The engine made no token in {quiet_s:.0f} s. Restart it, or raise --silence-timeout-s."
                )
            prefill_s = worker.resources.speed.longest_stall_s if worker.resources else math.inf
            if quiet_s >= SILENT_AFTER_S + _SILENT_PREFILLS * prefill_s and self.in_service:
                self._become("silent", _SILENT)
            await asyncio.sleep(WATCH_S / 4)

    async def _check_speed_on_demand(self) -> None:
        while True:
            await self.speed_check.wanted()
            if self.state == "ready" and self._worker.sequences < (self.max_sequences or math.inf):
                self._watchdog.probed_at_s = self._worker.clock()
                with suppress(EngineError):  # The other checks deal with a faulty engine.
                    if (faster := await self.speed_check.run()) and not self._given_latency:
                        assert self._worker.resources is not None
                        memory = self._worker.resources.ledger.memory
                        self._profiles.keep((self._engine.name, self._engine.model, memory), faster)

    def _become(self, state: State, detail: str) -> None:
        if (state, detail) != (self.state, self.detail):
            self.state, self.detail = state, detail
            self._worker.on_change()
            level = logging.WARNING if state in ("silent", "unready") else logging.INFO
            about = detail or f"It serves {self._engine.model} on the {self._engine.name} engine."
            log.log(level, "%s is %s. %s", self._worker.name, state, about)
