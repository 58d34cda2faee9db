"""The files of a checkpoint folder: its JSON, and safetensors shards that are read one tensor at a time."""

import hashlib
import json
import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any

from localtri.errors import ModelError

if TYPE_CHECKING:
    import torch

CONFIG = "config.json"
INDEX = "model.safetensors.index.json"
SINGLE_SHARD = "model.safetensors"
TOKENIZER_FILES = (
    "tokenizer.json",
    "tokenizer.model",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "vocab.json",
    "merges.txt",
    "chat_template.jinja",
    "chat_template.json",
)
COMPANIONS = (*TOKENIZER_FILES, "generation_config.json")

MAX_JSON_BYTES = 64 << 20  # the index of a large mixture of experts takes about 15 MiB
LFS_POINTER = b"version https://git-lfs"
SAMPLE_BYTES = 64

# safetensors' name: torch's name, and bytes for each element
DTYPES = {
    "BOOL": ("bool", 1),
    "U8": ("uint8", 1),
    "I8": ("int8", 1),
    "F8_E4M3": ("float8_e4m3fn", 1),
    "F8_E5M2": ("float8_e5m2", 1),
    "F8_E8M0": ("float8_e8m0fnu", 1),
    "U16": ("uint16", 2),
    "I16": ("int16", 2),
    "F16": ("float16", 2),
    "BF16": ("bfloat16", 2),
    "U32": ("uint32", 4),
    "I32": ("int32", 4),
    "F32": ("float32", 4),
    "U64": ("uint64", 8),
    "I64": ("int64", 8),
    "F64": ("float64", 8),
}


@dataclass(frozen=True)
class TensorInfo:
    """What a shard's header says of one tensor."""

    dtype: str  # as safetensors spells it, such as "I32" or "BF16"
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * DTYPES[self.dtype][1]


class Shards:
    """The weights in a folder. Opening reads and checks every header, and no tensor."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.headers: dict[str, TensorInfo] = {}
        self._places: dict[str, tuple[Path, int]] = {}
        names = shard_names(str(folder), list_files(folder), lambda: read_json(folder / INDEX))
        for path in (folder / name for name in names):
            with readable(path):
                header = parse_header(str(path), path.stat().st_size, partial(read_range, path))
            for name, (info, offset) in header.items():
                self.headers[name] = info
                self._places[name] = path, offset

    def read(self, name: str) -> "torch.Tensor":
        """One tensor on the host. It is copied, since pages of a mapped file would stay resident."""
        import torch

        if name not in self.headers:
            raise ModelError(f"{self.folder} has no tensor {name}. Download or convert the model again.")
        info, (path, offset) = self.headers[name], self._places[name]
        tensor = torch.empty(info.shape, dtype=getattr(torch, DTYPES[info.dtype][0]), device="cpu")
        with readable(path), path.open("rb") as file:
            file.seek(offset)
            if file.readinto(tensor.view(-1).view(torch.uint8).numpy().data) != info.nbytes:
                raise damaged(str(path), "was cut short while it was being read")
        return tensor

    def fingerprint(self) -> str:
        """Identifies these weights, wherever the folder lies and however they are split into shards."""
        digest = hashlib.sha256()
        for name, info in sorted(self.headers.items()):
            path, offset = self._places[name]
            digest.update(json.dumps([name, info.dtype, info.shape]).encode())
            sample = min(SAMPLE_BYTES, info.nbytes)
            middle = offset + (info.nbytes - sample) // 2  # the first and last rows are often padding
            digest.update(read_range(path, middle, middle + sample))
        return digest.hexdigest()[:16]


def shard_names(source: str, files: Collection[str], read_index: Callable[[], dict[str, Any]]) -> list[str]:
    """Which of a model's `files` hold its weights. As in transformers, a single file wins over an index."""
    if SINGLE_SHARD in files:
        return [SINGLE_SHARD]
    if INDEX not in files:
        raise ModelError(_why_no_weights(source, files))
    weight_map = read_index().get("weight_map")
    if not isinstance(weight_map, dict) or not weight_map:
        raise damaged(f"{source}/{INDEX}", "has no weight_map")
    names = sorted({str(name) for name in weight_map.values()})
    for name in names:
        if PureWindowsPath(name).name != name or not name.endswith(".safetensors"):
            raise damaged(
                f"{source}/{INDEX}", f"names {name!r}, which is no safetensors file in the same folder"
            )
        if name not in files:
            raise ModelError(f"{source} is missing the shard {name!r}. Download the whole model again.")
    return names


