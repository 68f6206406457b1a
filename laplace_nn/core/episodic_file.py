"""An `EpisodicTimeline` as a memory file: what goes into one, and who may write it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any

import torch

from laplace_nn.core.timescales import Timescales
from laplace_nn.storage import memory_file, sealed_file
from laplace_nn.storage.sealed_file import FilePath

Identity = Mapping[str, Any] | None  # of an encoder
Seen = dict[str, str]  # the checksum of each file, as a memory last saw it


def save(record: memory_file.Record, path: FilePath, seen: Seen, force: bool) -> Seen:
    """Write the file, unless it has changed since it was `seen`."""
    file = sealed_file.resolve(path)
    checksum = memory_file.save(file, record, None if force else seen.get(str(file)))
    return seen | {str(file): checksum}  # a new dict, since a shallow copy shares the old one


def load(kind: type, path: FilePath, encoder: Identity) -> tuple[Any, Seen]:
    """A memory of that class."""
    file = sealed_file.resolve(path)
    memory, checksum = memory_file.load(file, partial(from_record, kind), encoder)
    return memory, {str(file): checksum}


@contextmanager
def editing(
    kind: Any,
    path: FilePath,
    create: Callable[[], Any] | None,
    encoder: Identity,
    timeout: float | None,
) -> Iterator[Any]:
    """Hold the file's lock from loading or creating a memory until it is saved."""
    file = sealed_file.resolve(path)
    with sealed_file.locked(file, timeout):
        if create is None or file.exists():
            memory = kind.load(file, encoder=encoder)
        else:
            memory = create()
            if encoder is not None:
                memory.extras["encoder"] = dict(encoder)
        yield memory
        memory.save(file)


def record_of(memory: Any, dtype: torch.dtype) -> memory_file.Record:
    """What the file of a memory in that precision holds."""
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
    # The file has the settings already.
    tensors = {k: v for k, v in memory.state_dict().items() if not k.endswith("_extra_state")}
    tensors |= {} if memory.mask is None else {"mask": memory.mask}
    return memory_file.Record(settings, dtype, tensors, memory.extras)


def from_record(kind: type, record: memory_file.Record) -> Any:
    """A memory of that class, from what its file held."""
    settings, state = dict(record.settings), dict(record.tensors)
    for name in ("working", "episodic"):
        settings[name] = Timescales(**settings[name])
    # The constructor allocates no state, and loading allocates only what the file holds.
    memory = kind(**settings, mask=state.pop("mask", None)).to(record.dtype)
    memory.load_state_dict(state)
    memory.extras = record.extras
    return memory
