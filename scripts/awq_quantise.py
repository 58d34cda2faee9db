"""Round weights to four bits, and pack them as AWQ's `gemm` format does."""

import torch
from torch import Tensor

TOP = 15  # the largest code
NIBBLE_OF_COLUMN = (0, 4, 1, 5, 2, 6, 3, 7)
SPANS = torch.linspace(1.02, 0.7, 9).tolist()  # fractions of a group's range for the grid to cover
SMALLEST_SCALE = 2.0**-24  # the least that float16 holds
CHUNK = 2**19  # weights searched at a time, few enough to stay in the CPU's cache


def quantise(weight: Tensor, group: int, power: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Codes [out, in], and zeros and scales [out, in / group], with weight ≈ (codes − zeros) · scales.

    `power` [in] is the mean square of each input, by which its column's error counts.
    """
    power = power + power.median() / 10 + 1e-12  # inputs that were silent in the sample still count
    chunks = weight.unflatten(1, (-1, group)).split(max(1, CHUNK // weight.shape[1]))
    found = [search(chunk, power.view(-1, group)) for chunk in chunks]
    codes, zeros, scales = (torch.cat(parts).flatten(1) for parts in zip(*found, strict=True))
    return codes, zeros, scales


def search(weight: Tensor, power: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The grid of least squared error for each group of `weight` [rows, groups, group].

    A grid narrower than the group's range clips its outliers, but rounds all the rest more finely.
    """
    low = weight.amin(-1, keepdim=True).clamp(max=0)
    high = weight.amax(-1, keepdim=True).clamp(min=0)
    weighted = weight * power
    trials = []
    for span in SPANS:
        scale = ((high - low) * span / TOP).clamp(min=SMALLEST_SCALE)
        zero = (TOP / 2 - (high + low) / 2 / scale).round().clamp(0, TOP)
        steps = (weight / scale).round_().clamp_(-zero, TOP - zero)
        # Least squares gives these steps the scale ⟨w, s⟩ / ⟨s, s⟩, and the error ⟨w, w⟩ − ⟨w, s⟩² / ⟨s, s⟩.
        overlap = (steps * weighted).sum(-1, keepdim=True)
        scale = overlap / steps.square_().mul_(power).sum(-1, keepdim=True).clamp(min=1e-30)
        trials.append((overlap * scale, zero, scale))
    gains, zeros, scales = (torch.cat(parts, -1) for parts in zip(*trials, strict=True))
    best = gains.argmax(-1, keepdim=True)
    zero, scale = zeros.gather(-1, best), scales.gather(-1, best).clamp(min=SMALLEST_SCALE).half()
    codes = (weight / scale).round_().add_(zero).clamp_(0, TOP)
    return codes.byte(), zero.byte(), scale


def pack(codes: Tensor) -> Tensor:
    """Four-bit `codes` [rows, columns] as int32 [rows, columns / 8]."""
    shifts = 4 * torch.tensor(NIBBLE_OF_COLUMN, dtype=torch.int32)
    return (codes.contiguous().int().unflatten(1, (-1, 8)) << shifts).sum(-1, dtype=torch.int32)
