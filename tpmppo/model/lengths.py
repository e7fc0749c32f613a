"""Output lengths, learned online from finished requests: a real client's cap says little."""

import math
from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

import numpy as np
from numpy.typing import NDArray

_QUANTILES = 32
_WINDOW = 96
# Short outputs finish first, so a class's first samples are biased. A class is used once it has `_FEWEST`,
# and until it has `_ENOUGH` it borrows the missing samples from the next wider class.
_FEWEST = 4
_ENOUGH = 24
# Outputs are stored as a share of min(cap, this), since a larger cap says nothing of an output's length.
_LOOSE_CAP = 1024
_PRIOR = [(n + 1) / _QUANTILES for n in range(_QUANTILES)]
_STEPS_PER_OCTAVE = 4


@lru_cache(maxsize=4096)
def _classes(input_tokens: int, max_output_tokens: int) -> tuple[tuple[int, ...], ...]:
    """A request's classes, widest first: all; by cap's octave; by prompt's octave; by its quarter octave."""
    cap, prompt = (max_output_tokens - 1).bit_length(), int(_STEPS_PER_OCTAVE * math.log2(input_tokens + 1))
    octave = prompt // _STEPS_PER_OCTAVE
    return (), (cap,), (cap, octave), (cap, octave, prompt)


def _quantiles(ascending: list[float], count: int) -> list[float]:
    """So many evenly spaced quantiles of these values."""
    return [ascending[(2 * n + 1) * len(ascending) // (2 * count)] for n in range(count)]


class OutputLengths:
    """The recent distribution of output / cap, for each class of cap and prompt size.

    Schedulers admit by prompt and cap, so within a class the finished requests are an unbiased sample.
    One thread may `observe` while others read: a class's sample is replaced whole, never changed.
    """

    def __init__(self) -> None:
        self._recent: dict[tuple[int, ...], deque[float]] = {}
        self._samples: dict[tuple[int, ...], list[float]] = {(): _PRIOR}  # Each in ascending order.
        self._quantiles: dict[tuple[int, ...], NDArray[np.float64]] = {}  # Made from those, when needed.

    def observe(self, input_tokens: int, max_output_tokens: int, output_tokens: int) -> None:
        wider, fraction = _PRIOR, min(output_tokens, max_output_tokens) / min(max_output_tokens, _LOOSE_CAP)
        for key in _classes(input_tokens, max_output_tokens):
            recent = self._recent.setdefault(key, deque(maxlen=_WINDOW))
            recent.append(fraction)
            wider = sorted([*recent, *_quantiles(wider, _ENOUGH - len(recent))])
            if len(recent) >= _FEWEST:
                self._samples[key] = wider
                self._quantiles.pop(key, None)

    def likely(self, requests: Sequence[tuple[int, int, int]], count: int) -> NDArray[np.float64]:
        """For each (prompt, cap, tokens so far), `count` equally likely whole lengths, ascending."""
        _, caps, generated = (
            np.fromiter(chain.from_iterable(requests), np.float64).reshape(-1, 3).T[:, :, None]
        )
        fractions = np.array([self._fractions(prompt, cap) for prompt, cap, _ in requests]).reshape(
            -1, _QUANTILES
        )
        lengths = np.minimum(caps, _LOOSE_CAP) * fractions
        passed = (lengths <= generated).sum(axis=1, keepdims=True)
        levels = (np.arange(count) + 0.5) / count
        picks = np.minimum(passed + (_QUANTILES - passed) * levels, _QUANTILES - 1).astype(np.intp)
        lengths = lengths[np.arange(len(lengths))[:, None], picks]
        # An output longer than any seen lately is taken to go on for up to as long again.
        lengths = np.where(passed == _QUANTILES, generated * (1 + levels), lengths)
        return np.asarray(np.minimum(np.maximum(lengths, generated + 1), caps))

    def _fractions(self, input_tokens: int, max_output_tokens: int) -> NDArray[np.float64]:
        for key in reversed(_classes(input_tokens, max_output_tokens)):
            if key in self._samples:
                break
        if (quantiles := self._quantiles.get(key)) is None:
            quantiles = self._quantiles[key] = np.array(_quantiles(self._samples[key], _QUANTILES))
        return quantiles
