"""How much KV cache a batch needs: padded as in the paper, or in blocks as on a real engine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from tpmppo.model.shape import BatchShape, Number, shape_of

# Enough room for nearly any answer.
_AMPLE_ROOM_TOKENS = 4096


def kv_bytes_per_token(layers: int, kv_heads: int, head_size: int, bytes_per_value: int) -> int:
    """A key and a value per layer and KV head. The paper's 4hL is FP16 with as many KV heads as heads."""
    return 2 * layers * kv_heads * head_size * bytes_per_value


def padded_tokens(batch: BatchShape[Number]) -> Number:
    """The paper's b(s + o): every request is as long as the longest."""
    return batch.size * (batch.longest_input + batch.longest_output)


def whole_blocks(tokens: Number, block_tokens: Number) -> Number:
    return -(-tokens // block_tokens)


def open_cap(rooms: Sequence[int]) -> int:
    """The cap for a request that states none. `rooms` is what each node's context has left after the prompt.

    It is the smallest ample room, so that most nodes can serve it; if none is ample, the largest.
    """
    return min(room for room in rooms if room >= min(max(rooms), _AMPLE_ROOM_TOKENS))


@dataclass(frozen=True, slots=True)
class KvMemory:
    """A node's KV cache. `context_tokens` limits one request's prompt + cap."""

    capacity_tokens: int
    bytes_per_token: int
    context_tokens: int
    block_tokens: int = 1
    padded: bool = False

    def blocks(self, tokens: int) -> int:
        return int(whole_blocks(tokens, self.block_tokens))

    def reserved_tokens(self, tokens: int) -> int:
        """What one request of this length takes, in whole blocks."""
        return self.blocks(tokens) * self.block_tokens

    @property
    def longest_request_tokens(self) -> int:
        """The largest prompt + cap of one request: it must fit both the context and the cache."""
        return min(self.context_tokens, self.capacity_tokens - self.capacity_tokens % self.block_tokens)

    def holds(self, tokens: int) -> bool:
        return tokens <= self.longest_request_tokens

    def with_slots(self, slots: int | None) -> Self:
        """With room for at least this many requests that each fill the context."""
        return replace(self, capacity_tokens=max(self.capacity_tokens, (slots or 0) * self.context_tokens))

    def batch_tokens(self, lengths: Sequence[tuple[int, int]]) -> float:
        """The KV tokens that a batch of (input tokens, output tokens) pairs takes."""
        if self.padded:
            return padded_tokens(shape_of(lengths))
        return sum(self.reserved_tokens(prompt + output) for prompt, output in lengths)


def fits(memory: KvMemory, prompt_tokens: Sequence[int], cap: int) -> bool:
    """Whether an empty node holds these sequences: each within its context, and all within its cache."""
    if not memory.holds(max(prompt_tokens) + cap):
        return False
    lengths = [(prompt, cap) for prompt in prompt_tokens]
    return len(lengths) == 1 or memory.batch_tokens(lengths) <= memory.capacity_tokens
