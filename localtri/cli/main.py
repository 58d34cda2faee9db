"""The `localtri` command, and the one place where a failure becomes a message and an exit status."""

import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from localtri.cli import bench, chat, display, doctor, evaluate, fit, run
from localtri.cli.options import Command, with_shared_flags
from localtri.errors import LocaltriError, OptionError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
COMMANDS: dict[str, Command] = {
    "chat": chat.chat,
    "run": run.run,
    "fit": fit.fit,
    "bench": bench.bench,
    "eval": evaluate.evaluate,
    "doctor": doctor.doctor,
}
for name, command in COMMANDS.items():
    app.command(name)(with_shared_flags(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"localtri {version('localtri')}")
        raise typer.Exit


@app.callback()
def localtri(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
    _verbose: Annotated[bool, typer.Option("--verbose", hidden=True)] = False,
) -> None:
    """Long conversations with a local model, under a fixed KV budget."""


def main() -> None:
    verbose = "--verbose" in sys.argv
    display.tolerate_any_encoding()
    if not verbose:
        os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    try:
        app(prog_name="localtri")
    except Exception as error:
        if verbose:
            raise
        if isinstance(error, LocaltriError):
            display.fail(error)
        else:
            display.fail(RuntimeError(f"{type(error).__name__}: {error}. Run with --verbose to see where."))
        sys.exit(2 if isinstance(error, OptionError) else 1)
