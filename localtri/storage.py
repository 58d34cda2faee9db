"""Where localtri keeps things, and how it writes them."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

from localtri.errors import StorageError


def data_dir() -> Path:
    """For what is worth keeping, such as profiles."""
    home = os.environ.get("LOCALTRI_HOME")
    return Path(home).expanduser() if home else platformdirs.user_data_path("localtri")


def cache_dir() -> Path:
    """For what can be made again, such as compiled kernels and their timings."""
    home = os.environ.get("LOCALTRI_HOME")
    return Path(home).expanduser() / "cache" if home else platformdirs.user_cache_path("localtri")


def shipped_dir() -> Path:
    """The catalog and calibration text: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parent
    return package / "profiles" if (package / "profiles").is_dir() else package.parent / "profiles"


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a scratch path to fill. It replaces `path` only once it is whole and on disk."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Free some space or choose another place; LOCALTRI_HOME moves all that localtri stores."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
