"""Prefix reuse: the contexts of recent requests, kept so that the next one computes only what is new."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from localtri.engine.context import Context
from localtri.engine.runtime import Runtime
from localtri.errors import DeviceError, StorageError

MOST = 16
ALWAYS = 2  # a long conversation outlives a side request, however little memory there is
WORTH_KEEPING = 16  # tokens past the common prefix


class KeptContexts:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._contexts: list[Context] = []  # the least recently used first

    @property
    def nbytes(self) -> int:
        """Host memory, in RAM or spilled. What several contexts share counts once."""
        return sum({key: size for kept in self._contexts for key, size in kept.host_parts().items()}.values())

    @contextmanager
    def borrow(self, token_ids: list[int]) -> Iterator[Context]:
        """A context that holds as long a start of `token_ids` as any does. It is kept again afterwards."""
        context = self._take(token_ids)
        plan = self._runtime.plan
        self._trim(plan.model.layers * plan.row_bytes * (len(token_ids) - len(context)))
        try:
            yield context
        finally:
            if len(context):
                self._contexts.append(context)

    def _take(self, token_ids: list[int]) -> Context:
        reusable = [kept.reusable(token_ids) for kept in self._contexts]
        length, index = max(((length, index) for index, length in enumerate(reusable)), default=(0, 0))
        if not length:
            return Context(self._runtime)
        # The context itself goes on, as it may be on the device already, and a fork keeps what it loses.
        context = self._contexts.pop(index)
        if len(context) - length >= WORTH_KEEPING:
            with suppress(
                DeviceError, StorageError
            ):  # with no room for it, that part is read again if needed
                self._contexts.append(context.fork())
        context.rewind(length)
        return context

    def _trim(self, needed: int) -> None:
        limit = self._runtime.pages.ram_limit - needed
        while len(self._contexts) >= MOST or (len(self._contexts) >= ALWAYS and self.nbytes > limit):
            del self._contexts[0]
