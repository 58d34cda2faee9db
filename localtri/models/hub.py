"""Checkpoints on the Hugging Face Hub, kept in its ordinary cache.

huggingface_hub supplies the settings, the token, the HTTP client and the errors. The transfer is done here
because `hf_hub_download` deletes a partial file when it is interrupted, so the next run would start a
shard again from nothing, and because it retries for half a minute before it admits to having no network.
"""

import errno
import hashlib
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from huggingface_hub import (
    HfApi,
    constants,
    errors,
    get_hf_file_metadata,
    get_session,
    hf_hub_url,
    hf_raise_for_status,
    try_to_load_from_cache,
)
from huggingface_hub.file_download import are_symlinks_supported, repo_folder_name
from huggingface_hub.utils import WeakFileLock, build_hf_headers, httpx  # type: ignore[attr-defined]

from localtri.errors import ModelError
from localtri.events import Notice, Progress, Report, ignore
from localtri.models import shards
from localtri.models.shards import COMPANIONS, CONFIG, INDEX, Shards, TensorInfo

CONTACT_SECONDS = 8.0  # for the first request, which finds out whether there is a network at all
MAX_SILENCE_SECONDS = 60.0  # caps the HF_HUB_*_TIMEOUT settings, which apply to later requests
RETRY_PAUSES = (0.5, 2.0, 4.0)  # seconds; the count starts again whenever bytes arrive
VOCABULARIES = {"tokenizer.json", "tokenizer.model", "vocab.json"}


@dataclass(frozen=True)
class RemoteFile:
    """One file of one commit, and its places in the cache."""

    url: str
    size: int
    blob: Path  # named by its content, and so shared between commits
    link: Path  # under its own name in the commit's snapshot

    @property
    def partial(self) -> Path:
        return self.blob.with_name(f"{self.blob.name}.incomplete")

    def is_cached(self) -> bool:
        return self.link.is_file() and self.link.stat().st_size == self.size

    def bytes_on_disk(self) -> int:
        for path in (self.link, self.blob):
            if path.is_file() and path.stat().st_size == self.size:
                return self.size
        return min(self.partial.stat().st_size, self.size) if self.partial.is_file() else 0

    def matches(self, path: Path) -> bool:
        if not path.is_file() or path.stat().st_size != self.size:
            return False
        if not re.fullmatch(r"[0-9a-f]{64}", self.blob.name):  # only large files are named by their SHA-256
            return True
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == self.blob.name


