"""Seeded chats: a system prompt that all share, and a history that grows with each turn.

A history holds scripted answers, as long as the real ones. So a seed gives every server the same requests,
whatever it answered or rejected before.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from loadgen.arrivals import Timed, with_users
from loadgen.requests import Turn, prompt_ids
from tpmppo.model.outcome import NO_LIMITS, Limits
from tpmppo.model.scenario import Scenario
from tpmppo.model.spec import OnMiss
from tpmppo.protocol.generate import as_text, random_text
from tpmppo.simulator.replay import FIXED_CAP, Caps, tight_cap
from tpmppo.simulator.users import SimulatedRequest

# Lengths are log-normal, as in real chats, and are cut at this multiple of their mean.
_SIGMA, _LONGEST = 0.7, 4


@dataclass(frozen=True)
class Conversations:
    """A generator of chats. All sizes but `system_tokens` are means.

    Without `caps`, an answer's cap is its length. Changing `salt` changes only the system prompt, so that a
    repeated run finds nothing in an engine's prefix cache.
    """

    system_tokens: int = 256
    turns: int = 4
    message_tokens: int = 48
    answer_tokens: int = 48
    think_s: float = 5.0
    caps: Caps | None = None
    limits: Limits = NO_LIMITS
    on_miss: OnMiss | None = None
    seed: int = 0
    salt: int = 0

    def users(self, users: int) -> list[Iterator[Turn]]:
        """Users who think after each answer, and start a new conversation when one ends."""

        def turns_of(rng: np.random.Generator) -> Iterator[Turn]:
            while True:
                for turn in self._conversation(rng):
                    yield turn._replace(think_s=rng.exponential(self.think_s))

        return [turns_of(rng) for rng in np.random.default_rng(self.seed).spawn(users)]

    def at_rate(self, turns_per_s: float) -> Iterator[Timed[Turn]]:
        """Poisson arrivals. Each goes on with a conversation that has paused for `think_s`, or starts one."""
        rng, at_s = np.random.default_rng(self.seed), 0.0
        paused: deque[tuple[float, str, deque[Turn]]] = deque()
        new_users = (f"user-{number}" for number in count(1))
        while True:
            at_s += rng.exponential(1 / turns_per_s)
            if paused and paused[0][0] <= at_s:
                _, user_id, turns = paused.popleft()
            else:
                user_id, turns = next(new_users), deque(self._conversation(rng))
            yield at_s, user_id, turns.popleft()
            if turns:
                paused.append((at_s + self.think_s, user_id, turns))

    def _conversation(self, rng: np.random.Generator) -> Iterator[Turn]:
        session, history, tokens = rng.bytes(8).hex(), self._system_prompt, self.system_tokens
        for _ in range(rng.integers(1, 2 * self.turns)):
            asked, answered = _length(rng, self.message_tokens), _length(rng, self.answer_tokens)
            cap = {None: answered, "tight": tight_cap(answered), "fixed": FIXED_CAP, "open": None}[self.caps]
            answered = min(answered, cap or answered)
            history += (_message("user", random_text(rng, asked)),)
            yield Turn(session, history, tokens + asked, cap, answered, self.limits, on_miss=self.on_miss)
            history += (_message("assistant", random_text(rng, answered)),)
            tokens += asked + answered

    @cached_property
    def _system_prompt(self) -> tuple[dict[str, str], ...]:
        text = random_text(np.random.default_rng([self.seed, self.salt, 1]), self.system_tokens)
        return (_message("system", text),) if text else ()


def trace_turns(
    trace: Iterable[tuple[float, SimulatedRequest]], scenario: Scenario, caps: Caps | None, seed: int
) -> Iterator[Timed[Turn]]:
    """A trace's requests as one-message chats. A cap that would fill the context is left out."""
    rng = np.random.default_rng([seed, 0, 1])  # A random stream apart from those of the prefix blocks.
    context_tokens = max(
        scenario.hardware(n).memory.longest_request_tokens for n in range(scenario.cell.nodes)
    )
    for at_s, user_id, request in with_users(trace):
        text = as_text(prompt_ids(rng, request, seed))
        cap = request.max_output_tokens if caps else request.output_tokens
        stated = None if caps and request.input_tokens + cap >= context_tokens else cap
        sizes = request.input_tokens, stated, request.output_tokens
        turn = Turn(
            user_id, (_message("user", text),), *sizes, request.stated_limits, on_miss=request.on_miss
        )
        yield at_s, user_id, turn._replace(tenant=request.tenant, priority=request.spec.priority)


def _message(role: str, text: str) -> dict[str, str]:
    return {"role": role, "content": text}


def _length(rng: np.random.Generator, mean: int) -> int:
    return max(round(mean * min(rng.lognormal(-(_SIGMA**2) / 2, _SIGMA), _LONGEST)), 1)
