"""What a memory file holds, and how older versions of it are brought up to date."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from laplace_nn.storage import sealed_file
from laplace_nn.storage.sealed_file import MemoryFileError, refusal

Memory = TypeVar("Memory")
Parts = tuple[dict[str, Any], dict[str, Tensor]]  # the description and the tensors

# MIGRATIONS[v] turns the parts of version v into those of v + 1. To change the format, raise
# `sealed_file.VERSION`, add a step here, and commit a new file beside the old ones in the tests.
MIGRATIONS: dict[int, Callable[[Parts], Parts]] = {}

_EXTRA = "extras/"
_DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Record(NamedTuple):
    """A memory as plain data."""

    settings: dict[str, Any]  # JSON values, from which it is built
    dtype: torch.dtype
    tensors: dict[str, Tensor]  # its state
    extras: dict[str, Any]  # tensors and JSON values


def save(path: Path, record: Record, known: str | None) -> str:
    """Replace the file, unless it has changed from the checksum `known`. Returns the new one."""
    parts = _take_apart(record)
    with sealed_file.locked(path):
        if known and path.exists() and sealed_file.stated_checksum(path) != known:
            raise MemoryFileError(
                f"{str(path)!r} has changed since this memory was loaded or saved, and saving "
                "would lose that change; append within EpisodicTimeline.editing(path), "
                "save under another name, or pass force=True"
            )
        return sealed_file.write(path, *parts)


def load(
    path: Path, build: Callable[[Record], Memory], encoder: Mapping[str, Any] | None
) -> tuple[Memory, str]:
    """What `build` makes of the file's record, and the file's checksum."""
    contents = sealed_file.read(path)
    parts = contents.description, contents.tensors
    try:
        for version in range(contents.version, sealed_file.VERSION):
            parts = MIGRATIONS[version](parts)
        with torch.device("cpu"), torch.inference_mode(False):
            record = _put_together(*parts)
            memory = build(record)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise refusal(path, f"it is damaged ({cause})") from error
    if encoder is not None:
        check_encoder(path, record.extras.get("encoder"), encoder)
    return memory, contents.checksum


def check_encoder(path: Path, stored: Any, given: Mapping[str, Any]) -> None:
    """Embeddings of two encoders cannot be compared, even where their sizes agree."""
    if stored != given and stored != json.loads(json.dumps(dict(given))):
        made = "no named encoder" if stored is None else f"the encoder {name_encoder(stored)}"
        raise MemoryFileError(
            f"{str(path)!r} was made with {made}, and cannot be used with {name_encoder(given)}"
        )


def name_encoder(identity: Any) -> str:
    """An identity as one short line, such as `thumbnail (size=13)`."""
    if not isinstance(identity, Mapping):
        return str(identity)
    details = ", ".join(
        f"{key}={'{...}' if isinstance(value, Mapping) else value}"
        for key, value in identity.items()
        if key != "encoder"
    )
    return f"{identity.get('encoder', '')} ({details})".removesuffix(" ()").lstrip()


def _take_apart(record: Record) -> Parts:
    tensors, values = dict(record.tensors), {}
    if (inputs := tensors.get("inputs")) is not None and inputs.dtype == record.dtype:
        tensors["inputs"] = _halved(inputs)  # loading gives them the memory's dtype again
    for key, value in record.extras.items():
        if not isinstance(key, str):
            raise TypeError(f"the keys of extras must be strings, not {key!r}")
        if isinstance(value, Tensor):
            tensors[_EXTRA + key] = value.detach().clone()  # safetensors refuses shared memory
            continue
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError) as error:
            raise TypeError(f"extras[{key!r}] must be a tensor or JSON values: {error}") from error
        values[key] = value
    dtype = str(record.dtype).removeprefix("torch.")
    return {"settings": record.settings, "dtype": dtype, "extras": values}, tensors


def _halved(values: Tensor) -> Tensor:
    """`values` as float16, if that loses nothing."""
    pieces = values.reshape(-1).split(2**20)
    exact = not values.is_meta and all(torch.equal(part.half().to(part), part) for part in pieces)
    return values.half() if exact and values.numel() else values


def _put_together(description: dict[str, Any], tensors: dict[str, Tensor]) -> Record:
    settings, extras, state = dict(description["settings"]), dict(description["extras"]), {}
    for name, value in tensors.items():
        if name.startswith(_EXTRA):
            extras[name.removeprefix(_EXTRA)] = value.clone()
        else:
            state[name] = value
    return Record(settings, _DTYPES[description["dtype"]], state, extras)
