"""A loaded model with its cache: what every conversation shares."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from localtri import card
from localtri.cache.memory import Memory
from localtri.cache.planner import Plan
from localtri.cache.policies import Policy
from localtri.cache.resident import ResidentCache
from localtri.cache.selection import Selector
from localtri.engine.step import DecodeStep
from localtri.errors import DeviceError
from localtri.events import Report
from localtri.models.decoder import Decoder
from localtri.options import Options


@contextmanager
def memory_errors() -> Iterator[None]:
    """Turn an allocator's failure into a message."""
    try:
        yield
    except torch.OutOfMemoryError as error:
        raise DeviceError(
            "The card ran out of memory. Close what else uses it, or lower --vram or --budget."
        ) from error
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "allocate memory" not in str(error):
            raise
        raise DeviceError(
            "This machine ran out of memory. Close other programs, or lower --budget."
        ) from error


class Runtime:
    def __init__(
        self, decoder: Decoder, plan: Plan, options: Options, policy: Policy | None, report: Report
    ) -> None:
        self.decoder, self.plan, self.options = decoder, plan, options
        self.cache = ResidentCache(plan, decoder.device)
        self.decode_step = DecodeStep(decoder, self.cache, report)
        self._selector = (
            Selector(policy, plan.budget, options.sinks, options.recent, decoder.kernels) if policy else None
        )
        self._occupant: weakref.ref[Memory] | None = None

    def new_memory(self) -> Memory:
        return Memory(self.cache, self._selector, self.decoder.kernels)

    def vacate(self) -> None:
        """Park the conversation that is on the device, if anyone still holds it."""
        if self._occupant and (occupant := self._occupant()):
            occupant.park()
        self._occupant = None

    @contextmanager
    def running(self, memory: Memory) -> Iterator[None]:
        """Bring a conversation onto the device, for some work there."""
        card.select(self.decoder.device)
        with memory_errors():
            if not self._occupant or self._occupant() is not memory:
                self.vacate()
                memory.resume()
                self._occupant = weakref.ref(memory)
            yield

    def read(self, memory: Memory, token_ids: Sequence[int]) -> Tensor:
        """A chunk of a prompt → its final states [tokens, hidden]."""
        decoder, start = self.decoder, memory.position
        with self.running(memory), memory.reading(len(token_ids)) as attention:
            positions = torch.arange(start, start + len(token_ids), device=decoder.device)
            return decoder.forward(decoder.embed(token_ids), positions, attention)

    def step(self, memory: Memory, token: int) -> Tensor:
        """One token of an answer → the next one's logits [vocabulary]."""
        with self.running(memory):
            logits = self.decode_step(token, memory.position, memory.slot, memory.resident)
            memory.stepped()
            return logits
