"""The residual addition and the RMS norm that follows it, in one pass."""

import triton
import triton.language as tl
from torch import Tensor

from localtri_kernels.gpu.launch import ceil_div, launch, padded, rows_per_block
from localtri_kernels.gpu.numerics import narrow


@triton.jit(do_not_specialize=["tokens"])
def _add_norm(
    x: tl.tensor, residual: tl.tensor, weight: tl.tensor, out: tl.tensor,
    tokens: tl.tensor, residual_stride: tl.tensor, eps: tl.tensor,
    HIDDEN: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    token = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    column = tl.arange(0, WIDTH)[None, :]
    inside = (token < tokens) & (column < HIDDEN)
    residual += token * residual_stride + column

    gain = tl.load(weight + column, column < HIDDEN).to(tl.float32)
    total = tl.load(residual, inside, 0) + tl.load(x + token * HIDDEN + column, inside, 0).to(tl.float32)
    tl.store(residual, total, inside)
    normed = total * tl.rsqrt(tl.sum(total * total, 1) / HIDDEN + eps)[:, None] * gain
    tl.store(out + token * HIDDEN + column, narrow(normed, out.dtype.element_ty), inside)


def add_norm(x: Tensor, residual: Tensor, weight: Tensor, eps: float) -> Tensor:
    tokens, hidden = x.shape
    out = x.new_empty(tokens, hidden)
    width = padded(hidden)
    rows = rows_per_block(width, 1024)
    launch(
        _add_norm, (ceil_div(tokens, rows),), x.contiguous(), residual, weight, out,
        tokens, residual.stride(0), eps,
        HIDDEN=hidden, ROWS=rows, WIDTH=width, num_warps=min(16, max(4, width // 512)),
    )  # fmt: skip
    return out
