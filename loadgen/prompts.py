"""Seeded prompts of a given length. A trace's block has the same content in every prompt that has it."""

import numpy as np

from tpmppo.protocol.generate import random_prompt
from tpmppo.simulator.users import SimulatedRequest


def prompt_ids(rng: np.random.Generator, request: SimulatedRequest, seed: int) -> list[int]:
    """A prompt's token ids: its shared prefix blocks, then a unique tail drawn from `rng`."""
    ids: list[int] = []
    for block in request.blocks:
        ids += random_prompt(np.random.default_rng([seed, block]), request.block_tokens)
    return ids + random_prompt(rng, request.input_tokens - len(ids))
