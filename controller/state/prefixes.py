"""The prefix index: which node has the start of a prompt in its cache. It holds hashes, never text."""

from bisect import bisect_left
from collections import OrderedDict, deque
from collections.abc import Hashable
from itertools import accumulate
from typing import NamedTuple, Self

BLOCK_CHARACTERS = 256
_SESSION_BLOCK_TOKENS = 64
# The rest of a longer prompt counts as never cached.
_MOST_PROMPT_BLOCKS = 4096
MOST_NODE_BLOCKS = 65_536
# A prefix is common if so many of the latest requests have branched off at its end.
_COMMON_BRANCHES, _LATEST_REQUESTS = 4, 64


class Prefix(NamedTuple):
    """A prompt as a chain of blocks. Each hash stands for all before it, and is salted for this process."""

    blocks: tuple[int, ...] = ()
    block_share: float = 0.0  # of the prompt

    @classmethod
    def of_text(cls, context: Hashable, text: str | bytes) -> Self:
        """`context` is whatever else must be equal for an engine to reuse the text."""
        starts = range(0, len(text), BLOCK_CHARACTERS)[:_MOST_PROMPT_BLOCKS]
        parts = [text[start : start + BLOCK_CHARACTERS] for start in starts]
        chain = accumulate(parts, lambda before, part: hash((before, part)), initial=hash(context))
        return cls(tuple(chain)[1:], BLOCK_CHARACTERS / max(len(text), BLOCK_CHARACTERS))

    @classmethod
    def of_session(cls, session: str, input_tokens: int) -> Self:
        """A prompt that is never seen, but starts with the session's earlier ones."""
        count = min(input_tokens // _SESSION_BLOCK_TOKENS, _MOST_PROMPT_BLOCKS)
        return cls(tuple(hash((session, n)) for n in range(count)), _SESSION_BLOCK_TOKENS / input_tokens)

    def share(self, blocks: int) -> float:
        """The part of the prompt that its first blocks make up."""
        return min(blocks * self.block_share, 1.0)


class PrefixIndex:
    """The blocks sent to one node. It drops them as the engine does: the least recently used, last first."""

    def __init__(self) -> None:
        self._tokens_of: OrderedDict[int, float] = OrderedDict()
        self._tokens = 0.0

    def __len__(self) -> int:
        return len(self._tokens_of)

    def cached_blocks(self, prefix: Prefix) -> int:
        """No block outlasts the one before it, so a binary search finds the first that is missing."""
        return bisect_left(prefix.blocks, True, key=lambda block: block not in self._tokens_of)

    def add(self, prefix: Prefix, prompt_tokens: int, capacity_tokens: int) -> None:
        cached, each_tokens = self.cached_blocks(prefix), prefix.block_share * prompt_tokens
        self._tokens_of.update(dict.fromkeys(reversed(prefix.blocks[cached:]), each_tokens))
        self._tokens += each_tokens * (len(prefix.blocks) - cached)
        for block in reversed(prefix.blocks[:cached]):
            self._tokens_of.move_to_end(block)
        while self._tokens_of and (self._tokens > capacity_tokens or len(self) > MOST_NODE_BLOCKS):
            self._tokens -= self._tokens_of.popitem(last=False)[1]


class CommonPrefixes:
    """Notices a prefix that many requests share, such as a system prompt.

    That one counts as cached on every node. Each computes it once, where else all would go to the first.
    """

    def __init__(self) -> None:
        self._branches: deque[int | None] = deque(maxlen=_LATEST_REQUESTS)

    def observe(self, prefix: Prefix, cached_blocks: int) -> int:
        """Given the most blocks of a new prompt that any node has, how many are common: those, or none."""
        self._branches.append(branch := prefix.blocks[cached_blocks - 1] if cached_blocks else None)
        return cached_blocks if self._branches.count(branch) >= _COMMON_BRANCHES else 0
