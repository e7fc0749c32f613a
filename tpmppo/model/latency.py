"""How long a batch takes: the paper's FLOP count, or a profile fitted to a real engine."""

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

from tpmppo.model.shape import BatchShape, Number, attention_pairs, cached_tokens


class LatencyModel(Protocol):
    def prefill_s(self, batch: BatchShape[Number]) -> Number:
        """Time until the first output token."""

    def decode_s(self, batch: BatchShape[Number]) -> Number:
        """Time from the first output token to the last."""

    def scaled(self, factor: float) -> Self:
        """The same model, `factor` times as slow."""


def inference_s(latency: LatencyModel, batch: BatchShape[Number]) -> Number:
    return latency.prefill_s(batch) + latency.decode_s(batch)


@dataclass(frozen=True, slots=True)
class PaperLatency:
    """The paper's T^P and T^D: the FLOPs of a padded batch over the GPU's rate."""

    layers: int
    hidden_size: int
    ffn_size: int
    compute_flop_per_s: float

    def prefill_s(self, batch: BatchShape[Number]) -> Number:
        return batch.size * batch.longest_input * self._token_s(batch.longest_input)

    def decode_s(self, batch: BatchShape[Number]) -> Number:
        mean_context = batch.longest_input + batch.longest_output / 2
        return batch.size * (batch.longest_output - 1) * self._token_s(mean_context)

    def scaled(self, factor: float) -> Self:
        return replace(self, compute_flop_per_s=self.compute_flop_per_s / factor)

    def _token_s(self, context_tokens: Number) -> Number:
        h = self.hidden_size
        # A layer's FLOPs for one token, at 2 per multiply-add: four h × h projections, attention's scores
        # and values, and the feed-forward network's two matrices.
        projections, attention, ffn = 8 * h * h, 4 * h * context_tokens, 4 * h * self.ffn_size
        return (attention + (projections + ffn)) * (self.layers / self.compute_flop_per_s)


@dataclass(frozen=True, slots=True)
class LatencyProfile:
    """A linear cost model fitted to a real engine, which does not pad. docs/calibration.md has its terms."""

    fixed_s: float = 0.0
    prefill_s_per_token: float = 0.0
    step_s: float = 0.0
    cached_s_per_token: float = 0.0
    generated_s_per_token: float = 0.0
    attention_s_per_pair: float = 0.0

    def prefill_s(self, batch: BatchShape[Number]) -> Number:
        attention_s = self.attention_s_per_pair * batch.attention_pairs
        return self.fixed_s + self.prefill_s_per_token * batch.input_tokens + attention_s

    def prompt_s(self, input_tokens: Number, cached_tokens: Number) -> Number:
        """The prefill time of one prompt, whose first `cached_tokens` are in the prefix cache."""
        attention_s = self.attention_s_per_pair * attention_pairs(input_tokens, cached_tokens)
        return self.prefill_s_per_token * (input_tokens - cached_tokens) + attention_s

    def prompt_tokens_left(self, input_tokens: float, left_s: float) -> float:
        """The inverse of `prompt_s`: how many prompt tokens remain when `left_s` of the prefill remains."""
        last_token_s = self.prefill_s_per_token + self.attention_s_per_pair * input_tokens
        # Solves left_s = last_token_s × n − attention_s_per_pair × n² / 2, in a form that allows a cost of 0.
        square = last_token_s * last_token_s - 2 * self.attention_s_per_pair * left_s
        return left_s and 2 * left_s / (last_token_s + math.sqrt(max(square, 0.0)))

    def decode_s(self, batch: BatchShape[Number]) -> Number:
        decoded_tokens = batch.output_tokens - batch.size
        return self.steps_s(batch.longest_output - 1, batch.cached_tokens, decoded_tokens)

    def steps_s(self, steps: Number, cached_tokens: Number, decoded_tokens: Number) -> Number:
        """The time of some decode steps. Both token counts are sums over those steps and over the batch."""
        return (
            self.step_s * steps
            + self.cached_s_per_token * cached_tokens
            + self.generated_s_per_token * decoded_tokens
        )

    def scaled(self, factor: float) -> Self:
        return self.corrected(factor, factor)

    def corrected(self, prefill_slowdown: float, decode_slowdown: float) -> Self:
        return type(self)(
            self.fixed_s * prefill_slowdown,
            self.prefill_s_per_token * prefill_slowdown,
            self.step_s * decode_slowdown,
            self.cached_s_per_token * decode_slowdown,
            self.generated_s_per_token * decode_slowdown,
            self.attention_s_per_pair * prefill_slowdown,
        )


def node_time_s(
    prefill_s: Number,
    step_s: Number,
    cached_s_per_token: Number,
    generated_s_per_token: Number,
    input_tokens: Number,
    output_tokens: Number,
    share: Number,
) -> Number:
    """What a request takes of a full node: its own work, and its `share` of its steps' fixed time.

    That share is its part of the KV cache, or one of the engine's slots if that is more.
    """
    work_s = (
        cached_s_per_token * cached_tokens(input_tokens, output_tokens)
        + generated_s_per_token * output_tokens
    )
    return prefill_s + work_s + step_s * output_tokens * share
