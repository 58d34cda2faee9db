"""Long conversations with a local model, under a fixed KV budget."""

import os
from typing import TYPE_CHECKING

from localtri.errors import LocaltriError

if TYPE_CHECKING:
    from localtri.api import Engine

__all__ = ["Engine", "LocaltriError"]

# OpenMP reads this as torch loads. By default its idle threads spin for milliseconds, and on a busy
# machine they keep the working ones off the cores at each of a decode step's hundreds of barriers.
os.environ.setdefault("GOMP_SPINCOUNT", "3000")


def __getattr__(name: str) -> "type[Engine]":
    """`Engine` brings torch with it, which `localtri --help` should not wait for."""
    if name != "Engine":
        raise AttributeError(f"module 'localtri' has no attribute {name!r}")
    from localtri.api import Engine

    return Engine
