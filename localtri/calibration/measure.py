"""Calibration: run text through the model, and average its queries and keys."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from localtri.cache.passes import AppendPass
from localtri.calibration.profile import BandStatistics
from localtri.errors import ModelError
from localtri.events import Progress, Report
from localtri.models.decoder import Decoder
from localtri.storage import shipped_dir
from localtri_kernels import KV

PASSAGE = 512  # tokens that are read as one sequence; statistics before RoPE hardly depend on position
Encode = Callable[[str], list[int]]


def shipped_texts() -> list[str]:
    """Prose, code, maths, chat and tool output."""
    return [path.read_text("utf-8") for path in sorted((shipped_dir() / "calibration").glob("*.txt"))]


def passages(encode: Encode, decoder: Decoder) -> list[list[list[int]]]:
    """Each shipped text, as passages of tokens."""
    spec = decoder.spec
    size = min(PASSAGE, spec.context)
    texts = [[token for token in encode(text) if token < spec.vocabulary] for text in shipped_texts()]
    return [[tokens[start : start + size] for start in range(0, len(tokens), size)] for tokens in texts]


class _Sums:
    def __init__(self, layers: int, heads: int, head_dim: int, device: torch.device) -> None:
        self.centres = torch.zeros(layers, heads, head_dim, dtype=torch.float64, device=device)
        self.magnitudes = torch.zeros(layers, heads, head_dim // 2, dtype=torch.float64, device=device)

    def add(self, layer: int, x: Tensor) -> None:  # [tokens, heads, head_dim]
        self.centres[layer] += x.sum(0)
        self.magnitudes[layer] += torch.hypot(*x.chunk(2, dim=-1)).sum(0)

    def mean(self, tokens: int) -> BandStatistics:
        return BandStatistics(*((total / tokens).float().cpu() for total in (self.centres, self.magnitudes)))


def measure(
    decoder: Decoder, sequences: Sequence[Sequence[int]], report: Report
) -> tuple[BandStatistics, BandStatistics]:
    """The statistics of queries and of keys. It needs one layer's keys at a time, and no cache."""
    spec, device = decoder.spec, decoder.device
    queries, keys = (
        _Sums(spec.layers, heads, spec.head_dim, device) for heads in (spec.heads, spec.kv_heads)
    )
    shape = (1, spec.kv_heads, max(map(len, sequences)), spec.head_dim)
    scratch = KV.allocate(shape, decoder.activations, partial(torch.empty, device=device))

    def observe(layer: int, q: Tensor, k: Tensor) -> None:
        queries.add(layer, q)
        keys.add(layer, k)

    done, total = 0, sum(map(len, sequences))
    report(Progress("calibrate", done, total))
    for tokens in sequences:
        attention = AppendPass([scratch] * spec.layers, 0, 0, len(tokens), decoder.kernels)
        decoder.forward(decoder.embed(tokens), torch.arange(len(tokens), device=device), attention, observe)
        done += len(tokens)
        report(Progress("calibrate", done, total))
    try:
        return queries.mean(total), keys.mean(total)
    except ValueError:
        raise ModelError(
            f"{spec.name} computes numbers that are not finite. Try --dtype bfloat16, or download it again."
        ) from None
