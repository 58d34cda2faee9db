"""What the engine tells a front end. Front ends draw these and hold no logic of their own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Progress:
    """A long job is at `done` of `total`: bytes for a download, else tensors, steps or tokens."""

    stage: Literal["download", "load", "compile", "calibrate", "prefill", "measure"]
    done: int
    total: int


@dataclass(frozen=True)
class Notice:
    """One line that the user should see, such as a kernel that was replaced or context that was dropped."""

    text: str


@dataclass(frozen=True)
class Reasoning:
    """The next piece of the model's reasoning."""

    text: str


@dataclass(frozen=True)
class Text:
    """The next piece of the answer."""

    text: str


@dataclass(frozen=True)
class CacheUsage:
    """What one conversation holds."""

    budget: int  # tokens for each layer and KV head
    peak_resident: int  # the most that a head has held, without the chunk being read
    resident_bytes: int  # the whole resident cache, which is allocated once
    archived_tokens: int


@dataclass(frozen=True)
class End:
    """The last event of an answer, with the whole of it."""

    text: str
    reasoning: str
    token_ids: list[int]
    finish_reason: Literal["stop", "length", "cancelled"]
    prompt_tokens: int
    cached_tokens: int  # prompt tokens that were not computed again
    completion_tokens: int
    prefill_tok_s: float
    decode_tok_s: float
    kv: CacheUsage
    tokens_per_verify: float | None = None  # in `exact`, what each pass over the archive gave


Event = Progress | Notice | Reasoning | Text | End
Report = Callable[[Progress | Notice], None]


def ignore(event: Progress | Notice) -> None:
    """The `Report` of a caller that shows nothing."""
