"""One token sequence and its cache."""

import copy
import operator
from collections.abc import Generator, Iterable, Iterator
from typing import SupportsIndex, TypeVar

from torch import Tensor

from localtri import card
from localtri.engine.runtime import Runtime
from localtri.errors import ContextLengthError, InputError
from localtri.events import CacheUsage, Progress

Result = TypeVar("Result")


def finish(job: Generator[Progress, None, Result]) -> Result:
    """Run a job to its end, with nobody watching."""
    while True:
        try:
            next(job)
        except StopIteration as end:
            return end.value


class Context:
    """The tokens are the truth, and the cache follows them.

    Where it has fallen behind, after a failure or a rewind past what it kept, the rest is read again.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._memory = runtime.new_memory()
        self._tokens: list[int] = []

    def __len__(self) -> int:
        return len(self._tokens)

    @property
    def token_ids(self) -> list[int]:
        return list(self._tokens)

    @property
    def usage(self) -> CacheUsage:
        return CacheUsage(
            self._runtime.plan.budget, self._memory.peak_resident, self._runtime.cache.nbytes, 0
        )

    @property
    def dropped(self) -> int:
        """How many tokens each head has lost for good."""
        return self._memory.position - self._memory.resident

    def feed(self, token_ids: Iterable[SupportsIndex]) -> Tensor:
        """Append tokens, and return the next one's logits: float32 [vocabulary], on the device.

        One token is a decode step; more are a prompt. If this fails, none of them is appended.
        """
        tokens, before = self._checked(token_ids), len(self)
        try:
            if len(tokens) > 1:
                return finish(self.read(tokens))
            finish(self._catch_up())
            logits = self._runtime.step(self._memory, tokens[0])
            self._tokens += tokens
            return logits
        except BaseException:
            self.rewind(before)
            raise

    def read(self, token_ids: Iterable[SupportsIndex]) -> Generator[Progress, None, Tensor]:
        """`feed` for a prompt, which yields after each chunk. If it is left early, what was read stays."""
        tokens = self._checked(token_ids)
        yield from self._catch_up()
        done = 0
        for chunk in self._chunks(tokens):
            yield Progress("prefill", done, len(tokens))
            last = self._runtime.read(self._memory, chunk)[-1:].clone()
            self._tokens += chunk
            done += len(chunk)
            card.synchronise(last.device)  # or progress and cancelling would run ahead of the card
        yield Progress("prefill", done, len(tokens))
        return self._runtime.decoder.logits(last)[0]

    def rewind(self, length: int) -> None:
        """As if only the first `length` tokens had been fed."""
        if not isinstance(length, int) or not 0 <= length <= len(self):
            raise InputError(f"Cannot rewind to {length!r}: the context has 0 to {len(self)} tokens.")
        del self._tokens[length:]
        if length < self._memory.position:
            self._memory.rewind(length)

    def keep_prefix(self, token_ids: list[int]) -> int:
        """Rewind to as much of the start of `token_ids` as needs no computing, and return its length."""
        pairs = enumerate(zip(self._tokens, token_ids, strict=False))
        self.rewind(
            next((i for i, (mine, theirs) in pairs if mine != theirs), min(len(self), len(token_ids)))
        )
        self.rewind(self._memory.position)
        return len(self)

    def fork(self) -> "Context":
        """A second context in the same state. Neither affects the other."""
        self._runtime.vacate()
        twin = copy.copy(self)
        twin._tokens, twin._memory = self.token_ids, copy.copy(self._memory)
        return twin

    def resident_positions(self, layer: int = 0) -> Tensor:
        """Which tokens are on the device: int64 [kv_heads, resident], rising, on the host."""
        if not 0 <= layer < (layers := self._runtime.decoder.spec.layers):
            raise InputError(f"There is no layer {layer}: the model has layers 0 to {layers - 1}.")
        finish(self._catch_up())
        with self._runtime.running(self._memory):
            return self._memory.positions(layer).cpu().long().sort().values

    def _catch_up(self) -> Generator[Progress, None, None]:
        for chunk in self._chunks(self._tokens[self._memory.position :]):
            yield Progress("prefill", self._memory.position, len(self))
            self._runtime.read(self._memory, chunk)

    def _chunks(self, tokens: list[int]) -> Iterator[list[int]]:
        size = self._runtime.plan.chunk
        return (tokens[start : start + size] for start in range(0, len(tokens), size))

    def _checked(self, token_ids: Iterable[SupportsIndex]) -> list[int]:
        spec = self._runtime.decoder.spec
        try:
            tokens = [operator.index(token) for token in token_ids]
        except TypeError:
            raise InputError("Tokens are fed as one flat sequence of whole numbers.") from None
        if not tokens:
            raise InputError("There is nothing to read: feed at least one token.")
        for token in (min(tokens), max(tokens)):
            if not 0 <= token < spec.vocabulary:
                raise InputError(f"There is no token {token}: ids run from 0 to {spec.vocabulary - 1}.")
        if len(self) + len(tokens) > spec.context:
            raise ContextLengthError(len(self) + len(tokens), spec.context)
        return tokens
