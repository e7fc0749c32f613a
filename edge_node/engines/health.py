"""Keeping the engine in service: connect, calibrate, watch, and start again after any fault."""

import asyncio
import contextlib
import logging
from typing import Literal

from edge_node.engines.base import Engine, EngineBadRequest, EngineError, Vitals, greedy_request
from edge_node.latency.calibration.probe import calibrate
from edge_node.latency.calibration.profile_file import KeptProfiles
from edge_node.serving.worker import Worker
from tpmppo.model.latency import LatencyProfile, PaperLatency

log = logging.getLogger(__name__)

WATCH_S = 1.0
# An engine is hung if it makes no token for this long, plus a few times the prefill of all that it holds.
STALL_TIMEOUT_S = 5.0
_STALL_PREFILLS = 4
# A new engine may compile its kernels at its first request.
_FIRST_TOKEN_TIMEOUT_S = 60.0
_NO_VITALS = Vitals(0, 0)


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
    ) -> None:
        self.state: Literal["starting", "ready", "unready"] = "starting"
        self.detail = "The engine is starting."
        self.vitals = _NO_VITALS
        self.starts = self.preemptions = 0
        self._engine, self._worker, self._given_latency = engine, worker, latency
        self._profiles = profiles or KeptProfiles()
        self._probe_wanted = asyncio.Event()

    def probe_now(self) -> None:
        """Check the engine without delay. After a failed request, that shows whether it still works."""
        self._probe_wanted.set()

    async def run(self) -> None:
        while True:
            try:
                await self._bring_up()
                await self._watch()
            except EngineError as error:
                self._become("unready" if self._worker.resources else "starting", str(error))
                self.vitals = _NO_VITALS
                self._worker.abort_all(502, "engine_failed", str(error))
            await self._worker.idle.wait()
            await asyncio.sleep(WATCH_S)

    async def _bring_up(self) -> None:
        memory = await self._engine.connect()
        await self._probe(_FIRST_TOKEN_TIMEOUT_S)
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

    async def _watch(self) -> None:
        resources = self._worker.resources
        assert resources is not None
        tokens_when_busy = None
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(WATCH_S):
                    await self._probe_wanted.wait()
            asked_at_s, vitals = self._worker.clock(), await self._engine.vitals()
            self.starts += vitals.generated_tokens < self.vitals.generated_tokens  # It has restarted.
            new_preemptions = max(vitals.preemptions - self.vitals.preemptions, 0)
            self.vitals, self.preemptions = vitals, self.preemptions + new_preemptions
            self._worker.check_against(vitals, new_preemptions, asked_at_s)
            self._worker.on_change()
            prefill_s = resources.speed.longest_stall_s
            stalled = prefill_s is not None and vitals.generated_tokens == tokens_when_busy
            tokens_when_busy = None if prefill_s is None else vitals.generated_tokens
            if stalled or self._probe_wanted.is_set():
                self._probe_wanted.clear()
                await self._probe(STALL_TIMEOUT_S + _STALL_PREFILLS * (prefill_s or 0.0))
                await asyncio.sleep(WATCH_S)

    async def _probe(self, timeout_s: float) -> None:
        """Ask for one token. A full engine queues the probe, so a token of any other request counts too."""
        before = await self._engine.vitals()
        try:
            async with asyncio.timeout(timeout_s):
                await self._engine.answer(greedy_request("Hi", 1, exact=True))
        except TimeoutError:
            if (await self._engine.vitals()).generated_tokens == before.generated_tokens:
                raise EngineError(
                    f"The engine is hung: it made no token when given {timeout_s:.0f} s. Restart it."
                ) from None
        except EngineBadRequest as error:
            raise EngineError(f"The engine refuses even the simplest request (400): {error}") from None

    def _become(self, state: Literal["starting", "ready", "unready"], detail: str) -> None:
        if (state, detail) != (self.state, self.detail):
            self.state, self.detail = state, detail
            self._worker.on_change()
            level = logging.WARNING if state == "unready" else logging.INFO
            about = detail or f"It serves {self._engine.model} on the {self._engine.name} engine."
            log.log(level, "%s is %s. %s", self._worker.name, state, about)
