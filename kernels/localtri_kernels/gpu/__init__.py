"""The operations in Triton. With `TRITON_INTERPRET=1` set before the import, they run on a CPU."""

from functools import partial

import torch

from localtri_kernels.gpu import (
    add_norm,
    attend,
    attend_decode,
    compact,
    heat,
    matmul,
    rope_write,
    score,
    swiglu,
)
from localtri_kernels.gpu.launch import recording
from localtri_kernels.gpu.tiles import Configs, Tile, candidates
from localtri_kernels.interface import Kernels

__all__ = ["Configs", "Tile", "kernels", "recording", "scratch_bytes"]


def kernels(configs: Configs | None = None) -> Kernels:
    """The Triton path. A scheme that `configs` does not name gets its default tile."""
    return Kernels(
        name="triton",
        matmul=partial(matmul.matmul, configs=configs),
        add_norm=add_norm.add_norm,
        swiglu=swiglu.swiglu,
        rope_write=rope_write.rope_write,
        attend=partial(attend.attend, configs=configs),
        attend_decode=partial(attend_decode.attend_decode, configs=configs),
        heat=partial(heat.heat, configs=configs),
        score=score.score,
        compact=compact.compact,
    )


def scratch_bytes(heads: int, head_dim: int, dtype: torch.dtype, decode_tokens: int = 1) -> int:
    """A bound on what one launcher allocates beyond its result, whichever tiles tuning chooses.

    The scratch is the float32 tiles of a split grid, which has under twice the blocks that its
    tile asks for. `attend_decode` writes such a part for its `decode_tokens` even when it does not split.
    """
    part = head_dim + 1  # a query's output and its lse
    sizes = [decode_tokens * heads * part]
    sizes += [2 * tile.blocks * tile.m * tile.n for tile in candidates("split_k", dtype)]
    for scheme in ("attend", "attend_few", "attend_decode"):
        sizes += [2 * tile.blocks * max(tile.m, heads) * part for tile in candidates(scheme, dtype)]
    for scheme in ("heat", "heat_few"):
        sizes += [2 * tile.blocks * tile.n for tile in candidates(scheme, dtype)]
    return 4 * max(sizes)
