"""Timing a live engine on a few batches, for the fit."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import aclosing

import numpy as np

from edge_node.engines.base import Engine, EngineBadRequest, EngineError, greedy_body
from edge_node.engines.vllm.engine import VllmEngine
from edge_node.latency.calibration.fit import Measurement, fit_profile
from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.memory import KvMemory
from tpmppo.protocol.generate import random_prompt

log = logging.getLogger(__name__)

Shape = tuple[int, int, int]

# Batch size, prompt and output. Each varies by itself, so that the fit can tell their costs apart.
_SHAPES = (
    (1, 32, 1),
    (1, 32, 48),
    (1, 512, 1),
    (1, 512, 32),
    (2, 64, 64),
    (2, 256, 16),
    (4, 32, 16),
    (4, 128, 48),
    (4, 512, 1),
    (8, 32, 48),
    (8, 128, 4),
    (8, 384, 32),
    # Only in a large batch does a token's own cost stand out from the step's.
    (24, 64, 32),
    (48, 16, 24),
)
_LARGE_SHAPES = (1, 1024, 128), (4, 1024, 64), (16, 64, 128), (16, 512, 64)
_WARM_UP = 4, 64, 8
_ATTEMPTS = 5
_BATCH_TIMEOUT_S = 120.0


async def measure(engine: Engine, memory: KvMemory, shapes: Sequence[Shape]) -> list[Measurement]:
    return [await _time_batch(engine, *_shrunk(memory, *shape)) for shape in (_WARM_UP, *shapes)][1:]


async def measure_url(url: str, api_key: str | None) -> list[Measurement]:
    """The thorough measurement of `tpmppo calibrate`, with larger batches too."""
    async with aclosing(VllmEngine(url, api_key)) as engine:
        return await measure(engine, await engine.connect(), [*_SHAPES, *_LARGE_SHAPES] * 2)


async def calibrate(engine: Engine, memory: KvMemory) -> LatencyProfile:
    """A node's brief calibration, which online correction then refines."""
    rounds = []
    for _ in range(_ATTEMPTS):
        rounds.append(await measure(engine, memory, _SHAPES))
        # A busy host only ever adds time, so each further round brings the fastest runs closer to the truth.
        fastest = [min(runs, key=lambda run: run.latency_s) for runs in zip(*rounds, strict=True)]
        try:
            fit = fit_profile(fastest)
        except InputError as error:
            problem = f"{error} The node will measure again; --profile spares it that."
        else:
            log.info("Calibrated with a leave-one-out error of %.0f%%: %s", 100 * fit.mean_error, fit.profile)
            return fit.profile
    raise EngineError(problem)


def _shrunk(memory: KvMemory, size: int, input_tokens: int, output_tokens: int) -> Shape:
    """A batch beyond the cache would time the engine's preemption, not its speed."""
    room_tokens = memory.longest_request_tokens
    output_tokens = min(output_tokens, room_tokens // 2)
    input_tokens = min(input_tokens, room_tokens - output_tokens)
    size = min(size, memory.capacity_tokens // memory.reserved_tokens(input_tokens + output_tokens))
    return size, input_tokens, output_tokens


async def _time_batch(engine: Engine, size: int, input_tokens: int, output_tokens: int) -> Measurement:
    rng = np.random.default_rng()  # Unseeded: the engine may remember an earlier calibration's prompts.
    prompts = [random_prompt(rng, input_tokens) for _ in range(size)]
    bodies = [greedy_body(prompt, output_tokens, exact=True) for prompt in prompts]
    clock = asyncio.get_running_loop().time
    started_s = clock()
    try:
        async with asyncio.timeout(_BATCH_TIMEOUT_S), asyncio.TaskGroup() as batch:
            for body in bodies:
                batch.create_task(engine.answer("completions", body))
    except* TimeoutError:
        raise EngineError(f"The engine is hung: a small batch took over {_BATCH_TIMEOUT_S:.0f} s.") from None
    except* (EngineError, EngineBadRequest) as errors:
        raise EngineError(f"Cannot time the engine. {errors.exceptions[0]}") from None
    return Measurement(size, input_tokens, output_tokens, clock() - started_s)
