import json

import pytest
from tokenizers import (
    AddedToken,
    Tokenizer,
    decoders,
    models,
    normalizers,
    pre_tokenizers,
    processors,
    trainers,
)
from transformers import TokenizersBackend

CORPUS = [
    "The user asks, and the assistant answers in plain words.",
    "A system message comes first, then a tool gives its result.\n\nThink about the end of it.",
    "def twice(x):\n    return x + x  # café, naïve, 你好",
    "a <s> b <s> c <s> d",  # lets the vocabulary spell a control token by itself
]


def byte_level():
    tokenizer = Tokenizer(models.BPE())
    tokenizer.normalizer = normalizers.NFC()
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(vocab_size=400, initial_alphabet=alphabet, show_progress=False)
    tokenizer.train_from_iterator(CORPUS, trainer)
    return tokenizer


def sentencepiece(legacy):
    trained = Tokenizer(models.BPE())
    trained.pre_tokenizer = pre_tokenizers.Metaspace()
    trained.train_from_iterator(CORPUS, trainers.BpeTrainer(vocab_size=160, show_progress=False))
    merges = [("<", "s"), ("<s", ">"), *map(tuple, json.loads(trained.to_str())["model"]["merges"])]
    pieces = {*trained.get_vocab(), "<s", "<s>", *(f"<0x{byte:02X}>" for byte in range(256))}
    vocabulary = {piece: token_id for token_id, piece in enumerate(sorted(pieces))}
    tokenizer = Tokenizer(models.BPE(vocabulary, list(dict.fromkeys(merges)), byte_fallback=True))
    if legacy:  # a space goes before every stretch of text, not only the first
        tokenizer.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    else:
        tokenizer.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first", split=False)
    tokenizer.decoder = decoders.Sequence(
        [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", left=1)]
    )
    tokenizer.post_processor = processors.TemplateProcessing(
        single="<s> $A", special_tokens=[("<s>", vocabulary["<s>"])]
    )
    return tokenizer


@pytest.fixture(scope="session", params=["byte-level", "sentencepiece", "legacy-sentencepiece"])
def make_tokenizer(request):
    """Builds a small tokenizer of each kind, with Qwen's added tokens unless it is given others."""
    kind = request.param
    trained = (byte_level() if kind == "byte-level" else sentencepiece("legacy" in kind)).to_str()

    def make(
        chat_template=None,
        special=("<|im_start|>", "<|im_end|>"),
        ordinary=("<think>", "</think>", "<tool_call>", "</tool_call>"),
    ):
        backend = Tokenizer.from_str(trained)
        backend.add_special_tokens(["<s>", *special])
        backend.add_tokens([AddedToken(token, normalized=False) for token in ordinary])
        return TokenizersBackend(
            tokenizer_object=backend, bos_token="<s>", eos_token="<|im_end|>", chat_template=chat_template
        )

    return make


@pytest.fixture(scope="session")
def tokenizer(make_tokenizer):
    return make_tokenizer()
