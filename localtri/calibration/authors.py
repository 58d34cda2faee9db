"""The `.pt` files of TriAttention's authors (github.com/WeianMao/triattention).

They hold `{"metadata": {...}, "stats": {"layer00_head00": {q_mean_real, q_mean_imag, q_abs_mean}}}`.
"""

import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import torch

from localtri.calibration.profile import MAX_BYTES, BandStatistics, Profile, unreadable


def load(path: Path) -> Profile:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError("it unpacks to more than any profile")
        try:  # `weights_only` builds tensors and plain containers, and runs nothing that the file names
            content = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise ValueError("it holds more than plain tensors, so it is not opened") from None
        return _profile(content["metadata"], content["stats"])
    except (
        OSError,
        zipfile.BadZipFile,
        RuntimeError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
    ) as error:
        raise unreadable(path, error) from error


def _profile(metadata: dict[str, Any], stats: dict[str, Any]) -> Profile:
    if metadata.get("rope_style", "half") != "half":
        raise ValueError(f"its RoPE style is {metadata['rope_style']!r}, not 'half'")
    places = [match for name in stats if (match := re.fullmatch(r"layer(\d{1,3})_head(\d{1,3})", name))]
    if not places:
        raise ValueError("it holds no head")
    layers, heads = (1 + max(int(place[part]) for place in places) for part in (1, 2))
    every = [stats[f"layer{layer:02}_head{head:02}"] for layer in range(layers) for head in range(heads)]
    real, imag, magnitudes = (
        torch.stack([head[name] for head in every]).float().unflatten(0, (layers, heads))
        for name in ("q_mean_real", "q_mean_imag", "q_abs_mean")
    )
    name = str(metadata.get("model_name", "an unnamed model"))
    return Profile(BandStatistics(torch.cat((real, imag), dim=-1), magnitudes), name)
