"""`localtri bench`: tokens per second."""

from statistics import median
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Column, Table

from localtri.cli.display import Status, inert, print_json, results
from localtri.cli.load import load_engine
from localtri.cli.options import AsJson, Beside, Given, Model, check
from localtri.events import ignore
from localtri.options import check_count

if TYPE_CHECKING:
    from localtri.evaluation.speed import Timing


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
    beside: Beside = None,
    as_json: AsJson = False,
) -> None:
    """Measure prefill and decode speed, each on its own."""
    options, depths = check(loading), depth or [0]
    for name, value in (("prompt-tokens", prompt_tokens), ("max-tokens", max_tokens), ("rounds", rounds)):
        check_count(name, value, 1)
    check_count("depth", min(depths), 0)
    modes = list(dict.fromkeys([options.memory, *(beside or ())]))
    for mode in modes:
        check(loading | {"memory": mode})
    engines = {mode: load_engine(model, loading | {"memory": mode}) for mode in modes}

    from localtri.engine.backend import Backend
    from localtri.engine.runtime import memory_errors
    from localtri.evaluation import machine, speed

    engine, backend = engines[options.memory], Backend.choose(options, ignore)
    contenders: dict[str, speed.Contender] = {mode: speed.Ours(each) for mode, each in engines.items()}
    with Status() as status, memory_errors():
        if peer:
            from localtri.evaluation.peer import Transformers

            contenders["transformers"] = Transformers(model, backend.device, status)
        timings = speed.race(engine, contenders, depths, prompt_tokens, max_tokens, rounds, status)
    runs = {
        depth: {name: _summarise(each) for name, each in by_name.items()}
        for depth, by_name in timings.items()
    }
    facts, setting = machine.describe(backend), {"model": engine.name, "budget": engine.plan.budget}
    if as_json:
        listed = [{"depth": depth, **run.pop(options.memory), "beside": run} for depth, run in runs.items()]
        print_json({"machine": facts, **setting, "memory": options.memory, "runs": listed})
    else:
        results.print(
            inert(", ".join(f"{name} {value}" for name, value in (facts | setting).items())), style="dim"
        )
        results.print(_table(runs, options.memory))


def _summarise(timings: "list[Timing]") -> dict[str, Any]:
    speeds = [timing.decode_tok_s for timing in timings]
    return {
        "prefill_tok_s": median(timing.prefill_tok_s for timing in timings),
        "decode_tok_s": median(speeds),
        "decode_spread": (max(speeds) - min(speeds)) / median(speeds),
        "prune_share": median(timing.prune_share for timing in timings),
    }


def _table(runs: dict[int, dict[str, dict[str, Any]]], ours: str) -> Table:
    names = "depth", "", "prefill tok/s", "decode tok/s", "spread", "pruning", f"{ours} / this"
    table = Table(*(Column(name, justify="right") for name in names), box=None)
    for depth, by_name in runs.items():
        for name, run in by_name.items():
            ratio = by_name[ours]["decode_tok_s"] / run["decode_tok_s"]
            speeds = f"{run['prefill_tok_s']:.0f}", f"{run['decode_tok_s']:.1f}"
            shares = f"{run['decode_spread']:.0%}", f"{run['prune_share']:.1%}"
            table.add_row(f"{depth:,}", name, *speeds, *shares, "" if name == ours else f"{ratio:.2f}×")
    return table
