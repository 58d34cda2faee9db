"""Matrix products that read the weights once, in order, at 4 or 8 bits.

Outputs are interleaved in panels of 32, so that a lane is an output and no sum crosses lanes. The fast
product rounds each 32 activations to int8 with a scale of their own, as llama.cpp does, and multiplies
bytes. The exact one unpacks to float32. In both, a token's result does not depend on its companions.
"""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from numba import prange
from torch import Tensor

from localtri_kernels.cpu.simd import (
    AVX512,
    F32,
    I32,
    U8,
    bits,
    dot4,
    full,
    inner,
    kernel,
    load,
    pointer,
    repeat,
    spread,
    store_rows,
    to_float,
)
from localtri_kernels.reference import SLAB
from localtri_kernels.tensors import Int4Weight

PANEL = 32  # outputs
BLOCK = 32  # activations that share a scale
TILE = 4 if AVX512 else 2  # tokens whose sums fit the registers
BATCH = 64  # tokens whose activations stay in the L2 cache while the panels pass


@dataclass(frozen=True)
class Panels:
    """`W = (q − zero) · scale` with the outputs innermost, padded to whole panels."""

    words: Tensor  # int32 [panels, inputs · bits / 32, PANEL]; at 8 bits, inputs 0 2 4 6, then 1 3 5 7
    scales: Tensor  # float32 [panels, groups, PANEL]
    zeros: Tensor  # uint8 [panels, groups, PANEL]
    outputs: int
    inputs: int
    group: int
    bits: int


def _interleave(rows: Tensor) -> Tensor:
    if rows.shape[0] % PANEL:
        rows = F.pad(rows, (0, 0, 0, -rows.shape[0] % PANEL))
    return rows.unflatten(0, (-1, PANEL)).mT.contiguous()


def from_int4(weight: Int4Weight) -> Panels:
    tensors = map(_interleave, (weight.words, weight.scales.float(), weight.zeros))
    return Panels(*tensors, weight.outputs, weight.inputs, weight.group, 4)  # type: ignore[call-arg]


