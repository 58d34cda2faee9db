"""TriAttention's score of the keys in a cache."""

import triton
import triton.language as tl
from torch import Tensor

from localtri_kernels.gpu.launch import ceil_div, launch, padded, rows_per_block
from localtri_kernels.gpu.numerics import from_int8, hadamard
from localtri_kernels.tensors import KV


@triton.jit(do_not_specialize=["scales", "scale_stride", "rows"])
def _score(
    keys: tl.tensor, scales: tl.tensor, centres: tl.tensor, spreads: tl.tensor, out: tl.tensor,
    head_stride: tl.tensor, row_stride: tl.tensor, scale_stride: tl.tensor, rows: tl.tensor,
    GROUP: tl.constexpr, HALF: tl.constexpr, ROWS: tl.constexpr, BANDS: tl.constexpr,
) -> None:  # fmt: skip
    kv_head = tl.program_id(1).to(tl.int64)
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    band = tl.arange(0, BANDS)[None, :]
    inside = (row < rows)[:, None] & (band < HALF)

    keys += kv_head * head_stride + row[:, None] * row_stride + band
    real, imag = tl.load(keys, inside, 0), tl.load(keys + HALF, inside, 0)
    if scales is not None:
        scale = tl.load(scales + kv_head * scale_stride + row, row < rows, 0)[:, None]
        real, imag = hadamard(from_int8(real, tl.float32) * scale, from_int8(imag, tl.float32) * scale)
    real, imag = real.to(tl.float32), imag.to(tl.float32)
    magnitude = tl.sqrt(real * real + imag * imag)

    # Plain multiplications: tensor cores would round float32 to 10 bits, and a group has few heads.
    for member in range(GROUP):
        head = kv_head * GROUP + member
        terms = real * tl.load(centres + head * 2 * HALF + band, band < HALF, 0)
        terms += imag * tl.load(centres + head * 2 * HALF + HALF + band, band < HALF, 0)
        terms += magnitude * tl.load(spreads + head * HALF + band, band < HALF, 0)
        tl.store(out + head * rows + row, tl.sum(terms, 1), row < rows)


def score(kv: KV, centres: Tensor, spreads: Tensor) -> Tensor:
    kv_heads, rows, head_dim = kv.keys.shape
    heads = centres.shape[0]
    out = centres.new_empty(heads, rows)
    bands = padded(head_dim // 2)
    block = rows_per_block(bands, 2048)
    launch(
        _score, (ceil_div(rows, block), kv_heads),
        kv.keys, kv.key_scales, centres.contiguous(), spreads.contiguous(), out,
        *kv.keys.stride()[:2], 0 if kv.key_scales is None else kv.key_scales.stride(0), rows,
        GROUP=heads // kv_heads, HALF=head_dim // 2, ROWS=block, BANDS=bands,
    )  # fmt: skip
    return out
