"""Embeddings on disk, keyed by the media's content and all that was done to it."""

import hashlib
import json
import os
import re
import uuid
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import platformdirs
import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.errors import EncoderError, summarise
from laplace_nn.video.stills import list_images

# Raise this whenever decoding or sampling changes what a file's frames are.
VERSION = 2


class Entry(NamedTuple):
    """A source's vectors, and what is wrong with its files, each by its place in `files_of`."""

    vectors: Tensor
    faults: list[tuple[int, str]]


def files_of(source: Path) -> list[Path]:
    return list_images(source) if source.is_dir() else [source]


def default_folder(name: str) -> Path:
    """The folder `name` in the user's cache."""
    root = os.environ.get("LAPLACE_NN_CACHE") or platformdirs.user_cache_dir("laplace-nn", False)
    return Path(root).expanduser() / name


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _content(path: Path) -> str | None:
    """``None`` for what cannot be read. Decoding will say why, and skip it or stop."""
    with suppress(OSError):
        return file_hash(path) if path.is_file() else None
    return None


def entry_name(source: Path, encoder: FrameEncoder, fps: float) -> str:
    content = [source.is_dir(), *map(_content, files_of(source))]
    try:
        recipe = [VERSION, content, float(fps), encoder.name, encoder.identity]
        key = json.dumps(recipe, sort_keys=True)
    except (AttributeError, TypeError) as error:
        raise EncoderError(
            f"to be cached, an encoder needs a name and an identity of JSON values: {error}"
        ) from error
    return f"{hashlib.sha256(key.encode()).hexdigest()}.safetensors"


def load(entry: Path) -> Entry | None:
    """What is stored in an entry, or ``None`` if it is absent or damaged."""
    if not os.path.isfile(entry):  # noqa: PTH113 (pathlib's raises where access is denied)
        return None
    with suppress(OSError, SafetensorError, TypeError), safe_open(entry, "pt") as file:
        vectors = file.get_tensor("vectors").clone()
        metadata = file.metadata() or {}
        faults = metadata.get("faults", "")
        if metadata.get("checksum") == _checksum(entry, vectors, faults):
            return Entry(vectors, json.loads(faults))
    warnings.warn(f"the cache entry {str(entry)!r} is damaged; encoding again", stacklevel=3)
    return None


def store(entry: Path, contents: Entry) -> None:
    """Write an entry whole or not at all. Failing to is no reason to lose the vectors."""
    draft = entry.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        vectors, faults = contents.vectors, json.dumps(contents.faults)
        metadata = {"faults": faults, "checksum": _checksum(entry, vectors, faults)}
        safetensors.torch.save_file({"vectors": vectors}, draft, metadata)
        draft.replace(entry)
    except (OSError, SafetensorError) as error:
        warnings.warn(
            f"cannot cache embeddings in {str(entry.parent)!r}: {summarise(error)}. "
            "Set LAPLACE_NN_CACHE to a folder that can be written.",
            stacklevel=3,
        )
    finally:
        with suppress(OSError):
            draft.unlink()


def discard(name: str) -> None:
    """Delete an entry of the user's cache. The name may come from a file, and is never a path."""
    if re.fullmatch(r"[0-9a-f]{64}\.safetensors", name):
        with suppress(FileNotFoundError, NotADirectoryError):
            (default_folder("embeddings") / name).unlink()


def _checksum(entry: Path, vectors: Tensor, faults: str) -> str:
    digest = hashlib.sha256(f"{entry.name} {vectors.dtype} {tuple(vectors.shape)}".encode())
    digest.update(faults.encode())
    digest.update(vectors.numpy().data)
    return digest.hexdigest()
