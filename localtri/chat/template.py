"""Messages to token ids, through the model's own chat template.

A template gives one string, in which a message's `<|im_end|>` looks like the template's. So a mark is put
inside each control token that a message spells, and the tokenizer takes the marks out again after it has
looked for control tokens. The text is then tokenised in one piece, as if those tokens did not exist.

The `sanitize_control_tokens` option of transformers is not enough: it passes over the keys of tool arguments,
and cannot leave the model its own <think> and <tool_call>.
"""

import re
import secrets
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from tokenizers import AddedToken, Regex, Tokenizer, normalizers, pre_tokenizers
from transformers import AutoTokenizer, TokenizersBackend

from localtri.chat.messages import Message, checked_text
from localtri.chat.reasoning import THINK_CLOSE, THINK_OPEN
from localtri.errors import InputError, ModelError

# Digits pass unchanged through a template's filters, and no message can hold a number that it cannot guess.
_MARK = str(secrets.randbits(128))
_TAG = re.compile(r"<.+>|\[.+\]")  # other added tokens are plain words or runs of spaces
_WRITTEN_BY_MODEL = ("content", "reasoning_content")


@dataclass(frozen=True)
class Prompt:
    """A conversation, up to where the model's answer starts."""

    token_ids: list[int]
    in_reasoning: bool  # the template has opened a <think> block


class Template:
    """A model's tokenizer and chat template."""

    def __init__(self, tokenizer: TokenizersBackend) -> None:
        self.tokenizer = tokenizer
        end, start = tokenizer.eos_token_id, tokenizer.bos_token_id
        self.end_tokens: frozenset[int] = frozenset() if end is None else frozenset({end})
        self._start: list[int] = [start] if tokenizer.encode("a")[:1] == [start] else []

        added = tokenizer.added_tokens_decoder.values()
        special = {token.content for token in added if token.special}
        controls = special | {token.content for token in added if _TAG.fullmatch(token.content)}
        turns = self._plain_turns()  # DeepSeek's turn markers are not flagged special
        structure = (special | {tag for tag in controls if tag in turns}) - {THINK_OPEN, THINK_CLOSE}
        self._controls = _starts_of(controls)
        self._structure = _starts_of(structure)
        self._unmarking = _unmarking_tokenizer(tokenizer.backend_tokenizer, controls)

    @classmethod
    def load(cls, folder: Path) -> Self:
        """The template of a checkpoint folder. Nothing is downloaded, and no code of the folder's is run."""
        way_out = "Download the model again, or copy its tokenizer.json and tokenizer_config.json there."
        if not any((folder / name).is_file() for name in ("tokenizer.json", "tokenizer.model", "vocab.json")):
            raise ModelError(f"{folder} has no tokenizer. {way_out}")
        try:
            tokenizer = AutoTokenizer.from_pretrained(
                folder, local_files_only=True, trust_remote_code=False, mistral_format=False
            )
            if not isinstance(tokenizer, TokenizersBackend):
                raise TypeError(f"{type(tokenizer).__name__} is not supported")
            if len(tokenizer) <= len(tokenizer.added_tokens_decoder):
                raise ValueError("its vocabulary is empty")
            return cls(tokenizer)
        except Exception as error:  # `tokenizers` raises the bare class
            raise ModelError(f"Cannot read the tokenizer in {folder} ({_cause(error)}). {way_out}") from error

    def encode(self, text: str, start: bool = True) -> list[int]:
        """Text with its control tokens written by hand. With `start`, it has one BOS if the model does."""
        token_ids = self._encode(checked_text(text, "The prompt"))
        return self._start + token_ids if start and token_ids[:1] != self._start else token_ids

    def encode_plain(self, text: str) -> list[int]:
        """Text in which nothing is a control token, without BOS."""
        return self._encode(_marked(checked_text(text, "The text"), self._controls))

    def render(self, messages: list[Message], think: bool | None = None) -> Prompt:
        """The prompt for the answer to `messages`, which `normalise` has checked."""
        if not self.tokenizer.chat_template:
            raise InputError("This model has no chat template. Use --raw, or an instruct or chat model.")
        options = {} if think is None else {"enable_thinking": think}
        marked = [self._marked_message(message) for message in messages]
        try:
            text = self._apply(marked, **options)
        except Exception as error:  # a template is a program, and can fail in any way
            raise InputError(
                f"The model's chat template rejects these messages ({_cause(error)}). "
                "Change them, or write the whole prompt yourself with --raw."
            ) from error
        return Prompt(self._encode(text), in_reasoning=text.rstrip().endswith(THINK_OPEN))

    def _marked_message(self, message: Message) -> Message:
        own = _WRITTEN_BY_MODEL if message["role"] == "assistant" else ()
        return {
            field: _marked(value, self._structure if field in own else self._controls)
            for field, value in message.items()
        }

    def _apply(self, messages: list[Message], **options: Any) -> str:
        return str(
            self.tokenizer.apply_chat_template(
                messages, add_generation_prompt=True, tokenize=False, **options
            )
        )

    def _plain_turns(self) -> str:
        """What the template writes around the turns of a simple chat."""
        try:
            return self._apply([{"role": role, "content": "a"} for role in ("user", "assistant", "user")])
        except Exception:  # `render` reports it; raw prompts work without a template
            return ""

    def _encode(self, text: str) -> list[int]:
        if _MARK in text:
            return self._unmarking.encode(text).ids
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)


