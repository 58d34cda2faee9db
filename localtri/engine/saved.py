"""A context on disk: safetensors, with a version, the model and options, and checksums in its metadata."""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from localtri.engine.runtime import Runtime
from localtri.errors import StorageError
from localtri.storage import atomic_write

FORMAT, VERSION = "localtri-context", 1
WAY_OUT = "Feed its tokens to a new context instead."


def _identity(runtime: Runtime) -> dict[str, Any]:
    """All that the meaning of a cache depends on."""
    plan, options, spec = runtime.plan, runtime.options, runtime.decoder.spec
    return {
        "model": runtime.fingerprint,
        "--context": plan.model.context,
        "RoPE": _checksum(spec.frequencies),
        "--dtype": str(plan.model.dtype).removeprefix("torch."),
        "--kv-dtype": plan.kv_name,
        "--budget": plan.budget,
        "page size": plan.page_rows,
        **{f"--{name}": getattr(options, name) for name in ("memory", "policy", "window", "sinks", "recent")},
    }


def _checksum(tensor: Tensor) -> int:
    layout = zlib.crc32(f"{tensor.dtype}{list(tensor.shape)}".encode())
    return zlib.crc32(tensor.flatten().view(torch.uint8).numpy().data, layout) if tensor.numel() else layout


def write(path: Path, runtime: Runtime, tokens: list[int], state: dict[str, Tensor]) -> None:
    tensors = state | {"tokens": torch.tensor(tokens, dtype=torch.int32)}
    metadata = {
        "format": FORMAT,
        "version": str(VERSION),
        "identity": json.dumps(_identity(runtime)),
        "checksums": json.dumps({name: _checksum(tensor) for name, tensor in tensors.items()}),
    }
    with atomic_write(path) as scratch:
        try:
            save_file(tensors, scratch, metadata)
        except SafetensorError as error:
            raise OSError(str(error)) from error


class _Checked(Mapping[str, Tensor]):
    """Reads each tensor when it is asked for, so that a large archive is never in memory twice."""

    def __init__(self, file: Any, checksums: dict[str, int]) -> None:
        if set(checksums) != set(file.keys()):
            raise ValueError("its tensors are not those that were saved")
        self._file, self._checksums = file, checksums

    def __iter__(self) -> Iterator[str]:
        return iter(self._checksums)

    def __len__(self) -> int:
        return len(self._checksums)

    def __getitem__(self, name: str) -> Tensor:
        tensor = self._file.get_tensor(name).clone()
        if _checksum(tensor) != self._checksums[name]:
            raise ValueError(f"{name} fails its checksum")
        return tensor


@contextmanager
def read(path: Path, runtime: Runtime) -> Iterator[tuple[list[int], Mapping[str, Tensor]]]:
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError("it is some other safetensors file")
            if int(metadata["version"]) > VERSION:
                raise StorageError(f"{path} was saved by a newer localtri. Upgrade localtri. Or: {WAY_OUT}")
            then = json.loads(metadata["identity"])
            for name, now in _identity(runtime).items():
                if then[name] != now:
                    raise StorageError(
                        f"{path} was saved with {name} {then[name]}, and this engine has {now}. {WAY_OUT}"
                    )
            tensors = _Checked(file, json.loads(metadata["checksums"]))
            yield tensors["tokens"].tolist(), tensors
    except (OSError, SafetensorError, ValueError, LookupError, TypeError) as error:
        raise StorageError(f"The saved context {path} is missing or damaged ({error}). {WAY_OUT}") from error
