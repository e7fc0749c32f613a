"""A node's own requests to learn its engine's speed. They never keep it from serving, nor load its model."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from edge_node.engines.base import Engine, EngineBadRequest, EngineError
from edge_node.latency.calibration.probe import Probe, count_slots
from edge_node.latency.calibration.profile_file import KeptProfiles, Served
from edge_node.latency.idle_time import IdleTime
from edge_node.latency.observer import SpeedObserver
from edge_node.latency.speed_check import SpeedCheck
from edge_node.serving.worker import Worker
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.memory import KvMemory
from tpmppo.service.tasks import first_of

T = TypeVar("T")

_LOADED_POLL_S = _SLOT_TRIAL_AFTER_S = 0.25
_FIRST_RETRY_S, _LONGEST_RETRY_S = 30.0, 3600.0

log = logging.getLogger(__name__)


class _Unloaded(Exception):
    pass


class Measurer:
    """A `given` latency is never measured. `pending` is true until the first try has ended, either way.

    `slots` is for an engine that does not state them: as many as it has been seen to run at once.
    """

    def __init__(
        self,
        engine: Engine,
        worker: Worker,
        given: PaperLatency | LatencyProfile | None,
        profiles: KeptProfiles,
        idle_time: IdleTime,
    ) -> None:
        self.pending = False
        self.slots: int | None = None
        self._engine, self._worker, self._given = engine, worker, given
        self._profiles, self._idle_time = profiles, idle_time
        self._speed_check, self._load_wanted = SpeedCheck(engine, worker), asyncio.Event()
        self._served: Served = "", "", KvMemory(0, 0, 0)
        self._needs_profile = self._needs_slots = False
        idle_time.watch(worker)

    def begin(self, memory: KvMemory) -> PaperLatency | LatencyProfile | None:
        """The engine has come up, perhaps with another model. Returns its speed, if that is known."""
        engine, traits = self._engine, self._engine.traits
        # A model that is loaded on demand states its cache only later.
        self._served = engine.name, engine.model, KvMemory(0, 0, 0) if traits.on_demand else memory
        latency, self.slots = (
            self._given or self._profiles.find(self._served),
            1 if traits.hidden_slots else None,
        )
        self._needs_profile, self._needs_slots = not (latency or traits.embeds), traits.hidden_slots
        self.pending = self._needs_profile or self._needs_slots
        return latency

    def doubt(self) -> None:
        """A request for this node has been rejected, perhaps because of its speed or its load's time."""
        if self._worker.resources and not self._speed.loaded:
            self._load_wanted.set()
        else:
            self._speed_check.ask()

    async def run(self, has_room: Callable[[], bool]) -> None:
        """Until it is cancelled. `has_room` says whether the engine could start one more request now."""
        await first_of(self._measure(), self._check_on_demand(has_room), self._load_on_demand())

    @property
    def _speed(self) -> SpeedObserver:
        assert self._worker.resources is not None
        return self._worker.resources.speed

    async def _measure(self) -> None:
        retry_s = _FIRST_RETRY_S
        while self._needs_profile or self._needs_slots:
            try:
                if self._speed.loaded:
                    await self._probe()
            except _Unloaded:
                pass
            except EngineError as error:
                log.warning("%s serves unmeasured, and learns from its answers. %s", self._worker.name, error)
                self.pending, retry_s = False, min(2 * retry_s, _LONGEST_RETRY_S)
                await asyncio.sleep(retry_s)
            await asyncio.sleep(_LOADED_POLL_S)
        await asyncio.Future()

    async def _probe(self) -> None:
        engine, worker = self._engine, self._worker
        if self._needs_slots:
            await self._count_slots()
        if self._needs_profile and not engine.traits.embeds:
            assert worker.resources is not None
            log.info("%s is measuring the speed of %s, whenever it is idle.", worker.name, engine.model)
            slots = self.slots or (await engine.vitals()).max_sequences
            profile = await Probe(
                engine, worker.resources.ledger.memory.with_slots(self.slots), slots, self._turn
            ).profile()
            log.info("%s has measured %s: %s", worker.name, engine.model, profile)
            self._speed.measured(profile)
            self._profiles.keep(self._served, profile)
        self.pending = self._needs_profile = False
        worker.on_change()

    async def _count_slots(self) -> None:
        """This takes only a moment, and does not wait for idle time: a flood needs it most."""
        await asyncio.sleep(_SLOT_TRIAL_AFTER_S)
        await self._check_loaded()
        async for slots in count_slots(self._engine, lambda: self._worker.on_engine):
            self.slots = max(self.slots or 1, slots)
            self._worker.on_change()
        self._needs_slots = False

    async def _check_loaded(self) -> None:
        if self._engine.traits.on_demand and not (await self._engine.vitals()).loaded:
            raise _Unloaded

    async def _turn(self, batch: Callable[[], Awaitable[T]], /) -> T:
        async def if_loaded() -> T:
            await self._check_loaded()
            with self._worker.probing():
                return await batch()

        return await self._idle_time.use(if_loaded)

    async def _check_on_demand(self, has_room: Callable[[], bool]) -> None:
        while True:
            await self._speed_check.wanted()
            if self._engine.traits.embeds:
                if not self._worker.jobs:
                    self._speed.forget()
            elif has_room() and self._speed.known:
                # The node's other checks deal with a faulty engine.
                with suppress(EngineError), self._worker.probing():
                    if (faster := await self._speed_check.run()) and not (self._given or self._needs_profile):
                        self._profiles.keep(self._served, faster)

    async def _load_on_demand(self) -> None:
        """Going direct, a firm request would have been late, but would have loaded the model for the next."""
        while True:
            await self._load_wanted.wait()
            started_s = self._worker.clock()
            with suppress(EngineError, EngineBadRequest):
                await self._engine.probe()
                self._speed.loaded, self._speed.load_s = True, self._worker.clock() - started_s
                self._worker.on_change()
            self._load_wanted.clear()
