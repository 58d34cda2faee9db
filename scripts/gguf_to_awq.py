"""Convert a Llama or Qwen GGUF file to an AWQ `gemm` checkpoint folder.

Nothing here imports localtri, so the checkpoints are an independent test of its loader.
"""

import argparse
import json
import math
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch
from gguf import GGUFReader, ReaderTensor, dequantize
from safetensors import SafetensorError
from safetensors.torch import save_file
from torch import Tensor

from scripts.awq_activations import rescale, run_layer, sample_tokens
from scripts.awq_quantise import pack, quantise
from scripts.gguf_metadata import ConversionError, Metadata
from scripts.gguf_tokenizer import build_tokenizer, end_tokens, tokenizer_config

ARCHITECTURES = {"llama": "LlamaForCausalLM", "qwen2": "Qwen2ForCausalLM", "qwen3": "Qwen3ForCausalLM"}
GROUPS = (128, 64, 32)
OUTER_MODULES = {"token_embd": "model.embed_tokens", "output_norm": "model.norm", "output": "lm_head"}
LAYER_MODULES = {
    "attn_norm": "input_layernorm",
    "attn_q": "self_attn.q_proj",
    "attn_k": "self_attn.k_proj",
    "attn_v": "self_attn.v_proj",
    "attn_q_norm": "self_attn.q_norm",
    "attn_k_norm": "self_attn.k_norm",
    "attn_output": "self_attn.o_proj",
    "ffn_norm": "post_attention_layernorm",
    "ffn_gate": "mlp.gate_proj",
    "ffn_up": "mlp.up_proj",
    "ffn_down": "mlp.down_proj",
}


