"""An engine's prefix cache: whole blocks of earlier prompts, which a later prompt need not compute again."""

from collections import Counter, OrderedDict
from collections.abc import Sequence
from typing import Protocol


class PromptBlocks(Protocol):
    @property
    def blocks(self) -> Sequence[int]:
        """The ids of its whole blocks. Each stands for the whole prefix up to its end."""

    @property
    def block_tokens(self) -> int: ...


class PrefixCache:
    """Reference-counted blocks. Those that no request uses stay until evicted, least recently used first."""

    def __init__(self) -> None:
        self.shared_tokens = 0  # The memory saved because a block that several requests use is held once.
        self._users: Counter[int] = Counter()
        self._unused: OrderedDict[int, int] = OrderedDict()  # The tokens of each, oldest first.
        self._unused_tokens = 0

    def cached_tokens(self, prompt: PromptBlocks) -> int:
        """The longest prefix that need not be computed."""
        for n, block in enumerate(prompt.blocks):
            if block not in self._users and block not in self._unused:
                return n * prompt.block_tokens
        return len(prompt.blocks) * prompt.block_tokens

    def tokens_in_use(self, prompt: PromptBlocks) -> int:
        """The part of a prompt that running requests already hold."""
        return prompt.block_tokens * sum(map(self._users.__contains__, prompt.blocks))

    def acquire(self, prompt: PromptBlocks) -> None:
        self.shared_tokens += self.tokens_in_use(prompt)
        for block in prompt.blocks:
            self._unused_tokens -= self._unused.pop(block, 0)
            self._users[block] += 1

    def release(self, prompt: PromptBlocks) -> None:
        """Free a prompt's blocks, last first, so that its start stays longest: more prompts share that."""
        for block in reversed(prompt.blocks):
            self._users[block] -= 1
            if not self._users[block]:
                del self._users[block]
                self._unused[block] = prompt.block_tokens
                self._unused_tokens += prompt.block_tokens
        self.shared_tokens -= self.tokens_in_use(prompt)

    def evict_to(self, free_tokens: int) -> None:
        """Drop unused blocks until they fit the memory that running requests leave."""
        while self._unused_tokens > max(free_tokens, 0):
            self._unused_tokens -= self._unused.popitem(last=False)[1]
