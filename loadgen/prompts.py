"""Seeded prompts of a given length. A trace's block has the same content in every prompt that has it."""

from collections.abc import Sequence

import numpy as np

from tpmppo.protocol.generate import random_prompt
from tpmppo.simulator.prefix_cache import BLOCK_TOKENS

# Each is one token in the usual tokenizers, and four characters for a server that only estimates.
_WORDS = np.frombuffer(b" the and for was are but not you all can had her one our out day", "S4")


def prompt_ids(rng: np.random.Generator, tokens: int, blocks: Sequence[int], seed: int) -> list[int]:
    """The content of its whole `blocks`, and then ids from `rng` that no other prompt shares."""
    ids: list[int] = []
    for block in blocks:
        ids += random_prompt(np.random.default_rng([seed, block]), BLOCK_TOKENS)
    return ids + random_prompt(rng, tokens - len(ids))


def as_text(ids: Sequence[int]) -> str:
    """One word for each id."""
    return bytes(_WORDS[np.asarray(ids, int) % len(_WORDS)]).decode()


def random_text(rng: np.random.Generator, tokens: int) -> str:
    return as_text(random_prompt(rng, tokens))
