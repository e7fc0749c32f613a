"""Keeping the engine in service: connect, watch, and start again after any fault.

An engine that is busy or loading is well. A silent one answers HTTP but makes no token, and is only a last
resort. A faulty one gets no new work. Only one that answers nothing at all has its requests aborted.
"""

import asyncio
import logging
import math
from dataclasses import replace
from typing import Literal

from edge_node.engines.base import Engine, EngineBadRequest, EngineBusy, EngineError, EngineHung, Vitals
from edge_node.engines.request_limit import RequestLimit
from edge_node.engines.watchdog import Watchdog
from edge_node.latency.measuring import Measurer
from edge_node.serving.worker import Worker
from tpmppo.model.memory import KvMemory
from tpmppo.model.scenario import MAX_TOKENS
from tpmppo.service.tasks import first_of

log = logging.getLogger(__name__)

WATCH_S = 1.0
# An engine is silent if a probe has waited this long, plus a few times the prefill of all that it holds.
SILENT_AFTER_S = 5.0
_SILENT_PREFILLS = 4
# An engine that has sent a request anything within this time is not hung, whatever its other routes do.
HEARD_WITHIN_S = 4.0
FIRST_PROBE_S = 1.0
_NO_VITALS = Vitals(0, None)
# An embedding model keeps no KV cache, and its context limits each input and not a request.
_UNBOUNDED = KvMemory(1024 * MAX_TOKENS, 0, MAX_TOKENS)
_SILENT = (
    "Its engine answers but makes no token, as when it loads a model. It gets only what no other can serve."
)

State = Literal["starting", "ready", "silent", "unready"]


class EngineHealth:
    """`starts` counts the times that the engine's caches were emptied, and `preemptions` its preemptions."""

    def __init__(self, engine: Engine, worker: Worker, measurer: Measurer, silence_timeout_s: float) -> None:
        self.state: State = "starting"
        self.detail = "The engine is starting."
        self.vitals, self.limit = _NO_VITALS, RequestLimit()
        self.starts = self.preemptions = 0
        self._memory = _UNBOUNDED  # As the engine stated it on connecting.
        self._engine, self._worker, self._measurer = engine, worker, measurer
        self._watchdog, self._probe_wanted = Watchdog(worker, silence_timeout_s), asyncio.Event()

    @property
    def in_service(self) -> bool:
        return self.state in ("ready", "silent")

    @property
    def max_sequences(self) -> int | None:
        """The lowest of the limits that the engine has shown: by its queue, its refusals and its cache."""
        resources, refused_at = self._worker.resources, self.limit.sequences(self._worker.clock())
        by_cache = resources.ledger.most_sequences if resources else None
        limits = self.vitals.max_sequences, self._measurer.slots, refused_at, by_cache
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
                await first_of(self._watch(), self._probe_on_demand(), self._measurer.run(self._has_room))
            except EngineError as error:
                self._become("unready" if self._worker.resources else "starting", str(error))
                # A request on the engine has a connection of its own, which breaks if the engine is killed.
                spared = () if isinstance(error, EngineHung) else self._worker.on_engine
                self._worker.abort_all(502, "engine_failed", str(error), spared)
            await asyncio.sleep(WATCH_S)
            self._worker.on_change()

    async def _bring_up(self) -> None:
        """After a fault it must make a token. At the first start, a slow probe holds nothing up."""
        self.vitals, self._memory = _NO_VITALS, await self._engine.connect()
        self._probe_wanted.set()
        patience_s = math.inf if self.starts else FIRST_PROBE_S
        await first_of(self._probe(), self._watch(), asyncio.sleep(patience_s))
        self.vitals = await self._engine.vitals()
        self.starts += 1
        self._worker.reset(self._measurer.begin(self._memory), self._memory, self.vitals)
        self._follow_model()
        self._become("ready", "")

    def _follow_model(self) -> None:
        """Take on what the engine last said of its model: whether it is loaded, and its context."""
        assert self._worker.resources is not None
        traits, resources = self._engine.traits, self._worker.resources
        memory = _UNBOUNDED if traits.embeds else self.vitals.memory or self._memory
        memory = memory.with_slots(self._measurer.slots)
        resources.ledger.memory = replace(memory, bytes_per_token=self._memory.bytes_per_token)
        resources.speed.loaded = self.vitals.loaded or any(job.events for job in self._worker.on_engine)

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
                    self.starts += before.loaded and not vitals.loaded
                    self._follow_model()
                    new_preemptions = max(vitals.preemptions - before.preemptions, 0)
                    self.preemptions += new_preemptions
                    worker.check_against(vitals, new_preemptions, asked_at_s)
            worker.on_change()

    async def _probe_on_demand(self) -> None:
        while True:
            await self._probe_wanted.wait()
            await self._probe()
            self._become("ready", "")
            await asyncio.sleep(WATCH_S)

    async def _probe(self) -> None:
        """Wait for one token. A full engine queues or refuses the probe, so that of any request counts."""
        await first_of(self._ask_for_a_token(), self._wait_for_any_token())
        self._worker.probed_at_s = max(self._worker.probed_at_s, self._worker.clock())
        self._probe_wanted.clear()

    async def _ask_for_a_token(self) -> None:
        """On a server that loads models on demand, a probe must neither load one nor take a user's slot."""
        if self._engine.traits.on_demand:
            while self._worker.jobs:
                await self._worker.idle.wait()
                await asyncio.sleep(2 * WATCH_S)  # Time for the sweep to see their tokens.
            if not (await self._engine.vitals()).loaded:
                return
        while True:
            try:
                await self._engine.probe()
                return
            except EngineBadRequest as error:
                raise EngineError(
                    f"The engine refuses even the simplest request ({error.status}): {error}"
                ) from None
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

    def _has_room(self) -> bool:
        return self.state == "ready" and self._worker.sequences < (self.max_sequences or math.inf)

    def _become(self, state: State, detail: str) -> None:
        if (state, detail) != (self.state, self.detail):
            self.state, self.detail = state, detail
            self._worker.on_change()
            level = logging.WARNING if state in ("silent", "unready") else logging.INFO
            at = self._engine.url and f" at {self._engine.url}"
            about = detail or f"It serves {self._engine.model} on the {self._engine.name} engine{at}."
            log.log(level, "%s is %s. %s", self._worker.name, state, about)
