"""Activation-aware scaling (Lin et al., 2023), one decoder layer at a time.

A weight's rounding error matters in proportion to the input that it meets. Enlarging the columns that meet
large inputs, and shrinking whatever produces those inputs to match, leaves the layer's function as it was
and makes those errors smaller.
"""

from pathlib import Path
from typing import Any

import torch
from tokenizers import Tokenizer
from torch import Tensor
from torch.nn.functional import linear, rms_norm, scaled_dot_product_attention, silu

TEXTS = sorted((Path(__file__).parents[1] / "profiles" / "calibration").glob("*.txt"))
TOKENS_PER_TEXT = 160
STRENGTH = 0.4  # a column grows by this power of its input's mean size
CONSUMERS = {
    "input_layernorm": ("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
    "post_attention_layernorm": ("mlp.gate_proj", "mlp.up_proj"),
    "mlp.up_proj": ("mlp.down_proj",),
}


def sample_tokens(tokenizer: Tokenizer) -> Tensor:  # [texts, tokens]
    rows = [tokenizer.encode(path.read_text("utf-8")).ids[:TOKENS_PER_TEXT] for path in TEXTS]
    return torch.tensor(rows)


def run_layer(
    layer: dict[str, Tensor], config: dict[str, Any], x: Tensor
) -> tuple[Tensor, dict[str, Tensor]]:
    """The layer's output for `x` [texts, tokens, hidden], and the input of each of its projections.

    RoPE scaling is left out: it hardly changes the size of an input this early in a text.
    """
    inputs = {}
    bands = config["head_dim"] // 2
    angles = torch.arange(x.shape[1]).outer(config["rope_theta"] ** -(torch.arange(bands) / bands))

    def norm(module: str, x: Tensor) -> Tensor:
        gain = layer.get(f"{module}.weight")
        return x if gain is None else rms_norm(x, gain.shape, gain, config["rms_norm_eps"])

    def project(module: str, x: Tensor) -> Tensor:
        inputs[module] = x.flatten(0, 1)
        return linear(x, layer[f"{module}.weight"], layer.get(f"{module}.bias"))

    def heads(name: str, x: Tensor) -> Tensor:
        x = project(f"self_attn.{name}_proj", x).unflatten(-1, (-1, 2 * bands)).transpose(1, 2)
        return norm(f"self_attn.{name}_norm", x)

    def rotate(x: Tensor) -> Tensor:
        turned = torch.complex(*x.chunk(2, -1)) * torch.exp(1j * angles)
        return torch.cat([turned.real, turned.imag], -1)

    y = norm("input_layernorm", x)
    q, k, v = (heads(name, y) for name in "qkv")
    y = scaled_dot_product_attention(rotate(q), rotate(k), v, is_causal=True, enable_gqa=True)
    x = x + project("self_attn.o_proj", y.transpose(1, 2).flatten(2))
    y = norm("post_attention_layernorm", x)
    return x + project("mlp.down_proj", silu(project("mlp.gate_proj", y)) * project("mlp.up_proj", y)), inputs


def rescale(layer: dict[str, Tensor], inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """Rescale `layer` in place, and return the mean square of each projection's inputs afterwards."""
    power = {module: x.square().mean(0) for module, x in inputs.items()}
    for producer, consumers in CONSUMERS.items():
        size = inputs[consumers[0]].abs().mean(0) + 1e-8
        growth = ((size / size.median()) ** STRENGTH).clamp(1 / 16, 16)
        layer[f"{producer}.weight"].t().div_(growth)
        if f"{producer}.bias" in layer:
            layer[f"{producer}.bias"] /= growth
        for module in consumers:
            layer[f"{module}.weight"] *= growth
            power[module] /= growth.square()
    return power
