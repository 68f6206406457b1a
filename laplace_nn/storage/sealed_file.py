"""A safetensors file with a version and a checksum, which is replaced whole or not at all.

docs/reference/memory-files.md specifies the format.
"""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from laplace_nn.core import checks

FORMAT = "laplace-nn/episodic-timeline"
VERSION = 1
_READ_ATTEMPTS = 5

FilePath = str | os.PathLike[str]


class MemoryFileError(ValueError):
    """A memory file is refused. The message names the file and the cause."""


class Kind(NamedTuple):
    """What a file holds."""

    format: str
    version: int  # the newest
    noun: str  # for messages


class Contents(NamedTuple):
    version: int
    description: Any
    tensors: dict[str, Tensor]  # mapped from the file: copy what is kept
    checksum: str


def resolve(path: FilePath) -> Path:
    """The file itself, so that a link stays a link and all its names share one lock."""
    if not os.fspath(path):
        raise ValueError("the path of the memory file is empty")
    return Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111 ("~x" must not raise)


def refusal(path: Path, cause: str) -> MemoryFileError:
    return MemoryFileError(f"cannot open {str(path)!r}: {cause}")


@contextmanager
def locked(path: Path, timeout: float | None = None) -> Iterator[None]:
    """Keep other writers out. The holder may nest it, and the system frees it on a kill."""
    from filelock import FileLock, Timeout

    _check_writable(path)
    lock = FileLock(path.with_name(f".{path.name}.lock"), is_singleton=True)
    try:
        lock.acquire(timeout=-1 if timeout is None else timeout)
    except Timeout:
        raise TimeoutError(f"another writer is using {str(path)!r}") from None
    except OSError as error:
        raise _unwritable(path, error) from error
    try:
        yield
    finally:
        lock.release()


def write(
    path: Path, description: Any, tensors: Mapping[str, Tensor], kind: Kind | None = None
) -> str:
    """Replace the file, whose lock the caller holds. Returns the checksum."""
    from safetensors import SafetensorError
    from safetensors.torch import save_file

    plain = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    text = json.dumps(description, allow_nan=False)
    name, version, _ = kind or _memory()
    checksum = _checksum(version, text, plain)
    header = {"format": name, "version": str(version), "description": text, "checksum": checksum}
    # A private folder with a fixed name: whatever a killed writer left in it goes now.
    drafts = path.with_name(f".{path.name}.draft")
    draft = drafts / "memory"
    shutil.rmtree(drafts, ignore_errors=True)
    try:
        drafts.mkdir(0o700)
        draft.touch()  # shows the permissions that a new file gets here
        wanted = (path if path.exists() else draft).stat()
        save_file(plain, draft, header)
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        _give_permissions(draft, wanted)
        draft.replace(path)
    except (OSError, SafetensorError) as error:
        raise _unwritable(path, error) from error
    finally:
        shutil.rmtree(drafts, ignore_errors=True)
    _sync_folder(path.parent)
    return checksum


def read(path: Path, kind: Kind | None = None) -> Contents:
    """One whole version of the file. Readers take no lock, so read-only folders work."""
    kind = kind or _memory()
    for _ in range(_READ_ATTEMPTS - 1):
        before = _stamp(path)
        try:
            return _read(path, kind)
        except MemoryFileError:
            # safetensors opens the path twice, and a writer may have replaced it in between.
            if _stamp(path) == before:
                raise
    return _read(path, kind)


def stated_checksum(path: Path) -> str | None:
    """The checksum in the header, or None if the file is no memory file."""
    return _header(path).get("checksum")


def is_of(kind: Kind, path: Path) -> bool:
    return _header(path).get("format") == kind.format


def _memory() -> Kind:
    return Kind(FORMAT, VERSION, "memory file")


def _header(path: Path) -> dict[str, str]:
    from safetensors import SafetensorError, safe_open

    with suppress(SafetensorError), safe_open(path, "numpy") as file:
        return file.metadata() or {}
    return {}


