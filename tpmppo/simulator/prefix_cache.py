"""An engine's prefix cache: whole blocks of earlier prompts, which a later prompt need not compute again."""

from collections import Counter
from collections.abc import Sequence

BLOCK_TOKENS = 512  # as in Mooncake's traces


class PrefixCache:
    """A block's id stands for its whole prefix. A block that several requests use takes memory once."""

    def __init__(self) -> None:
        self.shared_tokens = 0  # the memory that sharing saves
        self._users: Counter[int] = Counter()
        self._unused: dict[int, None] = {}  # least recently used first

    def cached_tokens(self, blocks: Sequence[int]) -> int:
        """The longest prefix that need not be computed."""
        for n, block in enumerate(blocks):
            if block not in self._users and block not in self._unused:
                return n * BLOCK_TOKENS
        return len(blocks) * BLOCK_TOKENS

    def tokens_in_use(self, blocks: Sequence[int]) -> int:
        """The part of a prompt that running requests already hold."""
        return BLOCK_TOKENS * sum(block in self._users for block in blocks)

    def acquire(self, blocks: Sequence[int]) -> None:
        self.shared_tokens += self.tokens_in_use(blocks)
        for block in blocks:
            self._unused.pop(block, None)
            self._users[block] += 1

    def release(self, blocks: Sequence[int]) -> None:
        """A prompt's last block is evicted before its first, which more prompts are likely to share."""
        for block in reversed(blocks):
            self._users[block] -= 1
            if not self._users[block]:
                del self._users[block]
                self._unused[block] = None
        self.shared_tokens -= self.tokens_in_use(blocks)

    def evict_to(self, free_tokens: int) -> None:
        """Drop unused blocks until they fit the memory that running requests leave."""
        for _ in range(len(self._unused) - max(free_tokens, 0) // BLOCK_TOKENS):
            del self._unused[next(iter(self._unused))]
