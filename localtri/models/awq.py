"""AutoAWQ's `gemm` format.

For a matrix of K inputs and N outputs it stores `qweight` int32 [K, N/8], `qzeros` int32 [K/group, N/8]
and `scales` [K/group, N]. A word holds eight outputs.
"""

from typing import Any

import torch
from torch import Tensor

from localtri.errors import ModelError
from localtri_kernels import Int4Weight
from localtri_kernels.reference import unpack_nibbles

PARTS = ("qweight", "qzeros", "scales")
GROUPS = (32, 64, 128)
NIBBLE = [0, 4, 1, 5, 2, 6, 3, 7]  # where each of a word's eight outputs sits


def group_size(name: str, settings: object) -> int | None:
    """From a config's `quantization_config`; None if there is none. Any other scheme is refused."""
    if not settings:
        return None
    given = settings if isinstance(settings, dict) else {}
    method = str(given.get("quant_method")).lower()
    bits = given.get("bits", given.get("w_bit", 4))
    layout = str(given.get("version") or given.get("format") or "gemm").lower()
    group: Any = given.get("group_size", given.get("q_group_size", 128))
    unsupported = {
        f"the quantisation {method!r}": method != "awq",
        f"{bits}-bit weights": bits != 4,
        f"the AWQ layout {layout!r}": layout != "gemm",
        f"AWQ groups of {group}": group not in GROUPS,
        "AWQ without zero points": not given.get("zero_point", True),
    }
    for feature in (feature for feature, used in unsupported.items() if used):
        raise ModelError(
            f"{name} uses {feature}, which is not supported. "
            "Choose a 4-bit AWQ gemm checkpoint with groups of 32, 64 or 128, or a plain float one."
        )
    return int(group)


def shapes(outputs: int, inputs: int, group: int) -> dict[str, tuple[int, ...]]:
    """The tensors of one matrix."""
    sizes = (inputs, outputs // 8), (inputs // group, outputs // 8), (inputs // group, outputs)
    return dict(zip(PARTS, sizes, strict=True))


def convert(qweight: Tensor, qzeros: Tensor, scales: Tensor) -> Int4Weight:
    """The same codes, eight inputs to a word, without ever widening them.

    Eight words in a column are a matrix of 8 × 8 nibbles. Swapping its off-diagonal blocks of 4, 2 and 1
    transposes it.
    """
    blocks = qweight.unflatten(0, (-1, 8)).clone()
    for size, mask in ((4, 0x0000FFFF), (2, 0x00FF00FF), (1, 0x0F0F0F0F)):
        upper, lower = blocks.unflatten(1, (-1, 2, size)).unbind(2)
        difference = (upper >> 4 * size).bitwise_xor_(lower).bitwise_and_(mask)
        lower ^= difference
        upper ^= difference << 4 * size
    words = blocks[:, NIBBLE].permute(2, 1, 0).flatten(0, 1).contiguous()
    zeros = unpack_nibbles(qzeros).unflatten(1, (-1, 8))[..., NIBBLE].flatten(1).to(torch.uint8)
    return Int4Weight(words, scales.T.contiguous(), zeros.T.contiguous())
