"""The largest log attention weight that any query gives each key."""

import triton
import triton.language as tl
from torch import Tensor

from localtri_kernels import reference
from localtri_kernels.gpu.launch import ceil_div, launch, padded
from localtri_kernels.gpu.numerics import from_int8, operand
from localtri_kernels.gpu.tiles import Configs, choose
from localtri_kernels.tensors import KV

COLD = tl.constexpr(reference.COLD)
FEW_TOKENS = 32  # up to here the queries are cheap to read again, so narrow tiles fill a card unsplit


@triton.jit(do_not_specialize=["lse", "scales", "scale_stride", "tokens", "rows", "horizon"])
def _heat(
    q: tl.tensor, lse: tl.tensor, keys: tl.tensor, scales: tl.tensor, out: tl.tensor,
    head_stride: tl.tensor, row_stride: tl.tensor, scale_stride: tl.tensor,
    tokens: tl.tensor, rows: tl.tensor, horizon: tl.tensor,
    GROUP: tl.constexpr, HEAD_DIM: tl.constexpr, WIDTH: tl.constexpr,
    BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr,
) -> None:  # fmt: skip
    # The grid is (tiles of keys, KV heads, splits). A block holds its keys, and steps through the
    # (token, head of the GQA group) pairs. Token t counts for the rows up to `horizon + t`.
    dtype: tl.constexpr = q.dtype.element_ty
    first_row = tl.program_id(0) * BLOCK_N
    kv_head, kv_heads = tl.program_id(1).to(tl.int64), tl.num_programs(1)
    split = tl.program_id(2)
    row = first_row + tl.arange(0, BLOCK_N)
    channel = tl.arange(0, WIDTH)[None, :]

    keys += kv_head * head_stride + row.to(tl.int64)[:, None] * row_stride
    k = tl.load(keys + channel, (row < rows)[:, None] & (channel < HEAD_DIM), 0)
    sharpness = HEAD_DIM**-0.5
    if scales is not None:
        k = from_int8(k, dtype)
        sharpness *= tl.load(scales + kv_head * scale_stride + row, row < rows, 0)[:, None]
    k = operand(k, dtype)

    # The splits share out only the pairs that count for some row of the tile.
    skipped = tl.minimum(tl.maximum(first_row - horizon, 0), tokens) * GROUP
    share = tl.cdiv(tokens * GROUP - skipped, tl.num_programs(2) * BLOCK_M) * BLOCK_M
    start = skipped + split * share
    stop = tl.minimum(start + share, tokens * GROUP)
    # Reduced only after the loop, so that inside it threads exchange no results.
    hottest = tl.full((BLOCK_N, BLOCK_M), COLD, tl.float32)
    for first in range(start, stop, BLOCK_M):
        pair = first + tl.arange(0, BLOCK_M)
        token = pair // GROUP
        query = (token.to(tl.int64) * kv_heads + kv_head) * GROUP + pair % GROUP
        x = tl.load(q + query[:, None] * HEAD_DIM + channel, (pair < stop)[:, None] & (channel < HEAD_DIM), 0)
        logits = tl.dot(k, tl.trans(operand(x, dtype)), input_precision="ieee") * sharpness
        logits -= tl.load(lse + query, pair < stop, 0)[None, :]
        last_row = tl.where(pair < stop, horizon + token, -1)
        hottest = tl.maximum(hottest, tl.where(row[:, None] <= last_row[None, :], logits, COLD))
    tl.store(out + (split * kv_heads + kv_head) * rows + row, tl.max(hottest, 1), row < rows)


def scheme(tokens: int) -> str:
    return "heat_few" if tokens <= FEW_TOKENS else "heat"


def heat(q: Tensor, kv: KV, lse: Tensor, horizon: int, *, configs: Configs | None = None) -> Tensor:
    tokens, heads, head_dim = q.shape
    kv_heads = kv.keys.shape[0]
    group = heads // kv_heads
    tile = choose(scheme(tokens), q.dtype, configs)
    tiles = ceil_div(kv.rows, tile.n)
    splits = tile.splits(tiles * kv_heads, max(ceil_div(tokens * group, tile.m), 1))
    # Further out nothing changes, but Triton would compile again for an integer beyond 32 bits.
    horizon = min(max(horizon, -tokens), kv.rows)

    parts = lse.new_empty(splits, kv_heads, kv.rows)
    launch(
        _heat, (tiles, kv_heads, splits), q.contiguous(), lse.contiguous(), kv.keys, kv.key_scales, parts,
        *kv.keys.stride()[:2], 0 if kv.key_scales is None else kv.key_scales.stride(0),
        tokens, kv.rows, horizon,
        GROUP=group, HEAD_DIM=head_dim, WIDTH=padded(head_dim), BLOCK_M=tile.m, BLOCK_N=tile.n,
        num_warps=tile.warps, num_stages=tile.stages,
    )  # fmt: skip
    return parts[0] if splits == 1 else parts.amax(0)
