"""Estimating a prompt's tokens from its characters, with no tokenizer."""

import numpy as np
from numpy.typing import NDArray

from tpmppo.protocol.endpoints import InferenceRequest

Counts = NDArray[np.float64]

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
# Four more guesses follow: the tokens for a prompt, for a chat, for each message, and for each byte of tools.
_PRIOR = np.array([tokens for _, tokens in _BYTE_KINDS] + [0.5, 3.0, 4.0, 0.3])
_PRIOR_WEIGHT = 0.02  # The weight of each first guess, where one answer has the weight 1.
_MEMORY = 0.995  # The weight that earlier answers keep at each new one, so about the last 200 count.


class PromptEstimator:
    """One model's tokens per kind of character, fitted to its answers by least squares on relative error."""

    def __init__(self) -> None:
        self._tokens_each = _PRIOR
        self._gram, self._moments = np.zeros((len(_PRIOR), len(_PRIOR))), np.zeros(len(_PRIOR))

    def estimate(self, counts: Counts) -> int:
        return max(round(float(counts @ self._tokens_each)), 1)

    def learn(self, counts: Counts, tokens: int) -> None:
        # The fit is for a factor on each first guess. Every answer is scaled to the same weight.
        scale = max(tokens, float(counts @ _PRIOR))
        row = counts * _PRIOR / scale
        self._gram = _MEMORY * self._gram + np.outer(row, row)
        self._moments = _MEMORY * self._moments + row * tokens / scale
        ridge = _PRIOR_WEIGHT * np.eye(len(_PRIOR))
        factors = np.linalg.solve(self._gram + ridge, self._moments + _PRIOR_WEIGHT)
        self._tokens_each = _PRIOR * np.maximum(factors, 0)


def character_counts(body: InferenceRequest, text: str) -> Counts:
    """What an estimate is made from, in the order of `_PRIOR`."""
    kinds, messages = text.encode(errors="replace").translate(_KIND_OF_BYTE), len(body.turns)
    by_kind = [kinds.count(kind) for kind in range(len(_BYTE_KINDS))]
    return np.array([*by_kind, 1, messages > 0, messages, len(body.template_inputs)], dtype=np.float64)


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
            self._estimator.learn(np.sum(self._texts, axis=0), input_tokens)
