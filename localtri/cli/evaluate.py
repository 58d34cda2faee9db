"""`localtri eval`: what a budget costs, against full attention on the same model."""

import gc
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Table

from localtri.cli.display import Status, inert, print_json, results
from localtri.cli.load import load_engine
from localtri.cli.options import AsJson, Beside, Given, Model, check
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
    beside: Beside = None,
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

    modes = list(dict.fromkeys([options.memory, *(beside or ())]))
    for mode in modes:
        check(loading | {"memory": mode})

    from localtri.evaluation import fidelity, needle

    # The engines take turns, since a card has room for one.
    engine = _full_attention(model, loading)
    with Status() as status:
        if task == "needle":
            asked = needle.questions(engine, documents, tokens, seed)
            full = needle.ask(engine, asked, status)
        else:
            transcripts = fidelity.write(engine, documents, tokens, max_tokens, temperature, seed, status)
    scores = {}
    for mode in modes:
        del engine
        gc.collect()
        engine = load_engine(model, loading | {"memory": mode})
        with Status() as status:
            if task == "needle":
                scores[mode] = needle.summarise(asked, full, needle.ask(engine, asked, status))
            else:
                scores[mode] = fidelity.follow(engine, transcripts, status)

    setting = {"task": task, "model": engine.name, "tokens": tokens, "documents": documents}
    setting |= {"budget": engine.plan.budget, "kv_dtype": engine.plan.kv_name}
    if as_json:
        print_json(setting | {"memory": options.memory} | scores.pop(options.memory) | {"beside": scores})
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
    table = Table("", "facts", "full attention", *scores, box=None, pad_edge=False)
    modes = [found["kinds"] | {"all": found} for found in scores.values()]
    for kind, row in modes[0].items():
        table.add_row(
            kind, str(row["facts"]), str(row["full"]), *(str(mode[kind]["found"]) for mode in modes)
        )
    return table


def _fidelity_table(scores: dict[str, Any]) -> Table:
    table = Table("", "same next token", "KL", "same, by document", box=None, pad_edge=False)
    for mode, row in scores.items():
        each = " ".join(f"{document['same_next_token']:.0%}" for document in row["each"])
        table.add_row(mode, f"{row['same_next_token']:.1%}", f"{row['kl']:.4f}", each)
    return table
