"""The device's memory for keys and values, allocated once. It knows nothing of conversations or policies."""

from functools import partial

import torch

from localtri.cache.planner import Plan
from localtri_kernels import KV


class ResidentCache:
    def __init__(self, plan: Plan, device: torch.device, slots: int = 1) -> None:
        model = plan.model
        new = partial(torch.empty, device=device)
        self.plan = plan
        self.device = device
        self.kv = KV.allocate(
            (model.layers, slots, model.kv_heads, plan.capacity, model.head_dim), plan.kv_dtype, new
        )
        self.layers = [self.kv[layer] for layer in range(model.layers)]
        # Which token each of the first `budget` rows holds, once a prune has mixed them.
        self.positions = new(
            (model.layers, slots, model.kv_heads, plan.budget * plan.prunes), dtype=torch.int32
        )
        self.workspace = KV.allocate(
            (1, model.kv_heads, plan.workspace_rows, model.head_dim), plan.kv_dtype, new
        )

    @property
    def nbytes(self) -> int:
        return self.kv.nbytes + self.positions.nbytes
