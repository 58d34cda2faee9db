"""The tensors that a checkpoint must hold, and what they will weigh once loaded."""

import math
from collections.abc import Iterator, Mapping

import torch

from localtri.cache.planner import Footprint
from localtri.errors import ModelError
from localtri.models import awq
from localtri.models.shards import TensorInfo
from localtri.models.spec import ModelSpec

Headers = Mapping[str, TensorInfo]
EMBEDDING, FINAL_NORM, HEAD = "model.embed_tokens", "model.norm", "lm_head"
FLOATS = {"F16": torch.float16, "BF16": torch.bfloat16, "F32": torch.float32}


def projections(spec: ModelSpec, layer: int) -> dict[str, dict[str, tuple[int, int]]]:
    """Each of a layer's products: the modules that are fused into it, with their outputs and inputs."""
    attention, mlp = f"model.layers.{layer}.self_attn", f"model.layers.{layer}.mlp"
    queries, keys = spec.heads * spec.head_dim, spec.kv_heads * spec.head_dim
    return {
        "qkv": {
            f"{attention}.q_proj": (queries, spec.hidden),
            f"{attention}.k_proj": (keys, spec.hidden),
            f"{attention}.v_proj": (keys, spec.hidden),
        },
        "out": {f"{attention}.o_proj": (spec.hidden, queries)},
        "gate_up": {
            f"{mlp}.gate_proj": (spec.intermediate, spec.hidden),
            f"{mlp}.up_proj": (spec.intermediate, spec.hidden),
        },
        "down": {f"{mlp}.down_proj": (spec.hidden, spec.intermediate)},
    }


def norms(spec: ModelSpec, layer: int) -> dict[str, int]:
    """A layer's norms and their sizes: before attention, before the MLP, then any on the heads."""
    sizes = {"input_layernorm": spec.hidden, "post_attention_layernorm": spec.hidden}
    if spec.family.head_norms:
        sizes |= {"self_attn.q_norm": spec.head_dim, "self_attn.k_norm": spec.head_dim}
    return {f"model.layers.{layer}.{name}": size for name, size in sizes.items()}


def _matrices(spec: ModelSpec) -> Iterator[tuple[str, tuple[int, int]]]:
    for layer in range(spec.layers):
        for modules in projections(spec, layer).values():
            yield from modules.items()
    if not spec.tied:
        yield HEAD, (spec.vocabulary, spec.hidden)


def expected(spec: ModelSpec, headers: Headers | None) -> dict[str, tuple[int, ...]]:
    """Every tensor to load, with its shape.

    The headers tell which modules have a bias or were left unquantised. Without them, the usual is assumed.
    """
    shapes: dict[str, tuple[int, ...]] = {
        f"{EMBEDDING}.weight": (spec.vocabulary, spec.hidden),
        f"{FINAL_NORM}.weight": (spec.hidden,),
    }
    for layer in range(spec.layers):
        shapes |= {f"{name}.weight": (size,) for name, size in norms(spec, layer).items()}
    for name, (outputs, inputs) in _matrices(spec):
        if spec.group and (name != HEAD if headers is None else f"{name}.qweight" in headers):
            shapes |= {
                f"{name}.{part}": shape for part, shape in awq.shapes(outputs, inputs, spec.group).items()
            }
        else:
            shapes[f"{name}.weight"] = (outputs, inputs)
        usual_bias = spec.family.qkv_bias and name.endswith(("q_proj", "k_proj", "v_proj"))
        if usual_bias or f"{name}.bias" in (headers or {}):
            shapes[f"{name}.bias"] = (outputs,)
    return shapes


def check(spec: ModelSpec, headers: Headers) -> None:
    way_out = "Its config.json and weights do not belong together: download it again."
    for name, shape in expected(spec, headers).items():
        if name not in headers:
            raise ModelError(f"{spec.name} has no tensor {name}. {way_out}")
        found = headers[name]
        if found.dtype not in (("I32",) if name.endswith(("qweight", "qzeros")) else FLOATS):
            raise ModelError(
                f"{spec.name} stores {name} as {found.dtype}, which is not supported. "
                "Choose a 4-bit AWQ checkpoint or a plain float one."
            )
        if tuple(found.shape) != shape:
            raise ModelError(f"{name} of {spec.name} is {list(found.shape)}, not {list(shape)}. {way_out}")


def scale_dtype(headers: Headers | None) -> torch.dtype:
    """Scales stay as they are stored, which is not always as the config says."""
    kinds = (FLOATS.get(info.dtype) for name, info in (headers or {}).items() if name.endswith(".scales"))
    return next(kinds, None) or torch.float16


def footprint(spec: ModelSpec, headers: Headers | None, dtype: torch.dtype) -> Footprint:
    sizes = {"qweight": 4, "qzeros": 8, "scales": scale_dtype(headers).itemsize}  # a zero gets a byte

    def loaded_bytes(name: str, shape: tuple[int, ...]) -> int:
        return math.prod(shape) * sizes.get(name.rpartition(".")[2], dtype.itemsize)

    return Footprint(
        name=spec.name,
        weight_bytes=sum(loaded_bytes(*tensor) for tensor in expected(spec, headers).items()),
        movable_bytes=0 if spec.tied else spec.vocabulary * spec.hidden * dtype.itemsize,
        layers=spec.layers,
        hidden=spec.hidden,
        intermediate=spec.intermediate,
        heads=spec.heads,
        kv_heads=spec.kv_heads,
        head_dim=spec.head_dim,
        vocabulary=spec.vocabulary,
        context=spec.context,
        dtype=dtype,
    )
