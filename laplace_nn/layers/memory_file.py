"""An episodic timeline as the contents of a memory file, and back."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from laplace_nn.core.timescales import Timescales
from laplace_nn.storage import sealed_file
from laplace_nn.storage.sealed_file import MemoryFileError, refusal

if TYPE_CHECKING:
    from laplace_nn.layers.episodic_timeline import EpisodicTimeline

Timeline = TypeVar("Timeline", bound="EpisodicTimeline")
Parts = tuple[dict[str, Any], dict[str, Tensor]]  # the description and the tensors

# MIGRATIONS[v] turns the parts of version v into those of v + 1. To change the format, raise
# `sealed_file.VERSION`, add a step here, and commit a new file beside the old ones in the tests.
MIGRATIONS: dict[int, Callable[[Parts], Parts]] = {}

_EXTRA = "extras/"
_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def save(memory: "EpisodicTimeline", path: Path, force: bool) -> None:
    parts = _take_apart(memory)
    with sealed_file.locked(path):
        known = None if force else memory._checksums.get(str(path))
        if known and path.exists() and sealed_file.stated_checksum(path) != known:
            raise MemoryFileError(
                f"{str(path)!r} has changed since this memory was loaded or saved, and saving "
                "would lose that change; append within EpisodicTimeline.editing(path), "
                "save under another name, or pass force=True"
            )
        # A new dict, since a shallow copy of the memory shares the old one.
        memory._checksums = {**memory._checksums, str(path): sealed_file.write(path, *parts)}


def load(kind: type[Timeline], path: Path, encoder: Mapping[str, Any] | None) -> Timeline:
    contents = sealed_file.read(path)
    parts = contents.description, contents.tensors
    try:
        for version in range(contents.version, sealed_file.VERSION):
            parts = MIGRATIONS[version](parts)
        with torch.device("cpu"), torch.inference_mode(False):
            memory = _put_together(kind, *parts)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise refusal(path, f"it is damaged ({cause})") from error
    if encoder is not None:
        check_encoder(path, memory.extras.get("encoder"), encoder)
    memory._checksums = {str(path): contents.checksum}
    return memory


def check_encoder(path: Path, stored: Any, given: Mapping[str, Any]) -> None:
    """Embeddings of two encoders cannot be compared, even where their sizes agree."""
    if stored != json.loads(json.dumps(dict(given))):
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


def _take_apart(memory: "EpisodicTimeline") -> Parts:
    tensors, values = dict(memory.state_dict()), {}
    if memory.mask is not None:
        tensors["mask"] = memory.mask
    for key, value in memory.extras.items():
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
    settings = {
        "n_features": memory.n_features,
        "working": asdict(memory.working),
        "episodic": asdict(memory.episodic),
        "dt": memory.dt,
        "storage": memory.storage,
        "stateful": bool(memory.stateful),
        "tolerance": memory.tolerance,
        "learnable": memory.units.stretch is not None,
    }
    dtype = str(memory._precision).removeprefix("torch.")
    return {"settings": settings, "dtype": dtype, "extras": values}, tensors


def _put_together(
    kind: type[Timeline], description: dict[str, Any], tensors: dict[str, Tensor]
) -> Timeline:
    settings = dict(description["settings"])
    for name in ("working", "episodic"):
        settings[name] = Timescales(**settings[name])
    state = {name: value for name, value in tensors.items() if not name.startswith(_EXTRA)}
    # The constructor allocates no state, and loading allocates only what the file holds.
    memory = kind(**settings, mask=state.pop("mask", None)).to(_DTYPES[description["dtype"]])
    memory.load_state_dict(state)
    memory.extras = dict(description["extras"])
    for name, value in tensors.items():
        if name.startswith(_EXTRA):
            memory.extras[name.removeprefix(_EXTRA)] = value.clone()
    return memory