def _read(path: Path, kind: Kind) -> Contents:
    from safetensors import SafetensorError, safe_open

    if not path.is_file():
        raise refusal(path, "it is a folder" if path.is_dir() else "it is not a regular file")
    with path.open("rb") as raw:
        start, size = raw.read(9), os.fstat(raw.fileno()).st_size
    if start[8:] != b"{":
        raise refusal(path, f"it is not a laplace-nn {kind.noun}" if size else "it is empty")
    try:
        # This checks that the tensors in the header add up to the file's size, and no more.
        with _plainly_named(path) as name, safe_open(name, "pt") as file:
            header = file.metadata() or {}
            version = _version(path, header, kind)
            advice = "open it where there is more memory"
            checks.fits(f"loading {str(path)!r}", size, torch.device("cpu"), advice)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, RuntimeError) as error:
        raise refusal(path, f"it is damaged or truncated ({error})") from error
    text = header.get("description", "")
    if header.get("checksum") != _checksum(version, text, tensors):
        raise refusal(path, "it is damaged (its checksum does not match)")
    try:
        return Contents(version, json.loads(text), tensors, header["checksum"])
    except ValueError as error:
        raise refusal(path, f"it is damaged (its description is not JSON: {error})") from error


@contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """safetensors maps a file into torch only under a path that is valid UTF-8."""
    if os.fsencode(path).decode(errors="replace") == str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (link := Path(folder, "memory")).symlink_to(path)
        yield link


def _version(path: Path, header: dict[str, str], kind: Kind) -> int:
    if header.get("format") != kind.format:
        raise refusal(path, f"it is a safetensors file, but not a laplace-nn {kind.noun}")
    stated = header.get("version", "")
    if not stated.isdecimal() or int(stated) < 1:
        raise refusal(path, f"it is damaged (its format version is {stated!r})")
    if int(stated) > kind.version:
        cause = (
            f"its format, version {stated}, is newer than this laplace-nn's, version {kind.version}"
        )
        raise refusal(path, f"{cause}; upgrade laplace-nn")
    return int(stated)


def _checksum(version: int, description: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(f"{version}\n{description}\n".encode())
    for name, value in sorted(tensors.items()):
        kind, shape = str(value.dtype).removeprefix("torch."), ",".join(map(str, value.shape))
        digest.update(f"{name} {kind} {shape}\n".encode())
        if value.numel():
            digest.update(value.as_strided([value.numel()], [1]).view(torch.uint8).numpy().data)
    return f"sha256:{digest.hexdigest()}"


def _stamp(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except OSError as error:
        raise type(error)(f"cannot open {str(path)!r}: {error.strerror}") from error
    return status.st_ino, status.st_mtime_ns


def _check_writable(path: Path) -> None:
    problem = f"cannot save {str(path)!r}"
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{problem}: its folder does not exist")
    if path.exists() and not path.is_file():
        raise OSError(f"{problem}: it is {'a folder' if path.is_dir() else 'not a regular file'}")
    if path.exists() and not os.access(path, os.W_OK):  # a rename would not ask
        raise PermissionError(f"{problem}: it is read-only")


def _unwritable(path: Path, error: Exception) -> OSError:
    kind = type(error) if isinstance(error, OSError) else OSError
    cause = getattr(error, "strerror", None) or error
    return kind(f"cannot save {str(path)!r}, and nothing was changed: {cause}")


def _give_permissions(path: Path, like: os.stat_result) -> None:
    """As far as this user and this file system allow."""
    if hasattr(os, "chown"):
        for owner in ((-1, like.st_gid), (like.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, *owner)
    with suppress(OSError):
        path.chmod(like.st_mode & 0o7777)


def _sync_folder(folder: Path) -> None:
    """Make the rename outlast a power cut, on the systems that can."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