class HubCheckpoint:
    """One commit of a Hub repository. A model that is wholly in the cache needs no request at all."""

    def __init__(self, repo: str, revision: str) -> None:
        self.name = repo.partition("/")[2]
        self.source = repo
        self._listing: set[str] | None = None  # the commit's files, unless the cache has all that matter
        with self._explained():
            self._cache = Path(constants.HF_HUB_CACHE).expanduser().resolve()
            self._root = self._cache / repo_folder_name(repo_id=repo, repo_type="model")
            self._snapshot = self._whole_snapshot(revision) or self._pin(revision)
            self.config = self._json(CONFIG)

    def headers(self) -> dict[str, TensorInfo]:
        if self._listing is None:
            return Shards(self._snapshot).headers
        with self._explained():
            names = shards.shard_names(self.source, self._listing, lambda: self._json(INDEX))
            return {tensor: info for name in names for tensor, (info, _) in self._header(name).items()}

    def fetch(self, report: Report) -> Shards:
        if self._listing is not None:
            with self._explained():
                weights = shards.shard_names(self.source, self._listing, lambda: self._json(INDEX))
                # The weights come last, so a snapshot that has them all has everything.
                names = [name for name in COMPANIONS if name in self._listing] + weights
                self._download_all([self._locate(name) for name in names], report)
            self._listing = None
        shards.check_companions(self._snapshot)
        return Shards(self._snapshot)

    def _whole_snapshot(self, revision: str) -> Path | None:
        config = try_to_load_from_cache(self.source, CONFIG, self._cache, revision)
        if not isinstance(config, str):
            return None
        folder = Path(config).parent
        files = shards.list_files(folder)
        try:
            shards.shard_names(self.source, files, lambda: shards.read_json(folder / INDEX))
        except ModelError:
            return None
        return folder if files & VOCABULARIES else None

    def _pin(self, revision: str) -> Path:
        """Asks which commit `revision` means, and notes the answer where an offline run will look for it."""
        info = HfApi().model_info(self.source, revision=revision, timeout=CONTACT_SECONDS)
        if not info.sha or not re.fullmatch(r"[0-9a-f]{40}", info.sha):
            raise ValueError("the answer names no commit")
        self._listing = {sibling.rfilename for sibling in info.siblings or ()}
        if CONFIG not in self._listing:
            raise shards.no_config(self.source, self._listing)
        snapshot = self._root / "snapshots" / info.sha
        snapshot.mkdir(parents=True, exist_ok=True)
        if revision != info.sha:
            ref = self._root / "refs" / revision
            ref.parent.mkdir(parents=True, exist_ok=True)
            ref.write_text(info.sha)
        return snapshot

    def _locate(self, name: str) -> RemoteFile:
        url = hf_hub_url(self.source, name, revision=self._snapshot.name)
        found = get_hf_file_metadata(url, timeout=min(constants.HF_HUB_ETAG_TIMEOUT, MAX_SILENCE_SECONDS))
        if found.size is None or not found.etag or not re.fullmatch(r"\w[\w.-]*", found.etag):
            raise ValueError(f"the answer gives no size or checksum for {name}")
        return RemoteFile(url, found.size, self._root / "blobs" / found.etag, self._snapshot / name)

    def _json(self, name: str) -> dict[str, Any]:
        if not (self._snapshot / name).is_file():
            file = self._locate(name)
            if file.size > shards.MAX_JSON_BYTES:
                raise shards.too_large(f"{self.source}/{name}")
            self._download_all([file], ignore)
        return shards.read_json(self._snapshot / name)

    def _header(self, name: str) -> dict[str, tuple[TensorInfo, int]]:
        file = self._locate(name)
        return shards.parse_header(
            f"{self.source}/{name}",
            file.size,
            lambda start, stop: b"".join(_stream(file.url, start, min(stop, file.size))),
        )

    def _download_all(self, files: list[RemoteFile], report: Report) -> None:
        total = sum(file.size for file in files)
        done = sum(file.bytes_on_disk() for file in files)
        free = shutil.disk_usage(self._root).free
        if total - done > free:
            raise ModelError(
                f"{self.source} needs {(total - done) / 2**30:.2f} GiB more, and the disk of {self._cache} "
                f"has {free / 2**30:.2f} GiB free. Free some space, or set HF_HOME to a larger disk."
            )

        def advance(count: int) -> None:
            nonlocal done
            before, done = done, min(done + count, total)
            if done * 1000 // total > before * 1000 // total:
                report(Progress("download", done, total))

        report(Progress("download", done, total))
        for file in files:
            with self._locked(file, report):
                if not file.is_cached():
                    _download(file, advance, report)
        if done < total:  # another process downloaded the rest
            advance(total - done)

    @contextmanager
    def _locked(self, file: RemoteFile, report: Report) -> Iterator[None]:
        """Holds the lock that huggingface_hub itself takes for this file."""
        path = self._cache / ".locks" / self._root.name / f"{file.blob.name}.lock"
        path.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            try:
                stack.enter_context(WeakFileLock(path, timeout=0.5))
            except TimeoutError:
                report(Notice(f"Waiting for another process that is downloading {file.link.name}."))
                stack.enter_context(WeakFileLock(path))
            yield

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
            raise ModelError(" ".join(_explain(self.source, error).splitlines())) from error


def _download(file: RemoteFile, advance: Callable[[int], None], report: Report) -> None:
    if not file.matches(file.blob):
        file.blob.parent.mkdir(exist_ok=True)
        _complete_partial(file, advance, report)
        if not file.matches(file.partial):
            file.partial.unlink()
            raise ModelError(f"{file.link.name} arrived damaged and was discarded. Run the command again.")
        file.partial.replace(file.blob)
    file.link.unlink(missing_ok=True)
    if are_symlinks_supported(file.blob.parents[2]):
        file.link.symlink_to(Path("..", "..", "blobs", file.blob.name))
    else:
        file.blob.replace(file.link)


