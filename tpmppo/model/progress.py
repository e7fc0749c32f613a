"""How far the requests on a node have come.

An engine shows little of this, so it is estimated from the latency model. A node does so for its own
requests. For a node in another process, the controller does the same from its last heartbeat on.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from tpmppo.model.channel import WIRED, Link
from tpmppo.model.latency import LatencyProfile, PaperLatency
from tpmppo.model.shape import shape_of, uniform_shape
from tpmppo.model.snapshot import Running
from tpmppo.model.spec import Spec


@dataclass(slots=True, eq=False)
class Progress:
    """One attempt to serve a request on a node. Times count from its arrival, so no clocks need to agree."""

    id: str
    spec: Spec
    prompt_tokens: tuple[int, ...]  # The spec's, until the engine has counted them.
    slot: int  # The slot that decided it.
    wait_s: float  # Until that decision.
    age_s: float  # Until now.
    link: Link = WIRED
    uplink_s: float = 0.0
    expected_share: float = 0.0  # The share of the prompt that the controller expects in the prefix cache.
    cached_share: float = 0.0  # The best estimate so far of the share that is there.
    started_s: float = math.inf  # When it reached the engine.
    prefill_s: float = 0.0  # The engine time that its prompt is predicted to take.
    prefill_left: float = 1.0  # The share of that time that is still to come.
    streamed: bool = False  # If so, its first token is observed and not predicted.
    first_token_s: float = math.inf
    generated_tokens: float = 0.0  # By each sequence.

    def views(self) -> Iterator[Running]:
        """Each sequence as a scheduler sees it. One that still runs has at least one token to come."""
        generated = min(int(self.generated_tokens), max(self.spec.max_output_tokens - 1, 1))
        for prompt in self.prompt_tokens:
            cached = int(prompt * self.cached_share)
            to_prefill = int((prompt - cached) * self.prefill_left)
            yield self.spec.running(
                prompt, self.link, self.age_s, self.first_token_s, generated, cached, to_prefill
            )


def prefill_s(
    latency: PaperLatency | LatencyProfile, requests: Iterable[Progress], *, cached: bool = True
) -> float:
    """The engine's time for these prompts, without the fixed cost of a call. `cached` counts prefix hits."""
    if isinstance(latency, PaperLatency):
        return latency.prefill_s(shape_of((prompt, 1) for each in requests for prompt in each.prompt_tokens))
    return sum(latency.prompt_s(p, p * r.cached_share * cached) for r in requests for p in r.prompt_tokens)


class ProgressEstimator:
    """Models an engine as the simulator does: prefills run one at a time, and decoding pauses meanwhile.

    The engine is taken to be slower than `latency` by the two slowdowns. Each method first advances to now.
    """

    def __init__(self, latency: PaperLatency | LatencyProfile, clock: Callable[[], float]) -> None:
        self.latency, self.prefill_slowdown, self.decode_slowdown = latency, 1.0, 1.0
        self.requests: dict[str, Progress] = {}
        self.on_engine: dict[str, Progress] = {}  # In the order in which they started.
        # All the time spent decoding so far, and the steps that `latency` would have taken in that time.
        self.decoding_s = self.steps = 0.0
        self._clock, self._now_s = clock, clock()

    def add(self, *requests: Progress) -> None:
        self.advance()
        for request in requests:
            self.requests[request.id] = request
            if request.started_s < math.inf:
                self.on_engine[request.id] = request

    def start(self, request: Progress) -> float:
        """The request reaches the engine. Returns how long it must wait for earlier prefills."""
        self.advance()
        queued_s = sum(other.prefill_s * other.prefill_left for other in self.on_engine.values())
        request.started_s = request.age_s
        request.prefill_s = prefill_s(self.latency, [request]) * self.prefill_slowdown
        self.on_engine[request.id] = request
        return queued_s

    def first_token(self, request: Progress) -> None:
        """Its stream has begun, so its prefill is over even if that was predicted to take longer."""
        self.advance()
        _end_prefill(request, request.age_s)

    def stop(self, request: Progress) -> None:
        """The request leaves the engine."""
        self.advance()
        if self.on_engine.pop(request.id, None):
            _end_prefill(request, request.age_s)

    def remove(self, request_id: str) -> None:
        if request := self.requests.get(request_id):
            self.stop(request)
            del self.requests[request_id]

    def advance(self) -> float:
        """Move every request on to the present time, and return that time."""
        now_s = self._clock()
        elapsed_s = left_s = now_s - self._now_s
        self._now_s = now_s
        for request in self.requests.values():
            request.age_s += elapsed_s
        for request in self.on_engine.values():
            if request.prefill_left:
                if (due_s := request.prefill_s * request.prefill_left) > left_s:
                    request.prefill_left -= left_s / request.prefill_s
                    return now_s
                request.prefill_left, left_s = 0.0, left_s - due_s
                if not request.streamed:
                    _end_prefill(request, request.age_s - left_s)
        if self.on_engine and left_s > 0:
            self._decode(left_s)
        return now_s

    def step_s(self) -> float:
        """The time that `latency` gives the next decode step."""
        sequences, tokens = 0, 0.0
        for request in self.on_engine.values():
            sequences += len(request.prompt_tokens)
            tokens += sum(request.prompt_tokens) + request.generated_tokens * len(request.prompt_tokens)
        # An output of two tokens takes one step, since the prefill makes the first.
        return self.latency.decode_s(uniform_shape(sequences, tokens / sequences, 2.0)) or math.inf

    def _decode(self, seconds: float) -> None:
        steps = seconds / self.step_s()
        self.decoding_s += seconds
        self.steps += steps
        for request in self.on_engine.values():
            if request.generated_tokens:
                tokens = request.generated_tokens + steps / self.decode_slowdown
                request.generated_tokens = min(tokens, request.spec.max_output_tokens)


def _end_prefill(request: Progress, at_s: float) -> None:
    request.prefill_left, request.first_token_s = 0.0, min(request.first_token_s, at_s)
    request.generated_tokens = request.generated_tokens or 1.0
