"""The prefix index: which node has the start of a prompt in its cache. It holds hashes, never text."""

from bisect import bisect_left
from collections import OrderedDict, deque
from collections.abc import Hashable
from itertools import accumulate, islice
from typing import NamedTuple, Self

BLOCK_CHARACTERS = 256
_SESSION_BLOCK_TOKENS = 64
# The rest of a longer prompt counts as never cached.
_MOST_PROMPT_BLOCKS = 4096
MOST_NODE_BLOCKS = 65_536
# A prefix is common if so many of the latest requests have branched off at its end.
_COMMON_BRANCHES, _LATEST_REQUESTS = 4, 64


class Prefix(NamedTuple):
    """A prompt as a chain of block hashes. Each covers all the text up to its end, and is salted."""

    blocks: tuple[int, ...] = ()
    ends: tuple[int, ...] = ()  # of each block, in the unit of `size`
    size: int = 1

    @classmethod
    def of_text(cls, context: Hashable, *texts: str | bytes) -> Self:
        """`context` is whatever else must be equal for an engine to reuse the text.

        Each text, such as a message, starts a block. So a chat's chain extends that of its last turn.
        """
        pieces = (t[at : at + BLOCK_CHARACTERS] for t in texts for at in range(0, len(t), BLOCK_CHARACTERS))
        parts = list(islice(pieces, _MOST_PROMPT_BLOCKS))
        chain = accumulate(parts, lambda before, part: hash((before, part)), initial=hash(context))
        return cls(tuple(chain)[1:], tuple(accumulate(map(len, parts))), sum(map(len, texts)))

    @classmethod
    def of_session(cls, session: str, input_tokens: int) -> Self:
        """For `/schedule`, which sees no text: each prompt of a session starts with the one before."""
        ends = range(_SESSION_BLOCK_TOKENS, input_tokens + 1, _SESSION_BLOCK_TOKENS)[:_MOST_PROMPT_BLOCKS]
        return cls(tuple(hash((session, end)) for end in ends), tuple(ends), input_tokens)

    def share(self, blocks: int) -> float:
        """The part of the prompt that its first blocks make up."""
        return self.ends[blocks - 1] / self.size if blocks else 0.0


NO_PREFIX = Prefix()


class PrefixIndex:
    """The blocks sent to one node. As in the engine, the least recently used prompt loses its end first."""

    def __init__(self) -> None:
        self._tokens_of: OrderedDict[int, float] = OrderedDict()
        self._tokens = 0.0

    def __len__(self) -> int:
        return len(self._tokens_of)

    def cached_blocks(self, prefix: Prefix) -> int:
        """How many of its first blocks are here. Later blocks are dropped first, so a binary search works."""
        return bisect_left(prefix.blocks, True, key=lambda block: block not in self._tokens_of)

    def add(self, prefix: Prefix, prompt_tokens: int, capacity_tokens: int) -> None:
        cached = self.cached_blocks(prefix)
        for n in reversed(range(cached, len(prefix.blocks))):
            tokens = (prefix.share(n + 1) - prefix.share(n)) * prompt_tokens
            self._tokens_of[prefix.blocks[n]] = tokens
            self._tokens += tokens
        for block in reversed(prefix.blocks[:cached]):
            self._tokens_of.move_to_end(block)
        while self._tokens_of and (self._tokens > capacity_tokens or len(self) > MOST_NODE_BLOCKS):
            self._tokens -= self._tokens_of.popitem(last=False)[1]


class CommonPrefixes:
    """Notices a prefix that many requests share, such as a system prompt.

    Such a prefix counts as cached on every node. Otherwise all those requests would go to one node.
    """

    def __init__(self) -> None:
        self._branches: deque[int | None] = deque(maxlen=_LATEST_REQUESTS)

    def common_blocks(self, prefix: Prefix, cached_blocks: int) -> int:
        """`cached_blocks` is the most that any node has of this prompt. Returns it if common, else 0."""
        common = cached_blocks and self._branches.count(prefix.blocks[cached_blocks - 1]) >= _COMMON_BRANCHES
        return cached_blocks if common else 0

    def observe(self, prefix: Prefix, cached_blocks: int) -> None:
        """Note where a placed request leaves the cached text. A rejected one may return, so is not noted."""
        self._branches.append(prefix.blocks[cached_blocks - 1] if cached_blocks else None)
