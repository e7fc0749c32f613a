"""Measuring a live engine: timing small batches, then long ones sized to its KV cache and context.

Each batch is sized to the speed found so far, so that a request which interrupts it is not kept waiting.
"""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Coroutine, Sequence
from contextlib import aclosing
from functools import partial
from statistics import fmean
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from edge_node.engines.base import Engine, EngineBadRequest, EngineBusy, EngineError, greedy_request
from edge_node.engines.remote.engine import RemoteEngine
from edge_node.latency.calibration.fit import Measurement, fit_profile
from edge_node.latency.calibration.prose import prose
from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import Usage
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.events import has_data

log = logging.getLogger(__name__)

T = TypeVar("T")
Shape = tuple[int, int, int]
_Running = Callable[[], Collection[object]]  # Gives the users' requests that are on the engine.

# Batch size, prompt and output. They vary independently, so that the fit can tell their costs apart.
_SHAPES = (
    (1, 32, 1),
    (1, 32, 48),
    (1, 512, 1),
    (2, 256, 16),
    (4, 32, 16),
    (4, 128, 48),
    (8, 32, 48),
    (8, 128, 4),
    # It takes large batches to tell the cost per generated token from the cost per step.
    (24, 64, 32),
    (48, 16, 24),
)
_LARGE_SHAPES = (1, 1024, 128), (4, 1024, 64), (16, 64, 128), (16, 512, 64)
_WARM_UPS = (1, 16, 8), (1, 64, 1), (4, 64, 8)
_ATTEMPTS = 5
_TEMPLATE_TOKENS = 32  # Room for what a server may wrap a text in.

# A small batch's prefill may take this long, and so may its steps. `tpmppo calibrate` has no user to delay.
_PHASE_S, _THOROUGH_PHASE_S = 1.0, 10.0
_LEAST_PROMPT_TOKENS, _LEAST_BATCH_TOKENS, _LEAST_STEPS = 16, 64, 8
_CHUNK_TOKENS = 1024  # vLLM can abort a prefill after each chunk of at least this size.

# Long batches grow while a probe stays within this time.
_PROBE_S = 25.0
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 4.0
_LONG_OUTPUT_TOKENS = 64
_MOST_LONG_SEQUENCES = 32
_MOST_CACHE_SHARE = 0.8
# Batches stop growing once decoding is this many times as slow as in the first long one.
_CLEAR_SLOWDOWN = 1.5
_BATCH_TIMEOUT_S = 120.0
_BUSY_WAIT_S = 1.0
_SLOT_TRIALS, _SLOT_TRIAL_STEPS = (2, 4, 8, 16, 32, 64), 12


class Turn(Protocol):
    """Runs a batch when the engine is free for it, if need be more than once."""

    async def __call__(self, batch: Callable[[], Awaitable[T]], /) -> T: ...


async def _at_once(batch: Callable[[], Awaitable[T]], /) -> T:
    return await batch()


class _Refused(EngineError):
    """The engine had room for only `taken` requests of a batch."""

    def __init__(self, taken: int, error: EngineBusy) -> None:
        super().__init__(f"Cannot time the engine. {error}")
        self.taken, self.retry_after_s = taken, error.retry_after_s


