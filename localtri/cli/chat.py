"""`localtri chat`: a conversation, line by line."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from localtri.cli import lines
from localtri.cli.display import Status, draw_answer, fail, interruptible, say
from localtri.cli.load import load_engine
from localtri.cli.options import MODEL_HELP, Given, check
from localtri.errors import DeviceError, LocaltriError
from localtri.events import End
from localtri.options import Options

if TYPE_CHECKING:
    from localtri.api import Engine

HELP = f"""\
Ctrl-C stops an answer. Put a message of several lines between {lines.FENCE} and {lines.FENCE}.
/new starts again, /help shows this, and /quit or Ctrl-D leaves."""


def chat(
    loading: Given,
    generation: Given,
    model: Annotated[
        str | None,
        typer.Argument(
            metavar="[MODEL]", help=f"{MODEL_HELP} By default, the best that fits.", show_default=False
        ),
    ] = None,
    plain: Annotated[
        bool, typer.Option("--plain", help="Line by line, with no full-screen interface.")
    ] = False,
) -> None:
    """Chat in the terminal. With piped input, each line is a message."""
    options = check(loading, generation)
    engine = load_engine(model or _best_model(options), loading)
    interactive = sys.stdin.isatty()
    if interactive:
        plan = engine.plan
        say(f"{engine.name}: a context of {plan.model.context:,} tokens on a budget of {plan.budget:,}.")
        say(f"{HELP}\n")
    messages: list[dict[str, Any]] = []
    failed = False
    for line in lines.typed() if interactive else lines.piped():
        command = line.strip()
        if command in ("/quit", "/exit", "/bye"):
            break
        if command == "/new":
            messages = []
            say("A new conversation.")
        elif command == "/help" or (command.startswith("/") and command[1:].isalpha()):
            say(HELP)
        elif command:
            try:
                messages = _turn(
                    engine, [*messages, {"role": "user", "content": line}], generation, interactive
                )
            except LocaltriError as error:  # the message is dropped, and the conversation stands
                fail(error)
                failed = True
            except KeyboardInterrupt:
                say("Stopped. That message was dropped.")
    if failed and not interactive:
        raise typer.Exit(1)


def _turn(
    engine: "Engine", messages: list[dict[str, Any]], generation: Given, interactive: bool
) -> list[dict[str, Any]]:
    with interruptible() as cancel:
        end = draw_answer(engine.chat(messages, cancel=cancel, **generation))
    if interactive:
        say(_summary(end, engine.plan.model.context) + "\n")
    reasoning = {"reasoning_content": end.reasoning} if end.reasoning else {}
    return [*messages, {"role": "assistant", "content": end.text, **reasoning}]


def _summary(end: End, context: int) -> str:
    parts = {"cancelled": ["stopped"], "length": ["cut at the token limit"], "stop": []}[end.finish_reason]
    parts += [f"{end.decode_tok_s:.1f} tok/s"] if end.decode_tok_s else []
    parts += [f"{end.prompt_tokens + end.completion_tokens:,} of {context:,} tokens"]
    return " · ".join([*parts, f"at most {end.kv.peak_resident:,} resident"])


def _best_model(options: Options) -> str:
    from localtri.engine.backend import Backend
    from localtri.engine.loading import best_model

    with Status() as status:
        name = best_model(Backend.choose(options, status))
    if name is None:
        raise DeviceError("No model of the catalog fits the memory that is free. Name a smaller one.")
    say(f"Using {name}, the catalog's best model for this machine.")
    return name