class Source:
    """A GGUF model, with its tensors named and laid out as transformers has them."""

    def __init__(self, path: Path) -> None:
        try:
            reader = GGUFReader(path)
        except (ValueError, IndexError, KeyError) as error:
            raise ConversionError(f"{path} is not a GGUF file, or is cut short.") from error
        self.metadata = Metadata({key: field.contents() for key, field in reader.fields.items()})
        self.family: str = self.metadata["general.architecture"]
        if self.family not in ARCHITECTURES:
            raise ConversionError(
                f"The architecture is {self.family}; use one of {', '.join(ARCHITECTURES)}."
            )
        if self.metadata.get("split.count", 1) > 1:
            raise ConversionError(f"{path} is one part of several; join them with llama-gguf-split --merge.")
        tensors = {tensor.name: tensor for tensor in reader.tensors}
        divisors = tensors.pop("rope_freqs.weight", None)
        self.rope_divisors = None if divisors is None else to_float(divisors)
        self.tensors = {checkpoint_name(name): tensor for name, tensor in tensors.items()}
        modules = [module for module in LAYER_MODULES.values() if not module.endswith("_norm")]
        needed = [
            f"model.layers.{i}.{module}" for i in range(self.setting("block_count")) for module in modules
        ]
        for module in ["model.embed_tokens", "model.norm", *needed]:
            if f"{module}.weight" not in self.tensors:
                raise ConversionError(f"{path} has no weights for {module}, so it is not a whole model.")
        self.head_dim: int = self.setting(
            "attention.key_length", self.setting("embedding_length") // self.setting("attention.head_count")
        )

    def setting(self, key: str, default: Any = None) -> Any:
        key = f"{self.family}.{key}"
        return self.metadata[key] if default is None else self.metadata.get(key, default)

    def read(self, name: str) -> Tensor:
        values = to_float(self.tensors[name])
        if self.family == "llama" and name.split(".")[-2] in ("q_proj", "k_proj"):
            # GGUF keeps the two rows of a RoPE pair adjacent; transformers, half a head apart.
            return values.unflatten(0, (-1, self.head_dim // 2, 2)).transpose(1, 2).flatten(0, 2)
        return values


def to_float(tensor: ReaderTensor) -> Tensor:
    try:
        return torch.tensor(dequantize(tensor.data, tensor.tensor_type), dtype=torch.float32)
    except NotImplementedError as error:
        raise ConversionError(f"{tensor.tensor_type.name} cannot be read; use Q8_0 or F16.") from error


def checkpoint_name(name: str) -> str:
    match name.split("."):
        case [module, kind] if module in OUTER_MODULES:
            return f"{OUTER_MODULES[module]}.{kind}"
        case ["blk", layer, module, kind] if module in LAYER_MODULES:
            return f"model.layers.{layer}.{LAYER_MODULES[module]}.{kind}"
    raise ConversionError(f"The tensor {name} has no place in a dense Llama or Qwen model.")


def choose_group(source: Source, wanted: int | None) -> int:
    matrices = [tensor for name, tensor in source.tensors.items() if name.endswith("_proj.weight")]
    sizes = sorted({int(matrix.shape[0]) for matrix in matrices})  # GGUF lists the input size first
    fitting = [group for group in GROUPS if all(size % group == 0 for size in sizes)]
    if not fitting:
        raise ConversionError(f"No group of {GROUPS} divides the input sizes {sizes}.")
    if wanted is not None and wanted not in fitting:
        raise ConversionError(f"A group of {wanted} does not suit this model; use one of {fitting}.")
    return wanted or fitting[0]


def llama3_scaling(divisors: Tensor, base: float) -> dict[str, Any]:
    """Recover Llama 3's settings from the divisor of each band's frequency, which is all GGUF keeps."""
    factor, low, high, original = float(divisors.max()), 1.0, 4.0, 8192
    turns = original * base ** -(torch.arange(len(divisors)) / len(divisors)) / math.tau
    unscaled = ((turns - low) / (high - low)).clamp(0, 1)
    if not torch.allclose(1 / divisors, unscaled + (1 - unscaled) / factor, rtol=1e-3):
        raise ConversionError(
            "The RoPE frequencies are scaled, but not as in Llama 3: no config can say how."
        )
    return {
        "rope_type": "llama3",
        "factor": factor,
        "low_freq_factor": low,
        "high_freq_factor": high,
        "original_max_position_embeddings": original,
    }


def rope_scaling(source: Source, base: float) -> dict[str, Any] | None:
    if source.setting("rope.dimension_count", source.head_dim) != source.head_dim:
        raise ConversionError("RoPE covers only part of each head, which a Llama or Qwen config cannot say.")
    prefix = f"{source.family}.rope.scaling."
    stated = {key.removeprefix(prefix): v for key, v in source.metadata.items() if key.startswith(prefix)}
    stated.pop("finetuned", None)
    factor = stated.pop("factor", source.setting("rope.scale_linear", 1.0))
    kind = stated.pop("type", "none" if factor == 1 else "linear")
    original = stated.pop("original_context_length", source.setting("context_length"))
    if kind == "none":
        return None if source.rope_divisors is None else llama3_scaling(source.rope_divisors, base)
    if kind not in ("linear", "yarn") or stated or source.rope_divisors is not None:
        raise ConversionError(f"This RoPE scaling ({', '.join([kind, *stated])}) cannot be carried over.")
    scaling = {"rope_type": kind, "factor": factor}
    return scaling | {"original_max_position_embeddings": original} if kind == "yarn" else scaling


def model_config(source: Source, group: int) -> dict[str, Any]:
    """The config in transformers 4's spelling, which AutoAWQ writes and transformers 5 also reads."""
    heads = source.setting("attention.head_count")
    base = source.setting("rope.freq_base", 10000.0)
    return {
        "architectures": [ARCHITECTURES[source.family]],
        "model_type": source.family,
        "vocab_size": len(source.metadata["tokenizer.ggml.tokens"]),
        "hidden_size": source.setting("embedding_length"),
        "intermediate_size": source.setting("feed_forward_length"),
        "num_hidden_layers": source.setting("block_count"),
        "num_attention_heads": heads,
        "num_key_value_heads": source.setting("attention.head_count_kv", heads),
        "head_dim": source.head_dim,
        "hidden_act": "silu",
        "attention_bias": "model.layers.0.self_attn.q_proj.bias" in source.tensors,
        "mlp_bias": "model.layers.0.mlp.up_proj.bias" in source.tensors,
        "rms_norm_eps": float(f"{source.setting('attention.layer_norm_rms_epsilon'):.6g}"),
        "max_position_embeddings": source.setting("context_length"),
        "rope_theta": base,
        "rope_scaling": rope_scaling(source, base),
        "tie_word_embeddings": "lm_head.weight" not in source.tensors,
        "bos_token_id": source.metadata.get("tokenizer.ggml.bos_token_id"),
        "eos_token_id": source.metadata["tokenizer.ggml.eos_token_id"],
        "torch_dtype": "float16",
        "quantization_config": {
            "quant_method": "awq",
            "version": "gemm",
            "bits": 4,
            "group_size": group,
            "zero_point": True,
            "modules_to_not_convert": None,
        },
    }


def generation_config(metadata: Metadata) -> dict[str, Any]:
    keys = {
        "bos_token_id": "tokenizer.ggml.bos_token_id",
        "pad_token_id": "tokenizer.ggml.padding_token_id",
        "temperature": "general.sampling.temp",
        "top_k": "general.sampling.top_k",
        "top_p": "general.sampling.top_p",
    }
    config = {name: round(metadata[key], 6) for name, key in keys.items() if key in metadata}
    if config.keys() & {"temperature", "top_k", "top_p"}:
        config["do_sample"] = True
    return config | {"eos_token_id": end_tokens(metadata)}


def checkpoint_tensors(source: Source, config: dict[str, Any], sample: Tensor) -> dict[str, Tensor]:
    """Quantise layer after layer, running the tokens `sample` through each to see its inputs."""
    group = config["quantization_config"]["group_size"]
    tensors = {name: source.read(name).half() for name in source.tensors if ".layers." not in name}
    hidden = tensors["model.embed_tokens.weight"][sample].float()
    for index in range(config["num_hidden_layers"]):
        prefix = f"model.layers.{index}."
        layer = {name.removeprefix(prefix): source.read(name) for name in source.tensors if prefix in name}
        hidden, inputs = run_layer(layer, config, hidden)
        for module, power in rescale(layer, inputs).items():
            codes, zeros, scales = quantise(layer.pop(f"{module}.weight"), group, power)
            tensors[f"{prefix}{module}.qweight"] = pack(codes.T)
            tensors[f"{prefix}{module}.qzeros"] = pack(zeros.T)
            tensors[f"{prefix}{module}.scales"] = scales.T.contiguous()
        tensors |= {prefix + name: tensor.half() for name, tensor in layer.items()}
    return tensors


def convert(gguf: Path | str, out: Path | str, group: int | None = None) -> None:
    """Write the checkpoint to the new folder `out`, which appears whole or not at all."""
    out = Path(out)
    if out.exists():
        raise ConversionError(f"{out} already exists; remove it or name another folder.")
    source = Source(Path(gguf))
    config = model_config(source, choose_group(source, group))
    tokenizer = build_tokenizer(source.metadata)
    documents = {
        "config.json": config,
        "generation_config.json": generation_config(source.metadata),
        "tokenizer_config.json": tokenizer_config(source.metadata, config["max_position_embeddings"]),
    }
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=f".{out.name}-", dir=out.parent) as scratch:
        folder = Path(scratch, out.name)
        folder.mkdir()
        for name, document in documents.items():
            (folder / name).write_text(json.dumps(document, indent=2) + "\n")
        (folder / "tokenizer.json").write_text(tokenizer.to_str(), "utf-8")
        tensors = checkpoint_tensors(source, config, sample_tokens(tokenizer))
        save_file(tensors, folder / "model.safetensors", {"format": "pt"})
        shutil.copymode(folder / "config.json", folder / "model.safetensors")  # safetensors ignores umask
        folder.rename(out)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="gguf-to-awq", description=__doc__.splitlines()[0])
    parser.add_argument("gguf", metavar="MODEL.gguf", type=Path)
    parser.add_argument("out", metavar="OUT_FOLDER", type=Path)
    parser.add_argument(
        "--group", type=int, choices=GROUPS, help="weights that share a scale (default: the most that fit)"
    )
    args = parser.parse_args(argv)
    try:
        convert(args.gguf, args.out, args.group)
    except (ConversionError, OSError, SafetensorError) as error:
        sys.exit(f"gguf-to-awq: {error}")


if __name__ == "__main__":
    main()
