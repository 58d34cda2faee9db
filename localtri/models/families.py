"""The model families that the decoder runs, by `model_type`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Family:
    title: str
    head_norms: bool = False  # RMS norms on each query and key head, before RoPE
    qkv_bias: bool = False
    yarn: int = 1  # how many times YaRN may stretch the trained context, by the makers' word


FAMILIES = {
    "qwen3": Family("Qwen3", head_norms=True, yarn=4),
    "qwen2": Family("Qwen2", qkv_bias=True, yarn=4),
    "llama": Family("Llama"),
    "mistral": Family("Mistral"),
}
