"""What the parts of the GGUF converter share."""

from typing import Any, NoReturn


class ConversionError(Exception):
    """The input cannot be converted. The message is one line for the user."""


class Metadata(dict[str, Any]):
    """The keys and values in a GGUF file's header."""

    def __missing__(self, key: str) -> NoReturn:
        raise ConversionError(f"The GGUF file has no {key}, so it is not a whole language model.")
