"""What stands in for a tokenizer and a model: a prompt's tokens and blocks, and where its answer ends."""

import math
import random
import re
import zlib
from itertools import accumulate

from tpmppo.files.trace import BLOCK_TOKENS
from tpmppo.model.memory import whole_blocks
from tpmppo.protocol.base import dump_json
from tpmppo.protocol.endpoints.base import TextOrIds

CHARACTERS_PER_TOKEN = 4
# Natural lengths are log-normal, and about as long as a chat model's answers.
_MEDIAN_ANSWER_TOKENS, _ANSWER_SIGMA = 200, 0.8
_MARKER = re.compile(r"\[answer in ([1-9][0-9]{0,7}) tokens\]\Z")
_LONGEST_MARKER = 32


def length_marker(output_tokens: int) -> str:
    """Text that, at a prompt's end, sets where the answer stops. Unlike a cap, no scheduler reads it."""
    return f"[answer in {output_tokens} tokens]"


def marked_length(prompt: TextOrIds) -> int | None:
    marker = _MARKER.search(prompt[-_LONGEST_MARKER:]) if isinstance(prompt, str) else None
    return int(marker[1]) if marker else None


def seeded_length(prompt: TextOrIds) -> int:
    """The same prompt gets the same length on every engine."""
    rng = random.Random(zlib.crc32(dump_json(prompt)))
    return math.ceil(rng.lognormvariate(math.log(_MEDIAN_ANSWER_TOKENS), _ANSWER_SIGMA))


def count_tokens(prompt: TextOrIds) -> int:
    """A token id is a token, and so is every fourth character of text or of a chat's contents."""
    return int(whole_blocks(len(prompt) or 1, _items_per_token(prompt)))


def block_ids(prompt: TextOrIds) -> tuple[int, ...]:
    """An id for each whole block, which stands for all of the prompt up to that block's end."""
    size = BLOCK_TOKENS * _items_per_token(prompt)
    items = prompt if isinstance(prompt, str) else tuple(prompt)
    hashes = (hash(items[end - size : end]) for end in range(size, len(items) + 1, size))
    return tuple(accumulate(hashes, lambda prefix, block: hash((prefix, block))))


def _items_per_token(prompt: TextOrIds) -> int:
    return CHARACTERS_PER_TOKEN if isinstance(prompt, str) else 1
