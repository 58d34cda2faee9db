"""What one conversation keeps on the device, in `prune` mode: the paper's method, with no archive."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from localtri.cache.passes import AppendPass
from localtri.cache.policies import LayerView
from localtri.cache.resident import ResidentCache
from localtri.cache.selection import Selector
from localtri_kernels import KV, Kernels


class Memory:
    """A head's rows are the `budget` that the last prune chose, then every token since, in order."""

    def __init__(self, cache: ResidentCache, selector: Selector | None, kernels: Kernels) -> None:
        """There is no selector where the whole context fits the cache."""
        self.cache, self.plan, self.kernels = cache, cache.plan, kernels
        self._selector = selector
        self.slot = 0
        self.position = 0  # of the next token
        self.chosen_at = 0  # the position at the last prune
        self.peak_resident = 0
        self._parked: tuple[KV, Tensor] | None = None

    @property
    def selector(self) -> Selector:
        assert self._selector is not None
        return self._selector

    @property
    def chosen(self) -> int:
        return self.plan.budget if self.chosen_at else 0

    @property
    def resident(self) -> int:
        return self.chosen + self.position - self.chosen_at

    def positions(self, layer: int, more: int = 0) -> Tensor:
        """The position of each resident row, and of `more` rows to come: int32 [kv_heads, rows]."""
        chosen = self.cache.positions[layer, self.slot, :, : self.chosen]
        since = torch.arange(self.chosen_at, self.position + more, dtype=torch.int32, device=chosen.device)
        return torch.cat((chosen, since.expand(len(chosen), -1)), dim=1)

    def rows(self, layer: int) -> KV:
        return self.cache.layers[layer][self.slot].span(0, self.resident)

    @contextmanager
    def reading(self, tokens: int) -> Iterator[AppendPass]:
        """The pass for a chunk of a prompt. The chunk counts once the pass has ended well."""
        if not self.plan.prunes or self.resident + tokens < self.plan.capacity:
            yield AppendPass(self.cache.layers, self.slot, self.resident, tokens, self.kernels)
            self._advance(tokens)
        else:
            with self._rewriting():
                yield _PruningPass(self, tokens)
                self.position = self.chosen_at = self.position + tokens
                self._advance(0)

    def stepped(self) -> None:
        """A decode step has written the next row."""
        self._advance(1)
        if self.plan.prunes and self.resident == self.plan.capacity:
            self.prune()

    def prune(self) -> None:
        with self._rewriting():
            for layer in range(self.plan.model.layers):
                self.choose(LayerView(layer, self.rows(layer), self.positions(layer), self.position))
            self.chosen_at = self.position

    def choose(self, view: LayerView) -> None:
        kept = self.selector.keep_best(view, self.selector.scores(view))
        self.cache.positions[view.layer, self.slot] = kept

    def rewind(self, position: int) -> None:
        """Go back to `position` or, if rows have left since then, to the start."""
        if position < self.chosen_at:
            position = self.chosen_at = 0
        self.position = position

    def park(self) -> None:
        """Move to the host, and leave the slot to another conversation."""
        rows = self.cache.kv[:, self.slot].span(0, self.resident)
        positions = self.cache.positions[:, self.slot, :, : self.chosen]
        self._parked = rows.map(lambda t: t.to("cpu", copy=True)), positions.to("cpu", copy=True)

    def resume(self) -> None:
        if self._parked is not None:
            rows, positions = self._parked
            self.cache.kv[:, self.slot].span(0, rows.rows).copy_(rows)
            self.cache.positions[:, self.slot, :, : positions.shape[-1]] = positions
            self._parked = None

    def _advance(self, tokens: int) -> None:
        self.position += tokens
        self.peak_resident = max(self.peak_resident, self.resident)

    @contextmanager
    def _rewriting(self) -> Iterator[None]:
        """A failure halfway leaves some layers pruned and others not, so none of the rows can be trusted."""
        try:
            yield
        except BaseException:
            self.position = self.chosen_at = 0
            raise


class _PruningPass(AppendPass):
    """A chunk that overflows the cache. It joins each layer's residents in the workspace; the best return."""

    def __init__(self, memory: Memory, tokens: int) -> None:
        layers = [memory.cache.workspace] * memory.plan.model.layers
        super().__init__(layers, 0, memory.resident, tokens, memory.kernels)
        self._memory = memory

    def attend(self, layer: int, queries: Tensor) -> Tensor:
        memory, both, tokens = self._memory, self.seen(layer), len(queries)
        both.span(0, self.start).copy_(memory.rows(layer))
        out = super().attend(layer, queries)
        memory.choose(LayerView(layer, both, memory.positions(layer, tokens), memory.position + tokens))
        budget = memory.plan.budget
        memory.cache.layers[layer][memory.slot].span(0, budget).copy_(both.span(0, budget))
        return out
