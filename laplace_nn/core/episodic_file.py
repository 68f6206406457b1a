"""An `EpisodicTimeline` as a memory file: what goes into one, and who may write it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any

from laplace_nn.core.timescales import Timescales
from laplace_nn.storage import memory_file, sealed_file
from laplace_nn.storage.sealed_file import FilePath

Identity = Mapping[str, Any] | None  # of an encoder


def save(memory: Any, path: FilePath, force: bool) -> None:
    """Write the file, unless it has changed since `memory` last saw it."""
    file = sealed_file.resolve(path)
    known = None if force else memory._checksums.get(str(file))
    checksum = memory_file.save(file, _record(memory), known)
    # A new dict, since a shallow copy of the memory shares the old one.
    memory._checksums = {**memory._checksums, str(file): checksum}


def load(kind: type, path: FilePath, encoder: Identity) -> Any:
    """A memory of that class."""
    file = sealed_file.resolve(path)
    memory, checksum = memory_file.load(file, partial(from_record, kind), encoder)
    memory._checksums = {str(file): checksum}
    return memory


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


def _record(memory: Any) -> memory_file.Record:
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
    return memory_file.Record(settings, memory._precision, tensors, memory.extras)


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
