"""Long conversations with a local model, under a fixed KV budget."""

from typing import TYPE_CHECKING

from localtri.errors import LocaltriError

if TYPE_CHECKING:
    from localtri.api import Engine

__all__ = ["Engine", "LocaltriError"]


def __getattr__(name: str) -> "type[Engine]":
    """`Engine` brings torch with it, which `localtri --help` should not wait for."""
    if name != "Engine":
        raise AttributeError(f"module 'localtri' has no attribute {name!r}")
    from localtri.api import Engine

    return Engine
