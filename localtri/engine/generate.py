"""The loop that writes an answer's tokens."""

from collections.abc import Iterator

from torch import Tensor

from localtri.engine.context import Context
from localtri.engine.sampling import Sampler
from localtri.engine.speculation import Drafts


def generate(
    context: Context, logits: Tensor, sampler: Sampler, limit: int, drafts: Drafts | None = None
) -> Iterator[int]:
    """Up to `limit` tokens, from the `logits` after a context. The last one so far is never fed yet."""
    drafts = drafts or Drafts()
    answer = [sampler.sample(logits, [])]
    yield answer[-1]
    while len(answer) < limit:
        if context.needs_verifying:
            tokens = drafts.extend(context, sampler, answer, limit - len(answer))
        else:
            tokens = [sampler.sample(context.feed(answer[-1:]), answer)]
        answer += tokens
        yield from tokens