def _starts_of(tokens: Iterable[str]) -> re.Pattern[str]:
    """Matches a token's first character, even if the text ends inside it: what follows could finish it."""
    rests: dict[str, list[str]] = defaultdict(list)
    for token in tokens:
        rests[token[0]].append(token[1:])
    branches = []
    for first, whole in rests.items():
        cut = {rest[:end] for rest in whole for end in range(len(rest))}
        branches.append(rf"{re.escape(first)}(?={_any_of(whole)}|(?:{_any_of(cut)})\s*\Z)")
    return re.compile("|".join(branches) or "(?!)")


def _any_of(strings: Iterable[str]) -> str:
    return "|".join(map(re.escape, strings))


def _marked(value: Any, starts: re.Pattern[str]) -> Any:
    if isinstance(value, str):
        return starts.sub(rf"\g<0>{_MARK}", value)
    if isinstance(value, list):
        return [_marked(item, starts) for item in value]
    if isinstance(value, dict):
        return {_marked(key, starts): _marked(item, starts) for key, item in value.items()}
    return value


def _unmarking_tokenizer(original: Tokenizer, controls: set[str]) -> Tokenizer:
    """A tokenizer that shares the original's vocabulary, and drops marks once it has found control tokens."""
    tokenizer = Tokenizer(original.model)
    steps = [normalizers.Replace(_MARK, ""), original.normalizer]
    tokenizer.normalizer = normalizers.Sequence([step for step in steps if step is not None])

    # A vocabulary may be able to merge a control token from its letters. A cut after the first prevents that.
    splits = [original.pre_tokenizer]
    if merged := [
        token for token in controls if [t.value for t in original.model.tokenize(token)] == [token]
    ]:
        splits.append(pre_tokenizers.Split(Regex(f"(?={_any_of(merged)})."), "merged_with_previous"))
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence([split for split in splits if split is not None])

    added = [
        AddedToken(
            token.content,
            single_word=token.single_word,
            lstrip=token.lstrip,
            rstrip=token.rstrip,
            normalized=token.normalized and token.content not in controls,  # found while the marks are there
        )
        for _, token in sorted(original.get_added_tokens_decoder().items())
    ]
    tokenizer.add_tokens(added)
    return tokenizer


def _cause(error: Exception) -> str:
    return " ".join(str(error).replace(_MARK, "").split())[:200].rstrip(".") or type(error).__name__
