"""The gated activation of the feed-forward block."""

import triton
import triton.language as tl
from torch import Tensor

from localtri_kernels.gpu.launch import ceil_div, launch, rows_per_block
from localtri_kernels.gpu.numerics import narrow

_WIDTH = 1024  # 128 bits for each thread of four warps


@triton.jit(do_not_specialize=["tokens"])
def _swiglu(
    gate_up: tl.tensor, out: tl.tensor, tokens: tl.tensor, inner: tl.tensor,
    ROWS: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    token = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    column = tl.program_id(1) * WIDTH + tl.arange(0, WIDTH)[None, :]
    inside = (token < tokens) & (column < inner)
    gate_up += token * 2 * inner + column

    gate = tl.load(gate_up, inside, 0).to(tl.float32)
    up = tl.load(gate_up + inner, inside, 0).to(tl.float32)
    result = gate / (1 + tl.exp(tl.minimum(-gate, 80.0))) * up  # exp(80) is still finite
    tl.store(out + token * inner + column, narrow(result, out.dtype.element_ty), inside)


def swiglu(gate_up: Tensor) -> Tensor:
    tokens, inner = gate_up.shape[0], gate_up.shape[1] // 2
    out = gate_up.new_empty(tokens, inner)
    rows = rows_per_block(_WIDTH, _WIDTH)
    grid = ceil_div(tokens, rows), ceil_div(inner, _WIDTH)
    launch(_swiglu, grid, gate_up.contiguous(), out, tokens, inner, ROWS=rows, WIDTH=_WIDTH)
    return out
