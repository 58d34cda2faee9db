"""Guesses from the tokens alone what the model is about to quote.

A scan of the archive learns what a query wanted only after the step, and is too slow for every step. But
a model that quotes attends to what followed the same words before, and that is known before the step.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

LONGEST = 8  # tokens of a match that are compared
SOURCES = 4  # earlier places that are followed at once
AHEAD = 8  # tokens fetched past each


def sources(tokens: NDArray[np.int32], stop: int) -> set[int]:
    """Where, before `stop`, the longest match of the last tokens ends. A common token alone is no match."""
    places = np.flatnonzero(tokens[: max(0, stop)] == tokens[-1])
    for back in range(1, min(LONGEST, len(tokens))):
        longer = places[(places >= back) & (tokens[places - back] == tokens[-1 - back])]
        if not len(longer):
            if back == 1 and len(places) > SOURCES:
                return set()
            break
        places = longer
    return set(places[-SOURCES:].tolist())


def upcoming(token_ids: Sequence[int], stop: int) -> list[int]:
    """The positions before `stop` to fetch for the last token's step.

    A quotation that goes on needs them only once in AHEAD steps.
    """
    tokens = np.array(token_ids, dtype=np.int32)
    places = sources(tokens, stop)
    if places and len(tokens) % AHEAD:
        places -= {place + 1 for place in sources(tokens[:-1], stop)}
    return sorted({position for place in places for position in range(place, min(stop, place + AHEAD + 1))})
