"""Facts are hidden in a document and asked for a turn later, in free answers."""

import random
from collections.abc import Iterator
from dataclasses import dataclass

from localtri.api import Engine
from localtri.evaluation.documents import Messages, conversation, document
from localtri.events import End, Progress, Report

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


@dataclass(frozen=True)
class Fact:
    kind: str
    statement: str
    question: str
    answer: str


@dataclass(frozen=True)
class Question:
    kind: str
    messages: Messages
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
        yield Fact("code", f"{name} = {answer}", f"Quote the line of code that assigns {name}.", answer)


def questions(engine: Engine, documents: int, tokens: int, seed: int) -> list[Question]:
    draw, found = random.Random(seed), []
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
        found += [Question(fact.kind, conversation(lines, fact.question), [fact.answer]) for fact in facts]
        for _ in range(2):
            names = ", ".join(f"the {thing} project" for thing in draw.sample(list(keys), TOGETHER))
            several = f"The document gives the ticket number of {names}. List all five numbers."
            found.append(Question("five at once", conversation(lines, several), list(keys.values())))
    return found


def ask(engine: Engine, asked: list[Question], report: Report) -> list[int]:
    """How many of its facts each answer holds."""
    scores = []
    for done, question in enumerate(asked):
        report(Progress("measure", done, len(asked)))
        limit = 32 + 32 * len(question.answers)
        *_, end = engine.chat(
            question.messages, think=False, temperature=0, repetition_penalty=1, max_tokens=limit
        )
        assert isinstance(end, End)
        scores.append(sum(answer in end.text for answer in question.answers))
    return scores


def summarise(asked: list[Question], full: list[int], ours: list[int]) -> dict[str, object]:
    def tally(kinds: set[str]) -> dict[str, int]:
        rows = [
            (len(q.answers), *pair) for q, *pair in zip(asked, full, ours, strict=True) if q.kind in kinds
        ]
        return dict(zip(("facts", "full", "found"), map(sum, zip(*rows, strict=True)), strict=True))

    kinds = list(dict.fromkeys(question.kind for question in asked))
    total = tally(set(kinds))
    share = total["found"] / total["full"] if total["full"] else None
    return {**total, "share_of_full": share, "kinds": {kind: tally({kind}) for kind in kinds}}
