"""A `Forecaster` as a file. docs/reference/memory-files.md specifies the format."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import datetime
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from laplace_nn.events.history import Design, HistoryModel
from laplace_nn.events.log import EventLog, Reading
from laplace_nn.storage import sealed_file
from laplace_nn.storage.sealed_file import FilePath, Kind

KIND = Kind("laplace-nn/forecaster", 1, "forecaster")
_WEIGHTS = "network."


def is_saved(path: Path) -> bool:
    """Whether it begins as such a file does, and so is no log."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(9)[5:] == b"\0\0\0{"


@contextmanager
def claimed(path: FilePath) -> Iterator[Path]:
    """The file, locked. Raises unless a forecaster may be written there."""
    target = sealed_file.resolve(path)
    with sealed_file.locked(target):
        if target.exists() and target.stat().st_size and not sealed_file.is_of(KIND, target):
            raise FileExistsError(
                f"cannot save {str(target)!r}: another kind of file has that name"
            )
        yield target


def write(
    path: FilePath, log: EventLog, finished: np.ndarray, learn: Callable[[], HistoryModel]
) -> None:
    with claimed(path) as target:
        model, reading = learn(), asdict(log.reading)
        arrays = {"times": log.times, "events": log.events, "cases": log.cases}
        arrays |= {"finished": finished, "skipped_lines": reading.pop("skipped_lines")}
        weights = {} if model.network is None else model.network.state_dict()
        tensors = {name: torch.tensor(array) for name, array in arrays.items()}
        tensors |= {_WEIGHTS + name: value.detach().clone() for name, value in weights.items()}
        description = {
            "event_names": log.event_names,
            "case_names": log.case_names,
            "end": log.end and log.end.isoformat(),
            "reading": reading,
            "design": model.design._asdict(),
        }
        sealed_file.write(target, description, tensors, KIND)


def read(path: FilePath) -> tuple[EventLog, np.ndarray, tuple[Design, dict[str, Tensor]]]:
    """The log, which of its rows belong to finished cases, and what was learned."""
    _, stated, tensors, _ = sealed_file.read(sealed_file.resolve(path), KIND)
    with blaming(path):
        keys = "times", "events", "cases", "finished", "skipped_lines"
        times, events, cases, finished, skipped = (tensors[key].numpy().copy() for key in keys)
        names = stated["event_names"], stated["case_names"]
        if not times.shape == events.shape == cases.shape == finished.shape == (len(times),):
            raise ValueError("its columns differ in length")
        if not 0 <= events.min() <= events.max() < len(names[0]):
            raise ValueError("an event has no name")
        end = stated["end"] and datetime.fromisoformat(stated["end"])
        reading = Reading(**stated["reading"], skipped_lines=skipped)
        weights = {
            k.removeprefix(_WEIGHTS): v for k, v in tensors.items() if k.startswith(_WEIGHTS)
        }
        log = EventLog(times, events, cases, *names, end, reading)
        return log, finished, (Design(**stated["design"]), weights)


@contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """A file that is whole, but was not written by `write`."""
    try:
        yield
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        cause = f"it holds no whole forecaster ({str(error).splitlines()[0]})"
        raise sealed_file.refusal(sealed_file.resolve(path), cause) from error
