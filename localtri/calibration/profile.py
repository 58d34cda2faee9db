"""A profile, and its file: safetensors, with the version and the model's identity in the metadata."""

from dataclasses import dataclass
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from localtri.errors import ProfileError
from localtri.storage import atomic_write

FORMAT, VERSION = "localtri-profile", 1
MAX_BYTES = 256 * 2**20  # Qwen3-32B's takes 3.5 MiB
WAY_OUT = "Leave out --profile, and localtri makes the right one by itself."


@dataclass(frozen=True)
class BandStatistics:
    """Of queries or keys, after any head norm and before RoPE. Band `f` is `x[f] + i·x[f + head_dim / 2]`."""

    centres: Tensor  # E[x], float32 [layers, heads, head_dim]
    magnitudes: Tensor  # E|x_f|, float32 [layers, heads, head_dim / 2]

    def __post_init__(self) -> None:
        if self.centres.dim() != 3 or self.centres.shape != (
            *self.magnitudes.shape[:2],
            2 * self.magnitudes.shape[-1],
        ):
            raise ValueError("its tensors do not match in shape")
        if not (self.centres.isfinite().all() and self.magnitudes.isfinite().all()):
            raise ValueError("it holds numbers that are not finite")


@dataclass(frozen=True)
class Profile:
    queries: BandStatistics
    model: str  # a name, for people alone
    # The authors' files have none of these.
    keys: BandStatistics | None = None
    fingerprint: str | None = None  # of the weights
    tokens: int = 0

    def save(self, path: Path) -> None:
        tensors = {
            f"{side}.{name}": tensor.contiguous()
            for side, statistics in (("queries", self.queries), ("keys", self.keys))
            if statistics is not None
            for name, tensor in vars(statistics).items()
        }
        metadata = {
            "format": FORMAT,
            "version": str(VERSION),
            "model": self.model,
            "tokens": str(self.tokens),
        }
        metadata |= {"fingerprint": self.fingerprint} if self.fingerprint else {}
        with atomic_write(path) as scratch:
            scratch.write_bytes(save(tensors, metadata))

    @staticmethod
    def load(path: Path) -> "Profile":
        try:
            with safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
                if metadata.get("format") != FORMAT:
                    raise ValueError("it is some other safetensors file")
                if int(metadata["version"]) > VERSION:
                    raise ProfileError(
                        f"The profile {path} has format version {metadata['version']}, and this localtri "
                        f"reads up to {VERSION}. Upgrade localtri."
                    )
                tensors = {
                    name: file.get_tensor(name).to(torch.float32, copy=True) for name in file.offset_keys()
                }

            def side(name: str) -> BandStatistics:
                return BandStatistics(tensors[f"{name}.centres"], tensors[f"{name}.magnitudes"])

            keys = side("keys") if "keys.centres" in tensors else None
            return Profile(
                side("queries"), metadata["model"], keys, metadata.get("fingerprint"), int(metadata["tokens"])
            )
        except (OSError, SafetensorError, ValueError, KeyError) as error:
            raise unreadable(path, error) from error


def unreadable(path: Path, error: Exception) -> ProfileError:
    reason = f"it lacks {error}" if isinstance(error, KeyError) else getattr(error, "strerror", None) or error
    return ProfileError(f"{path} cannot be read as a profile: {reason}. {WAY_OUT}")
