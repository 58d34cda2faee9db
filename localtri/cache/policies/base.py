"""A policy scores keys, and does nothing else."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from localtri_kernels import KV


@dataclass(frozen=True)
class LayerView:
    """The candidates of one layer. Rows are in no particular order, and differ from head to head."""

    layer: int
    kv: KV  # [kv_heads, rows, head_dim]
    positions: Tensor  # int32 [kv_heads, rows]
    position: int  # of the next token, which is also the count of tokens so far


class Policy(ABC):
    @abstractmethod
    def score(self, view: LayerView) -> Tensor:
        """float32 [kv_heads, rows]; the highest stay."""
