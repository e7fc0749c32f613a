"""Real chats: questions in plain English, whose history holds what the model really answered."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from loadgen.arrivals import Timed
from loadgen.requests import Turn
from tpmppo.model.outcome import Limits

_CHARACTERS_A_TOKEN = 4
# Each is one conversation.
QUESTIONS = (
    ("Why is the sky blue?", "Say that again for a child of five."),
    ("How do I make pancakes?", "What can I use in place of eggs?"),
    ("Write a short poem about the sea.", "Now write one about a mountain."),
    ("What should I see in Rome?", "Which of those is best on a rainy day?"),
    ("Write a Python function that reverses a string.", "Explain how it works."),
    ("How does a radio work?", "Why does it get worse in a tunnel?"),
    ("Give me three tips for sleeping well.", "Which one matters most?"),
    ("Write a polite note to say that I will be late.", "Make it shorter."),
)


@dataclass(frozen=True)
class RealChats:
    """`think_s` is the mean pause between two turns. With no `cap`, answers end by themselves."""

    limits: Limits
    think_s: float
    cap: int | None = None
    questions: Sequence[Sequence[str]] = QUESTIONS
    seed: int = 0

    def users(self, users: int) -> list[Iterator[Turn]]:
        """Users who think after each answer, and start a new conversation when one ends."""

        def turns_of(rng: np.random.Generator) -> Iterator[Turn]:
            for conversation in self._conversations(rng):
                for turn in conversation:
                    yield turn._replace(think_s=rng.exponential(self.think_s))

        return [turns_of(rng) for rng in np.random.default_rng(self.seed).spawn(users)]

    def at_rate(self, turns_per_s: float) -> Iterator[Timed[Turn]]:
        """Poisson arrivals. Every server gets the same questions at the same times, whatever it answers."""
        times, choices = np.random.default_rng(self.seed).spawn(2)
        conversations, at_s = self._conversations(choices), 0.0
        paused: deque[tuple[float, Iterator[Turn]]] = deque()
        while True:
            at_s, turn = at_s + times.exponential(1 / turns_per_s), None
            while turn is None:
                turns = paused.popleft()[1] if paused and paused[0][0] <= at_s else next(conversations)
                turn = next(turns, None)
            paused.append((at_s + self.think_s, turns))
            yield at_s, turn.session, turn

    def _conversations(self, rng: np.random.Generator) -> Iterator[Iterator[Turn]]:
        while True:
            for index in rng.permutation(len(self.questions)):
                yield self._turns(self.questions[index], int(rng.integers(2**31)))

    def _turns(self, questions: Sequence[str], seed: int) -> Iterator[Turn]:
        """A history has as much of each answer as had come when the next turn was made."""
        history: tuple[dict[str, str], ...] = ()
        for question in questions:
            history, answer = (*history, {"role": "user", "content": question}), list[str]()
            tokens = sum(len(each["content"]) for each in history) // _CHARACTERS_A_TOKEN
            yield Turn(f"chat-{seed}", history, tokens, self.cap, 0, self.limits, seed=seed, answer=answer)
            history += ({"role": "assistant", "content": "".join(answer)},)
