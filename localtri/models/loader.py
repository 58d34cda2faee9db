"""Streams a checkpoint to the device, one tensor at a time, into a decoder."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from localtri.events import Progress, Report
from localtri.models import awq, inventory
from localtri.models.decoder import Decoder, Layer, Linear
from localtri.models.shards import Shards
from localtri.models.spec import ModelSpec
from localtri_kernels import HeadNorms, Int4Weight, Kernels


@dataclass
class Loader:
    spec: ModelSpec
    shards: Shards
    kernels: Kernels
    device: torch.device
    dtype: torch.dtype
    report: Report
    _done: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        inventory.check(self.spec, self.shards.headers)
        self._names = inventory.expected(self.spec, self.shards.headers)

    def load(self, host_embedding: bool) -> Decoder:
        spec = self.spec
        embedding = self._read(f"{inventory.EMBEDDING}.weight").to(self.dtype)
        embedding = embedding if host_embedding else embedding.to(self.device)
        if spec.tied:
            head = Linear([(self.kernels.prepare(embedding, True), None)])
        else:
            head = self._linear([inventory.HEAD], head=True)
        layers = [self._layer(index) for index in range(spec.layers)]
        norm = self._vector(f"{inventory.FINAL_NORM}.weight")
        return Decoder(spec, self.kernels, embedding, spec.frequencies.to(self.device), layers, norm, head)

    def _layer(self, index: int) -> Layer:
        attention, mlp, *heads = (
            self._vector(f"{name}.weight") for name in inventory.norms(self.spec, index)
        )
        head_norms = HeadNorms(heads[0], heads[1], self.spec.norm_eps) if heads else None
        products = inventory.projections(self.spec, index)
        return Layer(
            attention, mlp, head_norms, **{key: self._linear(names) for key, names in products.items()}
        )

    def _linear(self, modules: Iterable[str], head: bool = False) -> Linear:
        modules = list(modules)
        alike = (
            len({(f"{name}.qweight" in self._names, f"{name}.bias" in self._names) for name in modules}) == 1
        )
        return Linear([self._fused(part, head) for part in ([modules] if alike else [[m] for m in modules])])

    def _fused(self, modules: list[str], head: bool) -> tuple[object, Tensor | None]:
        weight: Int4Weight | Tensor
        if f"{modules[0]}.qweight" in self._names:
            parts = [
                awq.convert(*(self._read(f"{name}.{part}").to(self.device) for part in awq.PARTS))
                for name in modules
            ]
            weight = Int4Weight(
                *map(_stack, zip(*((p.words, p.scales, p.zeros) for p in parts), strict=True))
            )
        else:
            weight = _stack([self._read(f"{name}.weight").to(self.dtype).to(self.device) for name in modules])
        biases = [self._vector(f"{name}.bias") for name in modules if f"{name}.bias" in self._names]
        return self.kernels.prepare(weight, head), _stack(biases) if biases else None

    def _vector(self, name: str) -> Tensor:
        return self._read(name).to(self.device, self.kernels.activations or self.dtype)

    def _read(self, name: str) -> Tensor:
        tensor = self.shards.read(name)
        self._done += 1
        self.report(Progress("load", self._done, len(self._names)))
        return tensor


def _stack(tensors: Sequence[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tuple(tensors))
