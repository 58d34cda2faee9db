"""`localtri bench`: tokens per second."""

from statistics import median
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Table

from localtri.cli.display import Status, inert, print_json, results
from localtri.cli.load import load_engine
from localtri.cli.options import AsJson, Given, Model, check
from localtri.events import ignore
from localtri.options import check_count

if TYPE_CHECKING:
    from localtri.evaluation.speed import Timing

COLUMNS = {
    "depth": ("depth", "{:,}"),
    "prefill_tok_s": ("prefill tok/s", "{:.0f}"),
    "decode_tok_s": ("decode tok/s", "{:.1f}"),
    "decode_spread": ("spread", "{:.0%}"),
    "prune_share": ("pruning", "{:.1%}"),
    "transformers_decode_tok_s": ("transformers tok/s", "{:.1f}"),
    "decode_ratio": ("ratio", "{:.2f}×"),
}


def bench(
    loading: Given,
    model: Model,
    depth: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Tokens of context to start from. Repeatable. Default: 0."),
    ] = None,
    prompt_tokens: Annotated[int, typer.Option(metavar="N", help="The prompt to time.")] = 512,
    max_tokens: Annotated[int, typer.Option(metavar="N", help="The answer to time.")] = 128,
    rounds: Annotated[int, typer.Option(metavar="N", help="Timings of each; the median is shown.")] = 3,
    peer: Annotated[
        bool, typer.Option("--peer", help="Time transformers in bfloat16 too, in turns.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Measure prefill and decode speed, each on its own."""
    options, depths = check(loading), depth or [0]
    for name, value in (("prompt-tokens", prompt_tokens), ("max-tokens", max_tokens), ("rounds", rounds)):
        check_count(name, value, 1)
    check_count("depth", min(depths), 0)
    engine = load_engine(model, loading)

    from localtri.engine.backend import Backend
    from localtri.engine.runtime import memory_errors
    from localtri.evaluation import machine, speed

    backend = Backend.choose(options, ignore)
    contenders: list[speed.Contender] = [speed.Ours(engine)]
    with Status() as status, memory_errors():
        if peer:
            from localtri.evaluation.peer import Transformers

            contenders.append(Transformers(model, backend.device, status))
        timings = speed.race(engine, contenders, depths, prompt_tokens, max_tokens, rounds, status)
    runs = [_summarise(depth, *each) for depth, each in timings.items()]
    facts, budget = machine.describe(backend), engine.plan.budget
    if as_json:
        print_json(
            {"machine": facts, "model": engine.name, "budget": budget, "memory": options.memory, "runs": runs}
        )
        return
    results.print(", ".join(f"{name} {value}" for name, value in facts.items()), style="dim")
    results.print(inert(f"{engine.name}, budget {budget:,}, {options.memory}"))
    table = Table(box=None)
    for key in (key for key in COLUMNS if key in runs[0]):
        table.add_column(COLUMNS[key][0], justify="right")
    for run in runs:
        table.add_row(*(form.format(run[key]) for key, (_, form) in COLUMNS.items() if key in run))
    results.print(table)


def _summarise(depth: int, ours: "list[Timing]", theirs: "list[Timing] | None" = None) -> dict[str, Any]:
    speeds = [timing.decode_tok_s for timing in ours]
    run = {
        "depth": depth,
        "prefill_tok_s": median(timing.prefill_tok_s for timing in ours),
        "decode_tok_s": median(speeds),
        "decode_spread": (max(speeds) - min(speeds)) / median(speeds),
        "prune_share": median(timing.prune_share for timing in ours),
    }
    if theirs:
        run["transformers_prefill_tok_s"] = median(timing.prefill_tok_s for timing in theirs)
        run["transformers_decode_tok_s"] = median(timing.decode_tok_s for timing in theirs)
        run["decode_ratio"] = run["decode_tok_s"] / run["transformers_decode_tok_s"]
    return run
