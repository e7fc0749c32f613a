"""Seeded prompts of a given length. A trace's block has the same content in every prompt that has it."""

from collections.abc import Sequence

import numpy as np

from tpmppo.protocol.generate import random_prompt
from tpmppo.simulator.prefix_cache import BLOCK_TOKENS


def prompt_ids(rng: np.random.Generator, tokens: int, blocks: Sequence[int], seed: int) -> list[int]:
    """The content of its whole `blocks`, and then ids from `rng` that no other prompt shares."""
    ids: list[int] = []
    for block in blocks:
        ids += random_prompt(np.random.default_rng([seed, block]), BLOCK_TOKENS)
    return ids + random_prompt(rng, tokens - len(ids))