class Probe:
    """`most_sequences` is how many the engine runs at once. A larger batch would also time its queue."""

    def __init__(
        self,
        engine: Engine,
        memory: KvMemory,
        most_sequences: int | None = None,
        turn: Turn = _at_once,
        phase_s: float = _PHASE_S,
    ) -> None:
        self._engine, self._memory, self._most_sequences = engine, memory, most_sequences or math.inf
        self._turn, self._phase_s = turn, phase_s
        self._token_s = self._step_s = math.inf  # Upper bounds, from the batches so far.

    async def profile(self) -> LatencyProfile:
        """A node's own brief measurement. Online correction then refines its profile."""
        rounds = []
        long: list[Measurement] | None = None
        for _ in range(_ATTEMPTS):
            rounds.append(await self.small_batches(_SHAPES))
            # A busy host only ever adds time, so the fastest runs are the closest to the truth.
            fastest = [min(runs, key=_time_per_token_s) for runs in zip(*rounds, strict=True)]
            if long is None:
                long = await self.long_batches(fastest, _PROBE_S - _total_s(fastest))
            try:
                return fit_profile(fastest + long, probed=True).profile
            except InputError as error:
                problem = str(error)
        raise EngineError(problem)

    async def small_batches(self, shapes: Sequence[Shape]) -> list[Measurement]:
        rows = []
        for shape in (*_WARM_UPS, *shapes):
            rows.append(row := await self._timed(_time_batch, self._brief(*shape)))
            self._token_s = min(self._token_s, row.latency_s / (row.batch_size * row.input_tokens))
            self._step_s = min(self._step_s, row.latency_s / row.output_tokens)
        return rows[len(_WARM_UPS) :]

    async def long_batches(self, small: Sequence[Measurement], budget_s: float) -> list[Measurement]:
        """Time ever longer batches, for the costs of attention and of reading the KV cache.

        On a GPU neither shows in a small batch. Each batch has as few sequences as the context allows. They
        stop growing when both costs show, or when time or the cache runs out.
        """
        memory = self._memory
        output_tokens = min(_LONG_OUTPUT_TOKENS, memory.longest_request_tokens // 2)
        longest_prompt = memory.longest_request_tokens - output_tokens
        most_sequences = min(_MOST_LONG_SEQUENCES, self._most_sequences)
        most_tokens = min(_MOST_CACHE_SHARE * memory.capacity_tokens, most_sequences * longest_prompt)
        if self._engine.traits.slow_to_abort or self._phase_tokens < _CHUNK_TOKENS:
            most_tokens = min(most_tokens, self._phase_tokens)
        tokens, growth = max(one.input_tokens for one in small), _MOST_GROWTH
        rows: list[Measurement] = []
        while (grown := min(growth * tokens, most_tokens)) >= _LEAST_GROWTH * tokens:
            tokens, size = int(grown), math.ceil(grown / longest_prompt)
            shape = _shrunk(memory, size, tokens // size, output_tokens)
            prefill, decode = await self._timed(time_phases, shape)
            rows += prefill, decode
            if prefill.batch_size < shape[0]:  # The engine takes no larger batch.
                break
            # The next prefill may take half of the time that is left.
            growth = max(budget_s - _total_s(rows), 0) / 2 / prefill.latency_s
            if tokens < longest_prompt:
                growth = math.sqrt(growth)  # At worst, time grows with the square of a prompt.
            elif decode.latency_s > _CLEAR_SLOWDOWN * rows[1].latency_s:
                break
            growth = min(growth, _MOST_GROWTH)
        return rows

    @property
    def _phase_tokens(self) -> int:
        """The prompt tokens that a phase has time for."""
        return max(int(self._phase_s / self._token_s), _LEAST_BATCH_TOKENS)

    def _brief(self, size: int, input_tokens: int, output_tokens: int) -> Shape:
        size = int(min(size, self._most_sequences, self._phase_tokens // _LEAST_PROMPT_TOKENS))
        most_steps = max(int(self._phase_s / self._step_s), _LEAST_STEPS)
        lengths = min(input_tokens, self._phase_tokens // size), min(output_tokens, most_steps)
        return _shrunk(self._memory, size, *lengths)

    async def _timed(self, time: Callable[[Engine, int, int, int], Awaitable[T]], shape: Shape) -> T:
        return await self._turn(partial(_as_taken, time, self._engine, shape))


async def count_slots(engine: Engine, running: _Running = tuple) -> AsyncIterator[int]:
    """Ever better lower bounds on how many requests it runs at once. The last is exact.

    That is the streams of a batch that have a token before any ends, and those of the users' `running`
    requests that came before the batch and are still there by then.
    """
    for size in _SLOT_TRIALS:
        earlier = set(running())
        streams = await _time_streams(engine, size, _LEAST_PROMPT_TOKENS, _SLOT_TRIAL_STEPS, running)
        first = min(streams, key=lambda each: each.end_s)
        together = sum(each.first_token_s <= first.end_s for each in streams)
        yield together + len(earlier & first.running_at_end)
        if together < size:
            return


async def measure_url(url: str, api_key: str | None) -> list[Measurement]:
    """The thorough measurement of `tpmppo calibrate`, with larger batches too."""
    async with aclosing(RemoteEngine(url, api_key)) as engine:
        memory = await engine.connect()
        await _time_batch(engine, 1, _LEAST_PROMPT_TOKENS, 1)  # This loads its model.
        vitals = await engine.vitals()
        slots = max([n async for n in count_slots(engine)]) if engine.traits.hidden_slots else None
        memory = (vitals.memory or memory).with_slots(slots)
        probe = Probe(engine, memory, slots or vitals.max_sequences, phase_s=_THOROUGH_PHASE_S)
        small = await probe.small_batches([*_SHAPES, *_LARGE_SHAPES] * 2)
        return small + await probe.long_batches(small, _PROBE_S)


def _total_s(measurements: Sequence[Measurement]) -> float:
    return sum(one.latency_s for one in measurements)


def _time_per_token_s(measurement: Measurement) -> float:
    """A batch's size may differ a little from round to round."""
    return measurement.latency_s / measurement.kv_tokens


def _shrunk(memory: KvMemory, size: int, input_tokens: int, output_tokens: int) -> Shape:
    """The batch, cut down to fit the KV cache. A larger one would also time preemptions."""
    room_tokens = max(memory.longest_request_tokens - _TEMPLATE_TOKENS, memory.longest_request_tokens // 2)
    output_tokens = min(output_tokens, room_tokens // 2)
    input_tokens = min(input_tokens, room_tokens - output_tokens)
    size = min(size, memory.capacity_tokens // memory.reserved_tokens(input_tokens + output_tokens))
    return max(size, 1), input_tokens, output_tokens


async def _as_taken(time: Callable[[Engine, int, int, int], Awaitable[T]], engine: Engine, shape: Shape) -> T:
    """Time a batch. If the engine refuses part of it, time one that is only as large as the part it took."""
    (size, input_tokens, output_tokens), until_s = shape, _now_s() + _BATCH_TIMEOUT_S
    while True:
        try:
            return await time(engine, size, input_tokens, output_tokens)
        except _Refused as refusal:
            if _now_s() > until_s:
                raise
            size = refusal.taken or size
            if not refusal.taken:
                await asyncio.sleep(min(refusal.retry_after_s or _BUSY_WAIT_S, _BATCH_TIMEOUT_S))


async def _time_batch(engine: Engine, size: int, input_tokens: int, output_tokens: int) -> Measurement:
    async def answer(body: InferenceRequest) -> Usage:
        return (await engine.answer(body))[1]

    bodies, started_s = _bodies(size, input_tokens, output_tokens), _now_s()
    usages = await _together(answer, bodies)
    return Measurement(size, *_mean_lengths(usages), _now_s() - started_s)


async def time_phases(
    engine: Engine, size: int, input_tokens: int, output_tokens: int
) -> tuple[Measurement, Measurement]:
    """Time a batch's prefill and decoding separately, or a long prefill's noise would hide the steps."""
    streams = await _time_streams(engine, size, input_tokens, output_tokens)
    input_tokens, output_tokens = _mean_lengths([each.usage for each in streams])
    prefill_s = max(each.first_token_s for each in streams)
    decode_s = max(each.end_s for each in streams) - prefill_s
    # vLLM decodes the first prompts while it prefills the others, so they end early. `present` is the mean
    # share of the decoding time for which a sequence is still in the cache.
    present = fmean(max(each.end_s - prefill_s, 0) / decode_s for each in streams) if decode_s else 1
    return (
        Measurement(size, input_tokens, 1, prefill_s),
        Measurement(size, math.ceil(present * input_tokens), output_tokens, decode_s, decode_only=True),
    )


class _Stream(NamedTuple):
    """Its times count from the start of its batch."""

    first_token_s: float
    end_s: float
    usage: Usage
    running_at_end: set[object]


async def _time_streams(
    engine: Engine, size: int, input_tokens: int, output_tokens: int, running: _Running = tuple
) -> list[_Stream]:
    async def stream(body: InferenceRequest) -> _Stream:
        events_s = []

        async def note(events: bytes) -> None:
            if has_data(events):
                events_s.append(_now_s() - started_s)

        _, usage = await engine.stream(body.with_fields({"stream": True}), note)
        end_s = _now_s() - started_s
        return _Stream(min(events_s, default=end_s), end_s, usage, set(running()))

    bodies, started_s = _bodies(size, input_tokens, output_tokens), _now_s()
    return await _together(stream, bodies)


def _bodies(size: int, input_tokens: int, output_tokens: int) -> list[InferenceRequest]:
    rng = np.random.default_rng()  # Unseeded: the prefix cache may hold an earlier calibration's prompts.
    return [greedy_request(prose(rng, input_tokens), output_tokens, exact=True) for _ in range(size)]


def _mean_lengths(usages: Sequence[Usage]) -> tuple[int, int]:
    """The mean prompt and output, as the engine counted them. They may differ from those asked for."""
    prompt, output = fmean(u.input_tokens for u in usages), fmean(u.output_tokens for u in usages)
    return max(round(prompt), 1), max(round(output), 1)


async def _together(
    send: Callable[[InferenceRequest], Coroutine[None, None, T]], bodies: Sequence[InferenceRequest]
) -> list[T]:
    results, refusals = list[T](), list[EngineBusy]()

    async def attempt(body: InferenceRequest) -> None:
        try:
            results.append(await send(body))
        except EngineBusy as error:
            refusals.append(error)

    try:
        async with asyncio.timeout(_BATCH_TIMEOUT_S), asyncio.TaskGroup() as batch:
            for body in bodies:
                batch.create_task(attempt(body))
    except* TimeoutError:
        raise EngineError(f"The engine is hung: a small batch took over {_BATCH_TIMEOUT_S:.0f} s.") from None
    except* (EngineError, EngineBadRequest) as errors:
        raise EngineError(f"Cannot time the engine. {errors.exceptions[0]}") from None
    if refusals:
        raise _Refused(len(results), refusals[0])
    return results


def _now_s() -> float:
    return asyncio.get_running_loop().time()
