"""Measuring a live engine: timing small batches, then long ones sized to its KV cache and context."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import aclosing
from statistics import fmean
from typing import TypeVar

import numpy as np

from edge_node.engines.base import Engine, EngineBadRequest, EngineBusy, EngineError, greedy_request
from edge_node.engines.remote.engine import RemoteEngine
from edge_node.latency.calibration.fit import Measurement, fit_profile
from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.base import Usage
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.events import has_data
from tpmppo.protocol.generate import random_prompt, random_text

log = logging.getLogger(__name__)

T = TypeVar("T")
Shape = tuple[int, int, int]
Progress = Callable[[str], object]
"""A callback that gets a short description of each batch as it starts."""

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
_WARM_UP = 4, 64, 8
_ATTEMPTS = 5
_TEMPLATE_TOKENS = 16  # Room for what a server may wrap a text in.

# Long batches grow while a probe stays within this time, so a slow engine gets only the first.
_PROBE_S = 25.0
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 4.0
_LONG_OUTPUT_TOKENS = 64
_MOST_LONG_SEQUENCES = 32
_MOST_CACHE_SHARE = 0.8
# Batches stop growing once decoding is this many times as slow as in the first long one.
_CLEAR_SLOWDOWN = 1.5
_BATCH_TIMEOUT_S = 120.0
_BUSY_WAIT_S = 1.0


class _Refused(EngineError):
    """The engine had room for only `taken` requests of a batch."""

    def __init__(self, taken: int, error: EngineBusy) -> None:
        super().__init__(f"Cannot time the engine. {error}")
        self.taken, self.retry_after_s = taken, error.retry_after_s


async def measure(
    engine: Engine, memory: KvMemory, shapes: Sequence[Shape], progress: Progress = log.debug
) -> list[Measurement]:
    most, rows = await _most_sequences(engine), []
    for number, (size, *lengths) in enumerate((_WARM_UP, *shapes), start=1):
        progress(f"short batch {number} of {len(shapes) + 1}")
        rows.append(await _as_taken(_time_batch, engine, _shrunk(memory, int(min(size, most)), *lengths)))
    return rows[1:]


async def measure_long(
    engine: Engine,
    memory: KvMemory,
    small: Sequence[Measurement],
    budget_s: float,
    progress: Progress = log.debug,
) -> list[Measurement]:
    """Time ever longer batches, for the costs of attention and of reading the KV cache.

    On a GPU neither shows in a small batch. Each batch has as few sequences as the context allows. They stop
    growing when both costs show, or when time or the cache runs out.
    """
    output_tokens = min(_LONG_OUTPUT_TOKENS, memory.longest_request_tokens // 2)
    longest_prompt = memory.longest_request_tokens - output_tokens
    most_sequences = min(_MOST_LONG_SEQUENCES, await _most_sequences(engine))
    most_tokens = min(_MOST_CACHE_SHARE * memory.capacity_tokens, most_sequences * longest_prompt)
    tokens, growth = max(one.input_tokens for one in small), _MOST_GROWTH
    rows: list[Measurement] = []
    while (grown := min(growth * tokens, most_tokens)) >= _LEAST_GROWTH * tokens:
        tokens, size = int(grown), math.ceil(grown / longest_prompt)
        progress(f"a long batch of {tokens:,} tokens")
        shape = _shrunk(memory, size, tokens // size, output_tokens)
        prefill, decode = await _as_taken(time_phases, engine, shape)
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


async def measure_url(url: str, api_key: str | None) -> list[Measurement]:
    """The thorough measurement of `tpmppo calibrate`, with larger batches too."""
    async with aclosing(RemoteEngine(url, api_key)) as engine:
        memory = await engine.connect()
        small = await measure(engine, memory, [*_SHAPES, *_LARGE_SHAPES] * 2)
        return small + await measure_long(engine, memory, small, _PROBE_S)


async def calibrate(engine: Engine, memory: KvMemory, progress: Progress = log.debug) -> LatencyProfile:
    """The brief measurement with which a node starts. Online correction then refines its profile."""
    rounds = []
    long: list[Measurement] | None = None
    for _ in range(_ATTEMPTS):
        rounds.append(await measure(engine, memory, _SHAPES, progress))
        # A busy host only ever adds time, so each further round brings the fastest runs closer to the truth.
        fastest = [min(runs, key=lambda run: run.latency_s) for runs in zip(*rounds, strict=True)]
        if long is None:
            long = await measure_long(engine, memory, fastest, _PROBE_S - _total_s(fastest), progress)
        try:
            fit = fit_profile(fastest + long, probed=True)
        except InputError as error:
            problem = f"{error} The node will measure again; --profile spares it that."
        else:
            log.info("Calibrated with a leave-one-out error of %.0f%%: %s", 100 * fit.mean_error, fit.profile)
            return fit.profile
    raise EngineError(problem)


async def _most_sequences(engine: Engine) -> float:
    """The most sequences that the engine runs at once. A larger batch would also time its queue."""
    return (await engine.vitals()).max_sequences or math.inf


def _total_s(measurements: Sequence[Measurement]) -> float:
    return sum(one.latency_s for one in measurements)


def _shrunk(memory: KvMemory, size: int, input_tokens: int, output_tokens: int) -> Shape:
    """The batch, cut down to fit the KV cache. A larger one would also time preemptions."""
    room_tokens = memory.longest_request_tokens
    output_tokens = min(output_tokens, room_tokens // 2)
    input_tokens = min(input_tokens, room_tokens - output_tokens)
    size = min(size, memory.capacity_tokens // memory.reserved_tokens(input_tokens + output_tokens))
    return size, input_tokens, output_tokens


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
    bodies = _bodies(engine, size, input_tokens, output_tokens)
    started_s = _now_s()
    usages = await _together(engine.answer, bodies)
    return Measurement(size, *_mean_lengths(usages), _now_s() - started_s)


async def time_phases(
    engine: Engine, size: int, input_tokens: int, output_tokens: int
) -> tuple[Measurement, Measurement]:
    """Time a batch's prefill and decoding separately, or a long prefill's noise would hide the steps."""
    first_tokens_s: list[float] = []
    ends_s: list[float] = []

    async def stream(body: InferenceRequest) -> tuple[object, Usage]:
        events_s = []

        async def note(events: bytes) -> None:
            if has_data(events):
                events_s.append(_now_s())

        ending = await engine.stream(body.with_fields({"stream": True}), note)
        ends_s.append(_now_s())
        first_tokens_s.append(min(events_s, default=ends_s[-1]))
        return ending

    bodies = _bodies(engine, size, input_tokens, output_tokens)
    started_s = _now_s()
    input_tokens, output_tokens = _mean_lengths(await _together(stream, bodies))
    prefilled_s = max(first_tokens_s)
    decode_s = max(ends_s) - prefilled_s
    # vLLM decodes the first prompts while it prefills the others, so they end early. `present` is the mean
    # share of the decoding time for which a sequence is still in the cache.
    present = fmean(max(end_s - prefilled_s, 0) / decode_s for end_s in ends_s) if decode_s else 1
    return (
        Measurement(size, input_tokens, 1, prefilled_s - started_s),
        Measurement(size, math.ceil(present * input_tokens), output_tokens, decode_s, decode_only=True),
    )


def _bodies(engine: Engine, size: int, input_tokens: int, output_tokens: int) -> list[InferenceRequest]:
    rng = np.random.default_rng()  # Unseeded: the prefix cache may hold an earlier calibration's prompts.
    if engine.takes_token_ids:
        return [
            greedy_request(random_prompt(rng, input_tokens), output_tokens, exact=True) for _ in range(size)
        ]
    texts = (random_text(rng, max(input_tokens - _TEMPLATE_TOKENS, 1)) for _ in range(size))
    return [greedy_request(text, output_tokens, exact=True) for text in texts]


def _mean_lengths(usages: Sequence[Usage]) -> tuple[int, int]:
    """The mean prompt and output, as the engine counted them. They may differ from those asked for."""
    prompt, output = fmean(u.input_tokens for u in usages), fmean(u.output_tokens for u in usages)
    return max(round(prompt), 1), max(round(output), 1)


async def _together(
    send: Callable[[InferenceRequest], Coroutine[None, None, tuple[object, Usage]]],
    bodies: Sequence[InferenceRequest],
) -> list[Usage]:
    usages, refusals = list[Usage](), list[EngineBusy]()

    async def attempt(body: InferenceRequest) -> None:
        try:
            usages.append((await send(body))[1])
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
        raise _Refused(len(usages), refusals[0])
    return usages


def _now_s() -> float:
    return asyncio.get_running_loop().time()
