"""The loop that writes an answer's tokens."""

from collections.abc import Iterator

from torch import Tensor

from localtri.engine.context import Context
from localtri.engine.sampling import Sampler


def generate(context: Context, logits: Tensor, sampler: Sampler, limit: int) -> Iterator[int]:
    """Up to `limit` tokens, from the `logits` after a context. Each is fed when the next is asked for."""
    answer = [sampler.sample(logits, [])]
    yield answer[-1]
    while len(answer) < limit:
        answer.append(sampler.sample(context.feed(answer[-1:]), answer))
        yield answer[-1]
