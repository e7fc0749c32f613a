"""The few sums and maxima of a batch that its latency and memory depend on."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

# The formulas are plain arithmetic, so they serve one batch or an array of candidate batches alike.
Number = TypeVar("Number", float, NDArray[np.float64])


def cached_tokens(input_tokens: Number, output_tokens: Number) -> Number:
    """The KV tokens that a request's decode steps read in all: their number × their mean context."""
    return (output_tokens - 1) * (input_tokens + output_tokens / 2)


def attention_pairs(input_tokens: Number, prefix_tokens: Number | float = 0.0) -> Number:
    """The token pairs in a prefill: each token after the cached prefix attends to all those before it."""
    return (input_tokens - prefix_tokens) * (input_tokens + prefix_tokens) / 2


@dataclass(slots=True)
class BatchShape(Generic[Number]):
    size: Number
    longest_input: Number
    longest_output: Number
    input_tokens: Number
    output_tokens: Number
    cached_tokens: Number
    attention_pairs: Number


def uniform_shape(size: Number, input_tokens: Number, output_tokens: Number) -> BatchShape[Number]:
    """The shape of `size` equal requests."""
    return BatchShape(
        size,
        input_tokens,
        output_tokens,
        size * input_tokens,
        size * output_tokens,
        size * cached_tokens(input_tokens, output_tokens),
        size * attention_pairs(input_tokens),
    )


def shape_of(lengths: Iterable[tuple[float, float]]) -> BatchShape[float]:
    """The shape of a batch of (input tokens, output tokens) pairs."""
    shape = BatchShape(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for input_tokens, output_tokens in lengths:
        shape = grown(shape, input_tokens, output_tokens)
    return shape


def grown(shape: BatchShape[float], input_tokens: float, output_tokens: float) -> BatchShape[float]:
    return BatchShape(
        shape.size + 1,
        max(shape.longest_input, input_tokens),
        max(shape.longest_output, output_tokens),
        shape.input_tokens + input_tokens,
        shape.output_tokens + output_tokens,
        shape.cached_tokens + cached_tokens(input_tokens, output_tokens),
        shape.attention_pairs + attention_pairs(input_tokens),
    )
