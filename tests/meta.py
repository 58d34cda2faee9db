"""The real engine at Qwen3-32B-AWQ's shapes, on a device that has sizes and addresses but no data."""

import contextlib
from types import SimpleNamespace

import torch
from torch._subclasses import FakeTensorMode
from torch.distributed._tools.mem_tracker import MemTracker

from localtri.cache.policies import TriAttention
from localtri.engine.backend import Backend
from localtri.engine.loading import Blueprint
from localtri.engine.runtime import Runtime
from localtri.events import ignore
from localtri.models import catalog, inventory
from localtri.models.loader import Loader
from localtri.models.shards import DTYPES, TensorInfo
from localtri.models.spec import ModelSpec
from localtri.options import Options
from localtri_kernels import gpu

META, GIB = torch.device("meta"), 2**30


def checkpoint(name="Qwen3-32B-AWQ"):
    """As on the Hub: the config says float16, and the tensors are bfloat16."""
    config = next(entry.config for entry in catalog.entries() if entry.name == name)
    headers = {
        tensor: TensorInfo("I32" if tensor.endswith(("qweight", "qzeros")) else "BF16", shape)
        for tensor, shape in inventory.expected(ModelSpec.read(name, config), None).items()
    }
    return SimpleNamespace(name=name, config=config, headers=lambda: headers)


def blueprint(name="Qwen3-32B-AWQ", vram="22.5GiB", **options):
    return Blueprint.draw(checkpoint(name), Backend(META, "triton", Options(vram=vram, **options)))


@contextlib.contextmanager
def runtime(drawn):
    """Yields the runtime, and a function that gives the device's peak so far.

    Fake tensors refuse to mix devices, and to be read by the host.
    """
    spec, plan, headers = drawn.spec, drawn.plan, checkpoint(drawn.spec.name).headers()

    def read(name):
        return torch.empty(headers[name].shape, dtype=getattr(torch, DTYPES[headers[name].dtype][0]))

    tracker = MemTracker()
    with FakeTensorMode(allow_non_fake_inputs=True), tracker:
        shards = SimpleNamespace(headers=headers, read=read)
        decoder = Loader(spec, shards, gpu.kernels(), META, plan.model.dtype, ignore).load(
            plan.host_embedding
        )
        centres = torch.empty(spec.layers, spec.heads, spec.head_dim, device=META)
        policy = TriAttention(centres, centres.chunk(2, dim=-1)[0], spec.frequencies, decoder.kernels)
        running = Runtime(decoder, plan, drawn.backend.options, policy, ignore)
        yield running, lambda: tracker.get_tracker_snapshot("peak")[META]["Total"]
