"""The user's side of the line-by-line chat."""

import contextlib
import io
import sys
from collections.abc import Iterator
from typing import cast

from localtri.cli.display import say
from localtri.text_files import MAX_BYTES, decode_text, read_stream

FENCE = '"""'


def typed() -> Iterator[str]:
    """Messages from a terminal, until Ctrl-D. Ctrl-C drops the one being written."""
    with contextlib.suppress(ImportError):
        import readline  # noqa: F401  (gives `input` editing and history)
    while True:
        try:
            message = _ask(">>> ")
            if message.startswith(FENCE):
                message = message.removeprefix(FENCE)
                while not message.endswith(FENCE):
                    message += "\n" + _ask("... ")
                message = message.removesuffix(FENCE).strip("\n")
        except KeyboardInterrupt:
            say("\nCtrl-D or /quit leaves the chat.")
        except EOFError:
            say("")
            return
        else:
            yield message


def _ask(prompt: str) -> str:
    if sys.stdout.isatty():
        return input(prompt)
    print(
        prompt, end="", file=sys.stderr, flush=True
    )  # the answers are being saved, and the prompt is not one
    return input()


def piped() -> Iterator[str]:
    """A message for each line. A program may wait for one answer before it writes the next line."""
    stream, name = cast(io.BufferedReader, sys.stdin.buffer), "The piped input"
    if stream.seekable() or b"\0" in stream.peek(4) or stream.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff"):
        yield from read_stream(stream, name).split("\n")  # a whole file shows its encoding best
    else:
        while line := stream.readline(MAX_BYTES + 1):
            yield from decode_text(line, name).split("\n")