def _complete_partial(file: RemoteFile, advance: Callable[[int], None], report: Report) -> None:
    pauses = iter(RETRY_PAUSES)
    with file.partial.open("ab") as partial:
        while partial.tell() < file.size:
            try:
                for chunk in _stream(file.url, partial.tell(), file.size):
                    partial.write(chunk)
                    advance(len(chunk))
                    pauses = iter(RETRY_PAUSES)
            except httpx.TransportError as error:
                if (pause := next(pauses, None)) is None:
                    raise ModelError(
                        f"The download of {file.link.name} keeps breaking off. "
                        "Check the network and run the command again: it resumes where it stopped."
                    ) from error
                report(Notice(f"The download of {file.link.name} broke off; resuming."))
                time.sleep(pause)


def _stream(url: str, start: int, stop: int) -> Iterator[bytes]:
    """Exactly the bytes from `start` up to `stop` of a remote file, as they arrive."""
    if start >= stop:
        return
    headers = build_hf_headers() | {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
    silence = min(constants.HF_HUB_DOWNLOAD_TIMEOUT, MAX_SILENCE_SECONDS)
    timeout = httpx.Timeout(silence, connect=CONTACT_SECONDS)
    with get_session().stream("GET", url, headers=headers, timeout=timeout) as response:
        hf_raise_for_status(response)
        position = start if response.status_code == 206 else 0  # some mirrors ignore Range
        for chunk in response.iter_bytes():
            if wanted := chunk[max(start - position, 0) : max(stop - position, 0)]:
                yield wanted
            position += len(chunk)
            if position > stop:
                return
    if position < stop:
        raise httpx.ReadError("the answer ended early")


def _explain(repo: str, error: Exception) -> str:
    token = "set HF_TOKEN or run `hf auth login`"
    match error:
        case errors.OfflineModeIsEnabled():
            return f"{repo} is not wholly downloaded, and HF_HUB_OFFLINE is set. Unset it to download it."
        case errors.HFValidationError():
            return f"{repo} is neither a folder nor a valid Hub id. Check the spelling."
        case errors.GatedRepoError():
            return f"{repo} is gated. Accept its terms on its Hub page, then {token}."
        case errors.RepositoryNotFoundError():
            return f"There is no folder or Hub model {repo}. Check the spelling; if it is private, {token}."
        case errors.RevisionNotFoundError():
            return f"{repo} has no such revision. After the @, give a branch, tag or commit from its page."
        case errors.HfHubHTTPError(response=httpx.Response(status_code=status)):
            if status in (401, 403):
                return f"The Hub refused access to {repo} (HTTP {status}). Check the spelling, then {token}."
            if status == 429:
                return f"The Hub is limiting requests (HTTP 429). Wait a few minutes, or {token}."
            if status >= 500:
                return f"The Hub failed to serve {repo} (HTTP {status}). Try again in a few minutes."
            return f"The Hub cannot serve {repo} (HTTP {status}). Check the name, and HF_ENDPOINT if set."
        case httpx.TransportError() | httpx.InvalidURL():
            return (
                f"Cannot reach the Hub for {repo} ({str(error) or type(error).__name__}). "
                "Check the network and HF_ENDPOINT, or name a local folder."
            )
        case OSError(errno=errno.ENOSPC | errno.EDQUOT):
            return (
                f"The disk of {constants.HF_HUB_CACHE} is full. Free some space and run the command again "
                "to resume, or set HF_HOME to a larger disk."
            )
        case OSError():
            return (
                f"Cannot use the cache {constants.HF_HUB_CACHE}: {error.strerror or error}. "
                "Check its permissions, or set HF_HOME to another folder."
            )
    return f"Cannot get {repo} from the Hub ({error}). Check HF_ENDPOINT, HF_TOKEN and any proxy."