def from_dense(weight: Tensor) -> Panels:
    """Round a matrix [outputs, inputs] to 8 bits. Its inputs are a multiple of BLOCK."""
    outputs, inputs = weight.shape
    group = next(size for size in (128, 64, BLOCK) if inputs % size == 0)
    words = torch.zeros(-(-outputs // PANEL), inputs // 4, PANEL, dtype=torch.int32)
    scales = torch.zeros(words.shape[0], inputs // group, PANEL)
    step = max(1, SLAB // 8 // inputs // PANEL)
    for start in range(0, words.shape[0], step):
        slab = weight[start * PANEL : (start + step) * PANEL].float().unflatten(1, (-1, group))
        scale = slab.abs().amax(-1, keepdim=True).clamp_min(1e-20) / 127
        codes = (slab / scale).round_().add_(128).to(torch.uint8).view(len(slab), -1, 4, 2)
        words[start : start + step] = _interleave(codes.mT.reshape(len(slab), -1).view(torch.int32))
        scales[start : start + step] = _interleave(scale.squeeze(-1))
    return Panels(words, scales, torch.full_like(scales, 128, dtype=torch.uint8), outputs, inputs, group, 8)


@inner
def _round_token(x: int, codes: int, steps: int, sums: int, inputs: int, group: int) -> None:
    """One token's activations as `code · step`, in the order of a word's nibbles, and each group's sum."""
    source, target = pointer(x, np.float32), pointer(codes, np.int8)
    for g in range(inputs // group):
        total = np.float32(0)
        for start in range(g * group, (g + 1) * group, BLOCK):
            peak = np.float32(1e-30)
            for i in range(BLOCK):
                peak = max(peak, abs(source[start + i]))
            inverse, count = np.float32(127) / peak, 0
            for i in range(BLOCK):
                code = np.int32(np.rint(source[start + i] * inverse))
                target[start + (i & 24) + (i & 1) * 4 + (i & 7) // 2] = code
                count += code
            pointer(steps, np.float32)[start // BLOCK] = peak / 127
            total += np.float32(count) * peak / np.float32(127)
        pointer(sums, np.float32)[g] = total


@inner
def _byte_tile(
    codes: int, steps: int, sums: int, words: int, scales: int, zeros: int, out: int,
    stride: int, inputs: int, group: int, width: int, tokens: int, lanes: int,
) -> None:  # fmt: skip
    """`Σ_groups scale · (Σ_blocks step · (q · code) − zero · sum)` for some tokens and one panel."""
    groups, blocks = inputs // group, inputs // BLOCK
    result = full(0.0, lanes)
    for g in range(groups):
        total = repeat(load(zeros + g * PANEL, U8, PANEL) * -1.0, tokens)
        total = total * spread(sums + 4 * g, 4 * groups, F32, tokens, PANEL)
        for _ in range(group // BLOCK):
            dots = full(0, lanes)
            for _ in range(BLOCK // 8):
                even = load(words, I32, PANEL)
                if width == 4:
                    even, odd = bits(even, 0, 0x0F0F0F0F), bits(even, 4, 0x0F0F0F0F)
                    x = spread(codes, inputs, I32, tokens, PANEL)
                    dots = dot4(dots, repeat(even, tokens), x, True)
                    x = spread(codes + 4, inputs, I32, tokens, PANEL)
                    dots = dot4(dots, repeat(odd, tokens), x, True)
                else:
                    odd = load(words + 4 * PANEL, I32, PANEL)
                    x = spread(codes, inputs, I32, tokens, PANEL)
                    dots = dot4(dots, repeat(even, tokens), x, False)
                    x = spread(codes + 4, inputs, I32, tokens, PANEL)
                    dots = dot4(dots, repeat(odd, tokens), x, False)
                words, codes = words + width * PANEL, codes + 8
            total = to_float(dots) * spread(steps, 4 * blocks, F32, tokens, PANEL) + total
            steps += 4
        result = total * repeat(load(scales + 4 * g * PANEL, F32, PANEL), tokens) + result
    store_rows(out, stride, result, PANEL)


@inner
def _float_tile(
    x: int, words: int, scales: int, zeros: int, out: int,
    stride: int, inputs: int, group: int, tokens: int, lanes: int,
) -> None:  # fmt: skip
    result = full(0.0, lanes)
    for g in range(inputs // group):
        zero, total = load(zeros + g * PANEL, U8, PANEL), full(0.0, lanes)
        for _ in range(group // 8):
            word = load(words, I32, PANEL)
            for nibble in range(8):
                centred = to_float(bits(word, 4 * nibble, 15)) - zero
                total = (
                    repeat(centred, tokens) * spread(x + 4 * nibble, 4 * inputs, F32, tokens, PANEL) + total
                )
            words, x = words + 4 * PANEL, x + 32
        result = total * repeat(load(scales + 4 * g * PANEL, F32, PANEL), tokens) + result
    store_rows(out, stride, result, PANEL)


_TILE_LANES = TILE * PANEL


@inner
def _panels(
    x: int, codes: int, steps: int, sums: int, words: int, scales: int, zeros: int, out: int,
    tokens: int, panels: int, inputs: int, group: int, width: int, exact: bool, first: int, last: int,
) -> None:  # fmt: skip
    """One thread's share: panels `first` to `last`, for every token."""
    groups, stride = inputs // group, 4 * PANEL * panels
    for batch in range(0, tokens, BATCH):
        for panel in range(first, last):
            w = words + panel * inputs * width * PANEL // 8
            s, z = scales + panel * groups * 4 * PANEL, zeros + panel * groups * PANEL
            t, stop = batch, min(batch + BATCH, tokens)
            while t < stop:
                whole, o = t + TILE <= stop, out + t * stride + 4 * PANEL * panel
                c, d, m = codes + t * inputs, steps + t * (inputs // BLOCK) * 4, sums + t * groups * 4
                if exact and whole:
                    _float_tile(x + 4 * t * inputs, w, s, z, o, stride, inputs, group, TILE, _TILE_LANES)
                elif exact:
                    _float_tile(x + 4 * t * inputs, w, s, z, o, stride, inputs, group, 1, PANEL)
                elif width == 4 and whole:
                    _byte_tile(c, d, m, w, s, z, o, stride, inputs, group, 4, TILE, _TILE_LANES)
                elif width == 4:
                    _byte_tile(c, d, m, w, s, z, o, stride, inputs, group, 4, 1, PANEL)
                elif whole:
                    _byte_tile(c, d, m, w, s, z, o, stride, inputs, group, 8, TILE, _TILE_LANES)
                else:
                    _byte_tile(c, d, m, w, s, z, o, stride, inputs, group, 8, 1, PANEL)
                t += TILE if whole else 1


@kernel(parallel=True)
def _matmul(
    x: int, words: int, scales: int, zeros: int, out: int,
    tokens: int, panels: int, inputs: int, group: int, width: int, exact: bool, threads: int,
) -> int:  # fmt: skip
    blocks, groups = inputs // BLOCK, inputs // group
    scratch = np.empty(tokens * (inputs + 4 * blocks + 4 * groups), np.uint8)
    codes = np.int64(scratch.ctypes.data)
    steps = codes + tokens * inputs
    sums = steps + 4 * tokens * blocks
    if not exact and tokens == 1:  # too little work to wake the threads for
        _round_token(x, codes, steps, sums, inputs, group)
    elif not exact:
        for t in prange(tokens):
            _round_token(
                x + 4 * t * inputs,
                codes + t * inputs,
                steps + 4 * t * blocks,
                sums + 4 * t * groups,
                inputs,
                group,
            )
    for thread in prange(threads):
        first, last = panels * thread // threads, panels * (thread + 1) // threads
        _panels(x, codes, steps, sums, words, scales, zeros, out, tokens, panels, inputs, group, width, exact, first, last)  # fmt: skip
    return scratch[0]  # numba frees an array after its last use, and addresses do not count


def matmul(x: Tensor, weight: Panels, bias: Tensor | None, *, exact: bool) -> Tensor:
    x, panels = x.float().contiguous(), weight.words.shape[0]
    out = x.new_empty(x.shape[0], panels * PANEL)
    _matmul(
        x.data_ptr(), weight.words.data_ptr(), weight.scales.data_ptr(), weight.zeros.data_ptr(), out.data_ptr(),
        x.shape[0], panels, weight.inputs, weight.group, weight.bits, exact, torch.get_num_threads(),
    )  # fmt: skip
    if weight.outputs % PANEL:
        out = out[:, : weight.outputs]
    return out if bias is None else out.add_(bias)


def dense(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Most processors multiply 16-bit matrices slowly, so for many tokens the weights are widened."""
    if weight.dtype == torch.float32 or x.shape[0] <= 4:
        out = F.linear(x.to(weight.dtype), weight).float()
    else:
        slabs = weight.split(max(1, SLAB // weight.shape[1]))
        out = torch.cat([F.linear(x, slab.float()) for slab in slabs], dim=1)
    return out if bias is None else out.add_(bias)
