"""Plain English of any length. After random tokens a real model may make bytes that are not UTF-8."""

import numpy as np

_CHARACTERS_A_TOKEN = 4  # Usual tokenizers need a little fewer tokens than this gives.
_REQUEST = " Tell the rest of this long story."  # So that a chat model goes on too.
# A sentence has one phrase from each line.
_PHRASES = [
    line.split(", ")
    for line in (
        "Today, Later, One morning, Last winter, At noon, That night, Once again, In the spring",
        "the farmer, my sister, a doctor, the captain, our teacher, an old friend, the queen, a stranger",
        "found, carried, painted, bought, dropped, opened, borrowed, repaired",
        "a small box, the letter, two lamps, a wooden chair, the map, some books, a red door, the clock",
        "near the river., in the garden., on the train., behind the school., at the market., under a tree.",
    )
]
_LEAST_SENTENCE_CHARACTERS = 40


def prose(rng: np.random.Generator, tokens: int) -> str:
    """About this many tokens. Its sentences are drawn at random, so that no prefix cache helps."""
    characters = max(_CHARACTERS_A_TOKEN * tokens - len(_REQUEST), _LEAST_SENTENCE_CHARACTERS)
    count = characters // _LEAST_SENTENCE_CHARACTERS + 1
    sentences = zip(*(rng.choice(each, count).tolist() for each in _PHRASES), strict=True)
    return " ".join(map(" ".join, sentences))[:characters].rstrip() + _REQUEST
