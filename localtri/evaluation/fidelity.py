"""How far the next token's distribution strays from full attention's, along full attention's own answer."""

import random
from dataclasses import dataclass
from statistics import fmean

import torch
from torch import Tensor

from localtri.api import Engine
from localtri.engine.sampling import Sampler
from localtri.evaluation.documents import conversation, document
from localtri.events import Progress, Report
from localtri.options import Sampling

LOOP = 12  # tokens


@dataclass(frozen=True)
class Transcript:
    prompt: list[int]
    answer: list[int]
    expected: Tensor  # log-probabilities [answer, vocabulary] after each of its tokens, on the host


def _repeats(answer: list[int]) -> list[int]:
    """The tokens that would complete a run of LOOP that the answer already has."""
    last = answer[1 - LOOP :]
    return [answer[end] for end in range(LOOP - 1, len(answer)) if answer[end + 1 - LOOP : end] == last]


def write(
    engine: Engine, documents: int, tokens: int, length: int, temperature: float, seed: int, report: Report
) -> list[Transcript]:
    """Answers of `length` tokens, which may neither end nor loop: a loop needs no document."""
    draw, transcripts = random.Random(seed), []
    for index in range(documents):
        report(Progress("measure", index, documents))
        kind, lines = document(engine.template, index, tokens, draw)
        prompt = engine.template.render(conversation(lines, kind.request), think=False).token_ids
        sampler, context = Sampler(Sampling(temperature=temperature, seed=seed), prompt), engine.context()
        logits, answer, expected = context.feed(prompt), list[int](), []
        for _ in range(length):
            logits[[*engine.end_tokens, *_repeats(answer)]] = -torch.inf
            answer.append(sampler.sample(logits, answer))
            logits = context.feed(answer[-1:])
            expected.append(logits.log_softmax(-1).cpu())
        transcripts.append(Transcript(prompt, answer, torch.stack(expected)))
    return transcripts


def follow(engine: Engine, transcripts: list[Transcript], report: Report) -> dict[str, object]:
    each = []
    for done, transcript in enumerate(transcripts):
        report(Progress("measure", done, len(transcripts)))
        context, expected = engine.context(), transcript.expected
        context.feed(transcript.prompt)
        found = torch.stack([context.feed([token]).log_softmax(-1).cpu() for token in transcript.answer])
        same = found.argmax(-1) == expected.argmax(-1)
        divergence = (expected.exp() * (expected - found)).sum(-1)
        each.append({"same_next_token": float(same.float().mean()), "kl": float(divergence.mean())})
    return {**{key: fmean(row[key] for row in each) for key in each[0]}, "each": each}
