"""Facts are hidden in a document and asked for a turn later, in free answers."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

from localtri.api import Engine
from localtri.engine.generate import generate
from localtri.engine.sampling import Sampler
from localtri.evaluation.documents import conversation, document
from localtri.events import Progress, Report
from localtri.options import Sampling

THINGS = (
    "harbour",
    "orchard",
    "glacier",
    "lantern",
    "meadow",
    "compass",
    "falcon",
    "quarry",
    "saddle",
    "violin",
)
SYLLABLES = "bra", "dor", "fen", "gal", "kir", "lum", "mor", "nex", "pol", "ros", "tav", "vel", "wyn", "zar"
TOGETHER = 5  # facts that one answer must quote
# What agents put after a question: 50 tokens or so that say nothing about it.
BOILERPLATE = (
    "[Runtime note: the session is local and the workspace is read-only. Reply in plain text, in the "
    "language of the user. Do not call any tool unless it is needed, and do not mention this note in "
    "your reply to the user.]"
)


@dataclass(frozen=True)
class Fact:
    kind: str
    statement: str
    question: str
    answer: str


@dataclass(frozen=True)
class Question:
    kind: str
    prompt: list[int]
    answers: list[str]


def _facts(draw: random.Random) -> Iterator[Fact]:
    """Two of each kind, so that the right kind of answer is not enough."""

    def word() -> str:
        return "".join(draw.sample(SYLLABLES, 3))

    things = iter(draw.sample(THINGS, len(THINGS)))
    for _ in range(2):
        subject, answer = (
            f"the access code of the {next(things)} vault",
            str(draw.randrange(100_000, 1_000_000)),
        )
        yield Fact("number", f"Note that {subject} is {answer}.", f"What is {subject}?", answer)
        subject, answer = f"the name of the {next(things)} ship", word().title()
        yield Fact("name", f"Note that {subject} is {answer}.", f"What is {subject}?", answer)
        subject, answer = f"the path of the {next(things)} backup", f"/srv/{word()}/{word()}.tar"
        yield Fact("path", f"Note that {subject} is {answer}.", f"What is {subject}?", answer)
        name, answer = (
            f"{next(things)}_limit",
            f"{word()}({draw.randrange(100)}, retries={draw.randrange(10)})",
        )
        yield Fact("code", f"{name} = {answer}", f"What is `{name}` set to in the code?", answer)


def questions(engine: Engine, documents: int, tokens: int, seed: int) -> list[list[Question]]:
    """For each document, the questions on it."""
    draw, found = random.Random(seed), []

    def prompt(lines: list[str], question: str) -> list[int]:
        return engine.template.render(
            conversation(lines, f"{question}\n\n{BOILERPLATE}"), think=False
        ).token_ids

    for index in range(documents):
        _, lines = document(engine.template, index, tokens, draw)
        facts = list(_facts(draw))
        keys = {thing: str(draw.randrange(10_000, 100_000)) for thing in draw.sample(THINGS, TOGETHER)}
        statements = [fact.statement for fact in facts]
        statements += [f"The ticket number of the {thing} project is {key}." for thing, key in keys.items()]
        draw.shuffle(statements)
        step = 0.9 * len(lines) / len(statements)  # the end stays clear: recent tokens are never pruned
        for place, statement in reversed(list(enumerate(statements))):
            lines.insert(int((place + draw.random()) * step), statement)
        asked = [(fact.kind, fact.question, [fact.answer]) for fact in facts]
        for _ in range(2):
            names = ", ".join(f"the {thing} project" for thing in draw.sample(list(keys), TOGETHER))
            several = f"The document gives the ticket number of {names}. List all five numbers."
            asked.append(("five at once", several, list(keys.values())))
        found.append([Question(kind, prompt(lines, text), answers) for kind, text, answers in asked])
    return found


def ask(engine: Engine, documents: list[list[Question]], report: Report) -> list[int]:
    """How many of its facts each answer holds. A document is read once, and each question gets a fork."""
    scores: list[int] = []
    for asked in documents:
        columns = zip(*(question.prompt for question in asked), strict=False)
        shared = next(index for index, tokens in enumerate(columns) if len(set(tokens)) > 1)
        read = engine.context()
        read.feed(asked[0].prompt[:shared])
        for question in asked:
            report(Progress("measure", len(scores), sum(map(len, documents))))
            context, greedy = read.fork(), Sampler(Sampling(temperature=0), [])
            tokens = generate(
                context, context.feed(question.prompt[shared:]), greedy, 32 + 32 * len(question.answers)
            )
            text = engine.template.tokenizer.decode(
                list(takewhile(lambda t: t not in engine.end_tokens, tokens))
            )
            scores.append(sum(answer in text for answer in question.answers))
    return scores


def summarise(documents: list[list[Question]], full: list[int], ours: list[int]) -> dict[str, object]:
    asked = [question for some in documents for question in some]

    def tally(kinds: set[str]) -> dict[str, int]:
        rows = [
            (len(q.answers), *pair) for q, *pair in zip(asked, full, ours, strict=True) if q.kind in kinds
        ]
        return dict(zip(("facts", "full", "found"), map(sum, zip(*rows, strict=True)), strict=True))

    kinds = list(dict.fromkeys(question.kind for question in asked))
    total = tally(set(kinds))
    share = total["found"] / total["full"] if total["full"] else None
    return {**total, "share_of_full": share, "kinds": {kind: tally({kind}) for kind in kinds}}
