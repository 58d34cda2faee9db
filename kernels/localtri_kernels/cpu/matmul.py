"""Matrix products that read the weights once, in order, at 4 or 8 bits.

Outputs are interleaved in panels of 32, so that a lane is an output and no sum crosses lanes. The fast
product rounds each 32 activations to int8 with a scale of their own, as llama.cpp does, and multiplies
bytes. The exact one unpacks to float32. In both, a token's result does not depend on its companions.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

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
    words, scales, zeros = map(_interleave, (weight.words, weight.scales.float(), weight.zeros))
    return Panels(words, scales, zeros, weight.outputs, weight.inputs, weight.group, 4)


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


class Operands(NamedTuple):
    """Addresses and sizes of one product."""

    x: int  # float32 [tokens, inputs]
    rounded: int  # for each token: int8 codes, float32 steps, float32 sums; 0 for the exact product
    out: int  # float32 [tokens, panels · PANEL]
    words: int
    scales: int
    zeros: int
    tokens: int
    panels: int
    inputs: int
    group: int
    bits: int


@inner
def _rounded(at: Operands, token: int) -> tuple[int, int, int, int]:
    """A token's codes, steps and sums, and the bytes from one token's to the next."""
    stride = at.inputs + 8 * (at.inputs // BLOCK)
    codes = at.rounded + token * stride
    return codes, codes + at.inputs, codes + at.inputs + 4 * (at.inputs // BLOCK), stride


@inner
def _round(at: Operands, token: int) -> None:
    """A token's activations as `code · step`, in the order of a word's nibbles, and each group's sum."""
    x = pointer(at.x + 4 * token * at.inputs, np.float32)
    codes, steps, sums, _ = _rounded(at, token)
    for g in range(at.inputs // at.group):
        total = np.float32(0)
        for start in range(g * at.group, (g + 1) * at.group, BLOCK):
            peak = np.float32(1e-30)
            for i in range(BLOCK):
                peak = max(peak, abs(x[start + i]))
            inverse, step = np.float32(127) / peak, peak / np.float32(127)
            count = np.int32(0)  # an integer, whose sum does not depend on how it is vectorised
            for i in range(BLOCK):
                code = np.int32(np.rint(x[start + i] * inverse))
                pointer(codes, np.int8)[start + (i & 24) + (i & 1) * 4 + (i & 7) // 2] = code
                count += code
            total += np.float32(count) * step
            pointer(steps, np.float32)[start // BLOCK] = step
        pointer(sums, np.float32)[g] = total


@inner
def _byte_tile(at: Operands, panel: int, token: int, tokens: int, width: int) -> None:
    """`Σ_groups scale · (Σ_blocks step · (q · code) − zero · sum)`, for `width` bits a weight."""
    groups = at.inputs // at.group
    words = at.words + panel * at.inputs * width * PANEL // 8
    codes, steps, sums, stride = _rounded(at, token)
    result = repeat(full(0.0, PANEL), tokens)
    for g in range(panel * groups, (panel + 1) * groups):
        total = repeat(full(0.0, PANEL), tokens)
        for _ in range(at.group // BLOCK):
            dots = repeat(full(0, PANEL), tokens)
            for _ in range(BLOCK // 8):
                word = load(words, I32, PANEL)
                even = spread(codes, stride, I32, tokens, PANEL)
                odd = spread(codes + 4, stride, I32, tokens, PANEL)
                if width == 4:
                    dots = dot4(dots, repeat(bits(word, 0, 0x0F0F0F0F), tokens), even, True)
                    dots = dot4(dots, repeat(bits(word, 4, 0x0F0F0F0F), tokens), odd, True)
                else:
                    dots = dot4(dots, repeat(word, tokens), even, False)
                    dots = dot4(dots, repeat(load(words + 4 * PANEL, I32, PANEL), tokens), odd, False)
                words, codes = words + width * PANEL, codes + 8
            total = to_float(dots) * spread(steps, stride, F32, tokens, PANEL) + total
            steps += 4
        zero = repeat(load(at.zeros + g * PANEL, U8, PANEL), tokens)
        total = total - zero * spread(sums, stride, F32, tokens, PANEL)
        result = total * repeat(load(at.scales + 4 * g * PANEL, F32, PANEL), tokens) + result
        sums += 4
    store_rows(at.out + 4 * PANEL * (token * at.panels + panel), 4 * PANEL * at.panels, result, PANEL)


@inner
def _float_tile(at: Operands, panel: int, token: int, tokens: int) -> None:
    """`Σ_groups scale · Σ (q − zero) · x`."""
    groups = at.inputs // at.group
    words, x = at.words + panel * at.inputs * PANEL // 2, at.x + 4 * token * at.inputs
    result = repeat(full(0.0, PANEL), tokens)
    for g in range(panel * groups, (panel + 1) * groups):
        zero, total = load(at.zeros + g * PANEL, U8, PANEL), repeat(full(0.0, PANEL), tokens)
        for _ in range(at.group // 8):
            word = load(words, I32, PANEL)
            for nibble in range(8):
                centred = repeat(to_float(bits(word, 4 * nibble, 15)) - zero, tokens)
                total = centred * spread(x + 4 * nibble, 4 * at.inputs, F32, tokens, PANEL) + total
            words, x = words + 4 * PANEL, x + 32
        result = total * repeat(load(at.scales + 4 * g * PANEL, F32, PANEL), tokens) + result
    store_rows(at.out + 4 * PANEL * (token * at.panels + panel), 4 * PANEL * at.panels, result, PANEL)


@inner
def _tile(at: Operands, panel: int, token: int, tokens: int) -> None:
    """numba compiles a tile anew for each constant that it is given."""
    if not at.rounded:
        _float_tile(at, panel, token, tokens)
    elif at.bits == 4:
        _byte_tile(at, panel, token, tokens, 4)
    else:
        _byte_tile(at, panel, token, tokens, 8)


@inner
def _share(at: Operands, thread: int, threads: int) -> None:
    for batch in range(0, at.tokens, BATCH):
        stop = min(batch + BATCH, at.tokens)
        for panel in range(at.panels * thread // threads, at.panels * (thread + 1) // threads):
            for token in range(batch, stop - TILE + 1, TILE):
                _tile(at, panel, token, TILE)
            for token in range(stop - stop % TILE, stop):
                _tile(at, panel, token, 1)


@kernel(parallel=True)
def _matmul(operands: Any, threads: int) -> None:
    at = Operands(*operands)
    if at.rounded and at.tokens == 1:  # too little work to wake the threads for
        _round(at, 0)
    elif at.rounded:
        for token in prange(at.tokens):
            _round(Operands(*operands), np.int64(token))
    for thread in prange(threads):
        _share(Operands(*operands), np.int64(thread), threads)


def matmul(x: Tensor, weight: Panels, bias: Tensor | None, *, exact: bool) -> Tensor:
    x, tokens, panels = x.float().contiguous(), x.shape[0], weight.words.shape[0]
    rounded = x.new_empty(0 if exact else tokens * (weight.inputs // 4 + 2 * (weight.inputs // BLOCK)))
    out = x.new_empty(tokens, panels * PANEL)
    addresses = (t.data_ptr() for t in (x, rounded, out, weight.words, weight.scales, weight.zeros))
    _matmul((*addresses, tokens, panels, weight.inputs, weight.group, weight.bits), torch.get_num_threads())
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
