"""Keeps a node quick to respond while one tenant limits its TTFT, and another sends patient work.

A scheduler forecasts only the requests that are there. Between two chats, a flood would fill the engine until
its steps alone took longer than the next chat may wait.
"""

import math
from collections.abc import Callable

from controller.state.nodes import NodeRegistry, RegisteredNode
from tpmppo.model.progress import prefill_s
from tpmppo.model.shape import shape_of
from tpmppo.model.spec import Spec

_REMEMBERED_S = 60.0
_ONE_STEP = shape_of([(1, 2)])
# A first token waits for the pending prefills and for about two steps. Patient work may make that this share
# of the limit, which leaves the rest for the request's own prefill and for error.
_STEPS, _SHARE_OF_LIMIT = 2, 0.2
_HARMLESS_SEQUENCES = 8  # Fewer would cost much throughput, and hardly shorten a step.


class Responsiveness:
    def __init__(self, nodes: NodeRegistry, clock: Callable[[], float]) -> None:
        self._nodes, self._clock = nodes, clock
        self._tenant, self._ttft_s, self._until_s = "", math.inf, -math.inf  # The tightest limit of late.

    def arrived(self, spec: Spec) -> None:
        now_s, ttft_s = self._clock(), spec.limits.ttft_s
        if spec.patient or ttft_s == math.inf or (ttft_s > self._ttft_s and now_s <= self._until_s):
            return
        # A limit that is shorter than any node's step is no reason to hold anyone back.
        steps_s = (n.known_latency.decode_s(_ONE_STEP) for n in self._nodes if n.known_latency)
        if ttft_s == self._ttft_s or any(step_s < ttft_s for step_s in steps_s):
            self._tenant, self._ttft_s, self._until_s = spec.tenant, ttft_s, now_s + _REMEMBERED_S

    def must_wait(self, spec: Spec, node: RegisteredNode) -> bool:
        """A tenant may always have one request on a node, so that it never stands still."""
        if not spec.patient or spec.tenant == self._tenant or self._clock() > self._until_s:
            return False
        running, latency = (node.in_flight | node.api.work().active).values(), node.known_latency
        if latency is None or all(each.spec.tenant != spec.tenant for each in running):
            return False
        contexts = [n + each.generated_tokens for each in running for n in each.prompt_tokens]
        step_s = latency.decode_s(shape_of((tokens, 2) for tokens in (*contexts, *spec.prompt_tokens)))
        waiting = (each for each in running if not each.generated_tokens)
        pending_s, budget_s = prefill_s(latency, waiting), _SHARE_OF_LIMIT * self._ttft_s
        is_slow = _STEPS * step_s > budget_s and len(contexts) >= _HARMLESS_SEQUENCES
        return is_slow or (pending_s > 0 and pending_s + _STEPS * step_s > budget_s)
