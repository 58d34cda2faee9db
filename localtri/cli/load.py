"""Loading a model for a command."""

from typing import TYPE_CHECKING

from localtri.cli.display import Status
from localtri.cli.options import Given

if TYPE_CHECKING:
    from localtri.api import Engine


def load_engine(model: str, loading: Given) -> "Engine":
    from localtri.api import Engine

    with Status() as status:
        return Engine.load(model, report=status, **loading)
