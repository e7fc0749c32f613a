"""What a user sends: a request for `/schedule`, or a turn of a chat."""

from typing import NamedTuple, TypeVar

import numpy as np

from tpmppo.model.outcome import NO_LIMITS, Limits
from tpmppo.model.spec import OnMiss, is_patient
from tpmppo.protocol.generate import random_prompt
from tpmppo.simulator.users import SimulatedRequest


class Turn(NamedTuple):
    """One request of a chat. `input_tokens` leaves out what the server's chat template adds.

    A real chat's turn has no `output_tokens`. It is sampled with `seed`, and its text goes into `answer`.
    """

    session: str
    messages: tuple[dict[str, str], ...]
    input_tokens: int
    max_output_tokens: int | None
    output_tokens: int
    limits: Limits
    think_s: float = 0.0
    on_miss: OnMiss | None = None
    tenant: str = ""
    priority: int = 0
    seed: int | None = None
    answer: list[str] | None = None

    @property
    def patient(self) -> bool:
        return is_patient(self.on_miss, has_limits=self.limits != NO_LIMITS)


UserRequest = SimulatedRequest | Turn
RequestT = TypeVar("RequestT", bound=UserRequest)


def prompt_ids(rng: np.random.Generator, request: SimulatedRequest, seed: int) -> list[int]:
    """A prompt's token ids: its shared prefix blocks, then a unique tail drawn from `rng`.

    A trace's block has the same content in every prompt that has it.
    """
    ids: list[int] = []
    for block in request.blocks:
        ids += random_prompt(np.random.default_rng([seed, block]), request.block_tokens)
    return ids + random_prompt(rng, request.input_tokens - len(ids))
