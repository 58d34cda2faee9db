"""The tuned CPU path. Activations stay in float32, whatever type the weights and the cache are stored in."""

from functools import partial

import numba
import torch
from torch import Tensor

from localtri_kernels.cpu import attention, fused, matmul
from localtri_kernels.cpu.simd import SUPPORTED
from localtri_kernels.interface import Kernels
from localtri_kernels.tensors import Int4Weight

__all__ = ["SUPPORTED", "kernels"]


def kernels(exact: bool) -> Kernels:
    """Unless `exact`, products round their activations, and the output head its weights, to 8 bits.

    They run on as many threads as PyTorch does.
    """
    threads = torch.get_num_threads()
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    torch.set_num_threads(threads)  # the two share OpenMP, and numba resets its thread count as it starts

    def prepare(weight: Int4Weight | Tensor, head: bool) -> matmul.Panels | Tensor:
        if isinstance(weight, Int4Weight):
            return matmul.from_int4(weight)
        return (
            matmul.from_dense(weight)
            if head and not exact and weight.shape[1] % matmul.BLOCK == 0
            else weight
        )

    return Kernels(
        name="cpu",
        activations=torch.float32,
        prepare=prepare,
        matmul=partial(matmul.matmul, exact=exact),
        dense=matmul.dense,
        add_norm=fused.add_norm,
        swiglu=fused.swiglu,
        rope_write=fused.rope_write,
        attend=attention.attend,
        attend_decode=attention.attend_decode,
    )
