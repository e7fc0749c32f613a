"""Estimating a prompt's tokens from its characters, with no tokenizer."""

from collections import deque
from operator import mul

import numpy as np

from tpmppo.protocol.endpoints import InferenceRequest

Counts = list[int]

# The kinds of byte in UTF-8 text, each with a first guess at its tokens. The engine's counts then refine it.
_BYTE_KINDS = (
    (bytes([*range(0x41, 0x5B), *range(0x61, 0x7B)]), 0.2),  # letters
    (b"0123456789", 0.5),
    (b" ", 0.2),
    (bytes(range(0x20)), 0.8),  # line ends and tabs
    (b"!\"#$%&'()*+,-./:;<=>?@[\\]^_`{|}~", 0.7),
    (bytes(range(0xC0, 0xE0)), 0.6),  # first bytes of accented letters, Cyrillic, Arabic
    (bytes(range(0xE0, 0xF0)), 1.2),  # of Chinese, Japanese, Korean
    (bytes(range(0xF0, 0x100)), 2.0),  # of emoji
)
_KIND_OF_BYTE = bytes(
    next((n for n, (members, _) in enumerate(_BYTE_KINDS) if byte in members), 255) for byte in range(256)
)
# More guesses follow: the tokens for a prompt, for a chat, and for each message, byte of tools and image.
_PRIOR = [tokens for _, tokens in _BYTE_KINDS] + [0.5, 3.0, 4.0, 0.3, 768.0]
_PRIOR_WEIGHT = 0.02  # The weight of each first guess, where one answer has the weight 1.
_LONG_CHARACTERS, _SAMPLED_EVERY = 500_000, 13  # A long text is sampled, at a step that few texts repeat in.
_ANSWERS_KEPT = 256
_REFIT_SHARE = 1 / 4  # A fit takes far longer than an estimate, so it waits until this share is new.


class PromptEstimator:
    """One model's tokens per kind of character, fitted to its answers by least squares on relative error."""

    def __init__(self) -> None:
        self._tokens_each = _PRIOR
        self._answers: deque[tuple[Counts, int]] = deque(maxlen=_ANSWERS_KEPT)
        self._unfitted = 0

    def estimate(self, counts: Counts) -> int:
        return max(round(sum(map(mul, counts, self._tokens_each))), 1)

    def learn(self, counts: Counts, tokens: int) -> None:
        self._answers.append((counts, tokens))
        self._unfitted += 1
        if self._unfitted >= _REFIT_SHARE * len(self._answers):
            self._fit()

    def _fit(self) -> None:
        """Find a factor for each first guess. Every answer is scaled to the same weight."""
        counts, tokens = map(np.array, zip(*self._answers, strict=True))
        scales = np.maximum(tokens, counts @ _PRIOR)
        rows = counts * _PRIOR / scales[:, None]
        gram = rows.T @ rows + _PRIOR_WEIGHT * np.eye(len(_PRIOR))
        factors = np.linalg.solve(gram, rows.T @ (tokens / scales) + _PRIOR_WEIGHT)
        self._tokens_each, self._unfitted = (np.maximum(factors, 0) * _PRIOR).tolist(), 0


def character_counts(body: InferenceRequest, text: str) -> Counts:
    """What an estimate is made from, in the order of `_PRIOR`."""
    step, messages = _SAMPLED_EVERY if len(text) > _LONG_CHARACTERS else 1, len(body.turns)
    kinds = text[::step].encode(errors="replace").translate(_KIND_OF_BYTE)
    by_kind = [step * kinds.count(kind) for kind in range(len(_BYTE_KINDS))]
    return [*by_kind, 1, messages > 0, messages, len(body.template_inputs), body.chat_parts.count(None)]


class PromptEstimate:
    """The estimated tokens of each of a request's prompts."""

    def __init__(self, body: InferenceRequest, estimator: PromptEstimator) -> None:
        self._estimator = estimator
        counts = {p: character_counts(body, p) for p in body.prompts if isinstance(p, str)}
        self.tokens = [estimator.estimate(counts[p]) if isinstance(p, str) else len(p) for p in body.prompts]
        self._texts = [counts[p] for p in body.prompts if isinstance(p, str)]

    def learn(self, input_tokens: int) -> None:
        """`input_tokens` is the engine's count for all of the prompts."""
        if input_tokens and len(self._texts) == len(self.tokens):
            self._estimator.learn([*map(sum, zip(*self._texts, strict=True))], input_tokens)
