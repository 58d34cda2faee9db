"""How a `KV` is handed to a kernel."""

from torch import Tensor

from localtri_kernels.tensors import KV

# A view of scales may start at any row and have any length. Triton would compile a kernel again for
# each alignment of these arguments, unless told not to.
UNALIGNED = [
    "key_scales",
    "value_scales",
    "key_scale_slot",
    "key_scale_head",
    "value_scale_slot",
    "value_scale_head",
]


def kv_arguments(kv: KV) -> tuple[Tensor | tuple[int, ...] | int | None, ...]:
    """The four tensors, the (slot, head, row) strides of keys and of values, and those of the scales.

    Rows with no slot dimension are passed as slot 0.
    """

    def strides(tensor: Tensor | None, count: int) -> tuple[int, ...]:
        return (0,) * count if tensor is None else (0, *tensor.stride()[:-1])[-count:]

    return (
        kv.keys, kv.values, kv.key_scales, kv.value_scales,
        strides(kv.keys, 3), strides(kv.values, 3), *strides(kv.key_scales, 2), *strides(kv.value_scales, 2),
    )  # fmt: skip