def _why_no_weights(source: str, files: Collection[str]) -> str:
    suffixes = {Path(name).suffix for name in files}
    if ".safetensors" in suffixes:
        return f"{source} has neither {SINGLE_SHARD} nor {INDEX}. Download the whole model again."
    if suffixes & {".bin", ".pt", ".pth"}:
        return (
            f"{source} has only pickled weights such as pytorch_model.bin, which can run code when opened. "
            "Use a safetensors version of the model."
        )
    return f"{source} holds no weights. Download its safetensors files, or name the model by its Hub id."


def parse_header(
    where: str, size: int, read: Callable[[int, int], bytes]
) -> dict[str, tuple[TensorInfo, int]]:
    """Each tensor and its offset in a shard of `size` bytes, which `read(start, stop)` reads."""
    start = read(0, 8)
    if start == LFS_POINTER[:8]:
        raise _lfs_pointer(where)
    if not start:
        raise damaged(where, "is empty")
    header_bytes = int.from_bytes(start, "little")
    if header_bytes > MAX_JSON_BYTES:
        raise damaged(where, "is not a safetensors file")
    end = 8 + header_bytes
    if size < end:
        raise damaged(where, f"is cut short at {size:,} bytes")
    text = read(8, end)
    tensors = {}
    try:
        header = json.loads(text)
        header.pop("__metadata__", None)
        for name, entry in sorted(header.items(), key=lambda item: item[1]["data_offsets"]):
            info = TensorInfo(entry["dtype"], tuple(entry["shape"]))
            if info.dtype not in DTYPES:
                raise ModelError(f"{where} holds {info.dtype!r} tensors. Use an AWQ or 16-bit checkpoint.")
            if not all(type(extent) is int and extent >= 0 for extent in info.shape):
                raise ValueError(f"{name} has an impossible shape")
            if [8 + header_bytes + edge for edge in entry["data_offsets"]] != [end, end + info.nbytes]:
                raise ValueError(f"{name} does not follow the tensor before it")
            tensors[name] = info, end
            end += info.nbytes
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise damaged(where, "has a damaged header") from error
    if size != end:
        raise damaged(where, f"is {'cut short' if size < end else 'too long'}: {size:,} bytes, not {end:,}")
    return tensors


def read_json(path: Path) -> dict[str, Any]:
    """The JSON object in a file saved as UTF-8, UTF-16 or UTF-32, with or without a byte order mark."""
    where = str(path)
    with readable(path):
        if path.stat().st_size > MAX_JSON_BYTES:
            raise too_large(where)
        data = path.read_bytes()
    if data.startswith(LFS_POINTER):
        raise _lfs_pointer(where)
    try:
        value = json.loads(data)  # given bytes, it detects the encoding
    except (RecursionError, ValueError) as error:
        raise damaged(where, f"is not valid JSON ({error})") from error
    if not isinstance(value, dict):
        raise damaged(where, "is not a JSON object")
    return value


def check_companions(folder: Path) -> None:
    """Refuses git-lfs pointers, over which a tokenizer would fail with no hint of the cause."""
    for name in sorted(list_files(folder).intersection(COMPANIONS)):
        if read_range(folder / name, 0, len(LFS_POINTER)) == LFS_POINTER:
            raise _lfs_pointer(str(folder / name))


def list_files(folder: Path) -> set[str]:
    with readable(folder):
        return {path.name for path in folder.iterdir() if path.is_file()}


def read_range(path: Path, start: int, stop: int) -> bytes:
    with readable(path), path.open("rb") as file:
        file.seek(start)
        return file.read(stop - start)


@contextmanager
def readable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ModelError(
            f"Cannot read {path}: {error.strerror or error}. Check the path and its permissions."
        ) from error


def damaged(where: str, fault: str) -> ModelError:
    return ModelError(f"{where} {fault}. Delete it and download it again.")


def no_config(source: str, files: Collection[str]) -> ModelError:
    if any(name.lower().endswith(".gguf") for name in files):
        return gguf_unsupported(source)
    return ModelError(f"{source} has no {CONFIG}. Name the folder or Hub model that has it and the weights.")


def gguf_unsupported(source: str) -> ModelError:
    return ModelError(f"{source}: GGUF is not supported; convert it with scripts/gguf-to-awq.")


def too_large(where: str) -> ModelError:
    return damaged(where, f"is over {MAX_JSON_BYTES >> 20} MiB, far too large for its kind")


def _lfs_pointer(where: str) -> ModelError:
    return ModelError(f"{where} is a git-lfs pointer, not the file itself. Run `git lfs pull` in its folder.")
