"""Rebuild a model's Hugging Face tokenizer from its GGUF metadata."""

from typing import Any

from gguf import TokenType
from tokenizers import AddedToken, Regex, Tokenizer, decoders, normalizers, pre_tokenizers, processors
from tokenizers.models import BPE

from scripts.gguf_metadata import ConversionError, Metadata

# GGUF only names the rule that cuts text into words. Llama 3 and Qwen differ in how they group digits.
WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|%s"
    r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)
ROLES = {"bos": "bos", "eos": "eos", "unk": "unknown", "pad": "padding"}  # transformers' name: GGUF's
END_MARKERS = ("<|im_end|>", "<|endoftext|>", "<|eot_id|>", "<|eom_id|>", "<|end_of_text|>")


def byte_level(metadata: Metadata, vocabulary: dict[str, int]) -> Tokenizer:
    merges = [tuple(merge.split(" ")) for merge in metadata["tokenizer.ggml.merges"]]
    tokenizer = Tokenizer(BPE(vocabulary, merges))
    rule = metadata.get("tokenizer.ggml.pre", "gpt-2")
    cuts: list[pre_tokenizers.PreTokenizer]
    match rule:
        case "gpt-2":
            cuts = []
        case "smollm":
            cuts = [pre_tokenizers.Digits(individual_digits=True)]
        case "qwen2" | "deepseek-r1-qwen":
            cuts = [pre_tokenizers.Split(Regex(WORDS % r"\p{N}"), "isolated")]
            tokenizer.normalizer = normalizers.NFC()
        case "llama-bpe" | "llama3" | "llama-v3":
            cuts = [pre_tokenizers.Split(Regex(WORDS % r"\p{N}{1,3}"), "isolated")]
            tokenizer.model.ignore_merges = True
        case _:
            raise ConversionError(f"The tokenizer's rule {rule!r} is unknown; add it to gguf_tokenizer.py.")
    to_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=rule in ("gpt-2", "smollm"))
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence([*cuts, to_bytes])
    tokenizer.decoder = decoders.ByteLevel()
    return tokenizer


def sentencepiece(metadata: Metadata, vocabulary: dict[str, int]) -> Tokenizer:
    """SentencePiece lists no merges: it joins whichever two pieces make the best-scored one."""
    scores = metadata["tokenizer.ggml.scores"]
    merges = [
        (piece[:cut], piece[cut:])
        for piece in sorted(vocabulary, key=lambda piece: -scores[vocabulary[piece]])
        for cut in range(1, len(piece))
        if piece[:cut] in vocabulary and piece[cut:] in vocabulary
    ]
    tokenizer = Tokenizer(BPE(vocabulary, merges, byte_fallback=True))
    prefixed = metadata.get("tokenizer.ggml.add_space_prefix", True)
    scheme = "first" if prefixed else "never"
    tokenizer.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme=scheme, split=False)
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
    tokenizer.decoder = decoders.Sequence([*steps, decoders.Strip(" ", left=int(prefixed))])
    return tokenizer


def build_tokenizer(metadata: Metadata) -> Tokenizer:
    kind = metadata["tokenizer.ggml.model"]
    build = {"gpt2": byte_level, "llama": sentencepiece}.get(kind)
    if build is None:
        raise ConversionError(f"The tokenizer is of the kind {kind!r}; only 'gpt2' and 'llama' convert.")
    tokens, types = metadata["tokenizer.ggml.tokens"], metadata["tokenizer.ggml.token_type"]
    # Unused tokens at the end only pad the embedding table, and the original tokenizer has none of them.
    used = max(index for index, type_ in enumerate(types) if type_ != TokenType.UNUSED) + 1
    tokenizer = build(metadata, {token: index for index, token in enumerate(tokens[:used])})
    tokenizer.add_tokens(
        [
            AddedToken(token, special=type_ != TokenType.USER_DEFINED, normalized=False)
            for token, type_ in zip(tokens, types, strict=True)
            if type_ in (TokenType.CONTROL, TokenType.UNKNOWN, TokenType.USER_DEFINED)
        ]
    )
    is_llama = kind == "llama" or metadata.get("tokenizer.ggml.pre", "").startswith("llama")
    if metadata.get("tokenizer.ggml.add_bos_token", is_llama):
        bos = metadata["tokenizer.ggml.bos_token_id"]
        tokenizer.post_processor = processors.TemplateProcessing(
            single=[tokens[bos], "$A"], special_tokens=[(tokens[bos], bos)]
        )
    return tokenizer


def tokenizer_config(metadata: Metadata, context: int) -> dict[str, Any]:
    config = {
        "tokenizer_class": "PreTrainedTokenizerFast",  # takes tokenizer.json as it is
        "model_max_length": context,
        "model_input_names": ["input_ids", "attention_mask"],
        "clean_up_tokenization_spaces": False,
        "chat_template": metadata.get("tokenizer.chat_template"),
    }
    for role, name in ROLES.items():
        if (index := metadata.get(f"tokenizer.ggml.{name}_token_id")) is not None:
            config[f"{role}_token"] = metadata["tokenizer.ggml.tokens"][index]
    return config


def end_tokens(metadata: Metadata) -> list[int]:
    """GGUF often states one end token, where a chat model stops at the end of a turn or of the text."""
    tokens = metadata["tokenizer.ggml.tokens"]
    stated = [metadata.get(f"tokenizer.ggml.{role}_token_id") for role in ("eos", "eot", "eom")]
    known = [tokens.index(marker) for marker in END_MARKERS if marker in tokens]
    return [index for index in dict.fromkeys(stated + known) if index is not None]
