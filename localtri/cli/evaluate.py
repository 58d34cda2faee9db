"""`localtri eval`: what a budget costs, against full attention on the same model."""

import gc
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Table

from localtri.cli.display import Status, inert, print_json, results
from localtri.cli.load import load_engine
from localtri.cli.options import AsJson, Given, Model, check
from localtri.errors import OptionError
from localtri.options import check_count

if TYPE_CHECKING:
    from localtri.api import Engine

TASKS = ("needle", "fidelity")


def evaluate(
    loading: Given,
    task: Annotated[
        str,
        typer.Argument(
            metavar="TASK",
            help="needle: facts found in a document. fidelity: next tokens in a long answer.",
            show_default=False,
        ),
    ],
    model: Model,
    tokens: Annotated[int, typer.Option(metavar="N", help="The length of each document.")] = 4096,
    documents: Annotated[int, typer.Option(metavar="N", help="How many documents.")] = 3,
    max_tokens: Annotated[
        int, typer.Option(metavar="N", help="For fidelity, the length of each answer.")
    ] = 256,
    temperature: Annotated[
        float, typer.Option(metavar="X", help="For fidelity, how those answers are sampled.")
    ] = 0,
    seed: Annotated[int, typer.Option(metavar="N", help="Chooses the documents and the facts.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Measure quality against full attention. The budget is one eighth of --tokens unless it is given."""
    if task not in TASKS:
        raise OptionError(f"Unknown task {task!r}. The tasks are {', '.join(TASKS)}.")
    for name, value, least in (
        ("tokens", tokens, 64),
        ("documents", documents, 1),
        ("max-tokens", max_tokens, 1),
    ):
        check_count(name, value, least)
    options = check(loading, {"temperature": temperature, "seed": seed})
    loading["budget"] = loading["budget"] or max(tokens // 8, 2 * options.least_budget)

    from localtri.evaluation import fidelity, needle

    # The two engines take turns, since a card has room for one.
    engine = _full_attention(model, loading)
    with Status() as status:
        if task == "needle":
            asked = needle.questions(engine, documents, tokens, seed)
            full = needle.ask(engine, asked, status)
        else:
            transcripts = fidelity.write(engine, documents, tokens, max_tokens, temperature, seed, status)
    del engine
    gc.collect()
    engine = load_engine(model, loading)
    with Status() as status:
        if task == "needle":
            scores = needle.summarise(asked, full, needle.ask(engine, asked, status))
        else:
            scores = fidelity.follow(engine, transcripts, status)

    setting = {"task": task, "model": engine.name, "tokens": tokens, "documents": documents}
    setting |= {"budget": engine.plan.budget, "memory": options.memory, "kv_dtype": engine.plan.kv_name}
    if as_json:
        print_json(setting | scores)
    else:
        results.print(inert(", ".join(f"{name} {value}" for name, value in setting.items())), soft_wrap=True)
        results.print(_needle_table(scores) if task == "needle" else _fidelity_table(scores))


def _full_attention(model: str, loading: Given) -> "Engine":
    """With the cache unquantised. Where that is too large for the card, `exact` gives the same results."""
    from localtri.engine.backend import Backend
    from localtri.engine.loading import Blueprint
    from localtri.events import ignore
    from localtri.models.checkpoint import open_checkpoint

    full = loading | {"budget": "full", "kv_dtype": "model", "memory": "recall", "profile": None}
    if not Blueprint.draw(open_checkpoint(model), Backend.choose(check(full), ignore)).plan.fits:
        full |= {"budget": "auto", "memory": "exact", "profile": loading["profile"]}
    return load_engine(model, full)


def _needle_table(scores: dict[str, Any]) -> Table:
    table = Table("", "facts", "full attention", "this budget", "share", box=None, pad_edge=False)
    for kind, row in (scores["kinds"] | {"all": scores}).items():
        share = f"{row['found'] / row['full']:.0%}" if row["full"] else "-"
        table.add_row(kind, str(row["facts"]), str(row["full"]), str(row["found"]), share)
    return table


def _fidelity_table(scores: dict[str, Any]) -> Table:
    table = Table("document", "same next token", "KL", box=None, pad_edge=False)
    for name, row in (*enumerate(scores["each"], 1), ("all", scores)):
        table.add_row(str(name), f"{row['same_next_token']:.1%}", f"{row['kl']:.4f}")
    return table
