"""Putting a node's speed to the test. One that seems too slow gets no work, so no answer would correct it."""

import asyncio
import logging

from edge_node.engines.base import Engine
from edge_node.latency.calibration.probe import time_phases
from edge_node.serving.worker import Worker
from tpmppo.model.latency import LatencyProfile
from tpmppo.model.shape import shape_of

log = logging.getLogger(__name__)

STALE_AFTER_S = 15.0  # A speed that no answer and no check has confirmed for this long is in doubt.
_PHASE_S = 0.3  # The check's prefill should take this long, and so should its decoding.
_PROMPT_TOKENS, _OUTPUT_TOKENS = range(64, 4097), range(8, 65)
# One check can make a node at most ten times as fast. A gain of under a tenth is taken for noise.
_LEAST_RATIO, _NOISE_RATIO = 0.1, 0.9
_WRONG_PROFILE_SLOWDOWN = 2 / 3


class SpeedCheck:
    """Times one small request of the node's own. A busy host only ever adds time, so only a gain counts."""

    def __init__(self, engine: Engine, worker: Worker) -> None:
        self._engine, self._worker = engine, worker
        self._asked, self._checked_at_s = asyncio.Event(), worker.clock()

    def ask(self) -> None:
        """A request has been rejected, perhaps because of this node's speed."""
        if resources := self._worker.resources:
            confirmed_at_s = max(self._checked_at_s, resources.speed.correction.sampled_at_s)
            if self._worker.clock() - confirmed_at_s > STALE_AFTER_S:
                self._checked_at_s = self._worker.clock()
                self._asked.set()

    async def wanted(self) -> None:
        await self._asked.wait()
        self._asked.clear()

    async def run(self) -> LatencyProfile | None:
        """Correct the node's speed, if it has room. Returns a new profile if its own is far too slow."""
        worker, resources = self._worker, self._worker.resources
        assert resources is not None
        correction, memory = resources.speed.correction, resources.ledger.memory
        base, latency = correction.base, correction.latency
        if not (isinstance(base, LatencyProfile) and isinstance(latency, LatencyProfile)):
            return None
        free_tokens = memory.capacity_tokens - worker.work().kv_reserved_tokens
        room_tokens = min(free_tokens // 2, memory.longest_request_tokens)
        output = _tokens_in_a_phase(latency.steps_s(1, 0, 1), _OUTPUT_TOKENS)
        prompt = min(_tokens_in_a_phase(latency.prefill_s_per_token, _PROMPT_TOKENS), room_tokens - output)
        if prompt < _PROMPT_TOKENS.start or (worker.batch_kind.exclusive and worker.jobs):
            return None

        prefill, decode = await time_phases(self._engine, 1, prompt, output)
        prompt, output = prefill.input_tokens, decode.output_tokens
        requests = [job.progress for job in worker.on_engine]
        others = [(n + int(each.generated_tokens), output) for each in requests for n in each.prompt_tokens]
        alone, batch = shape_of([(prompt, 1)]), shape_of([(prompt, output), *others])
        slowdowns = (
            _slowdown(prefill.latency_s, base.prefill_s(alone), correction.prefill_slowdown),
            _slowdown(decode.latency_s, base.decode_s(batch), correction.decode_slowdown),
        )
        prefill_gained = prefill.latency_s < _NOISE_RATIO * latency.prefill_s(alone)
        if not (prefill_gained or decode.latency_s < _NOISE_RATIO * latency.decode_s(batch)):
            return None
        correction.restart_from(*slowdowns)
        log.info(
            "%s is faster than it seemed. Its times are %.2f and %.2f of its profile's.",
            worker.name,
            *slowdowns,
        )
        return base.corrected(*slowdowns) if max(slowdowns) < _WRONG_PROFILE_SLOWDOWN else None


def _tokens_in_a_phase(token_s: float, allowed: range) -> int:
    return max(int(_PHASE_S / max(token_s, _PHASE_S / allowed[-1])), allowed.start)


def _slowdown(measured_s: float, profile_s: float, so_far: float) -> float:
    return min(max(measured_s / profile_s, _LEAST_RATIO * so_far), so_far) if profile_s > 0 else so_far
