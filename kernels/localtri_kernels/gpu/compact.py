"""Moving the rows that a prune keeps into the places of those it drops."""

import triton
import triton.language as tl
from torch import Tensor

from localtri_kernels.gpu.cache import UNALIGNED, kv_arguments
from localtri_kernels.gpu.launch import ceil_div, launch, padded, rows_per_block
from localtri_kernels.tensors import KV


@triton.jit
def _move(rows: tl.tensor, stride: tl.tensor, source: tl.tensor, target: tl.tensor, mask: tl.tensor) -> None:
    tl.store(rows + target * stride, tl.load(rows + source * stride, mask), mask)


@triton.jit(do_not_specialize=["sources", "targets", "moves", *UNALIGNED])
def _compact(
    keys: tl.tensor, values: tl.tensor, key_scales: tl.tensor, value_scales: tl.tensor,
    key_strides: tl.tuple, value_strides: tl.tuple,
    key_scale_slot: tl.tensor, key_scale_head: tl.tensor,
    value_scale_slot: tl.tensor, value_scale_head: tl.tensor,
    sources: tl.tensor, targets: tl.tensor, moves: tl.tensor,
    HEAD_DIM: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    head = tl.program_id(1).to(tl.int64)
    move = tl.program_id(0) * ROWS + tl.arange(0, ROWS)[:, None]
    source = tl.load(sources + head * moves + move, move < moves, 0)
    target = tl.load(targets + head * moves + move, move < moves, 0)
    channel = tl.arange(0, WIDTH)[None, :]
    moving = source != target
    inside = moving & (channel < HEAD_DIM)

    _move(keys + head * key_strides[1] + channel, key_strides[2], source, target, inside)
    _move(values + head * value_strides[1] + channel, value_strides[2], source, target, inside)
    if key_scales is not None:
        _move(key_scales + head * key_scale_head, 1, source, target, moving)
        _move(value_scales + head * value_scale_head, 1, source, target, moving)


def compact(kv: KV, sources: Tensor, targets: Tensor) -> None:
    kv_heads, moves = sources.shape
    head_dim = kv.keys.shape[-1]
    width = padded(head_dim)
    block = rows_per_block(width, 2048)
    launch(
        _compact, (ceil_div(moves, block), kv_heads),
        *kv_arguments(kv), sources.contiguous(), targets.contiguous(), moves,
        HEAD_DIM=head_dim, ROWS=block, WIDTH=width,
    )  # fmt: skip
