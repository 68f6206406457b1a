"""Sequences of events from a log, or from EasyTPP's JSON, in three splits."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from laplace_nn.core import checks
from laplace_nn.events import EventLog, read_log
from laplace_nn.experiments.training.learner import Batch

_NAMES = {
    "train": ("train",),
    "validation": ("dev", "validation", "valid", "val"),
    "test": ("test",),
}
_ENDINGS = (".json", ".jsonl", ".csv")
_PLAIN = {"case_column": "sequence", "time_column": "time", "event_column": "mark"}
_HELD = 0.15  # of a single log, for validation and again for the test

Case = tuple[list[str], np.ndarray]  # names, and the gap before each


class Dataset(NamedTuple):
    """Each split is `events` and `gaps` `[N,T]`, padded at the end, and `lengths` `[N]`."""

    splits: dict[str, Batch]
    n_events: int
    shortest: float
    typical: float
    longest: float


def load(root: Path, window: int, options: dict[str, Any]) -> Dataset:
    """From a folder with a file for each split, or from one log. `options` are `read_log`'s."""
    if not root.exists():
        raise FileNotFoundError(f"data.root does not exist: {str(root)!r}")
    if checks.count("data.window", window) < 2:
        raise ValueError("data.window must be 2 or more")
    if root.is_dir():
        cases = {split: _windows(_read(_find(root, split), options), window) for split in _NAMES}
    else:
        every = _windows(_read(root, options), window)
        held = round(_HELD * len(every))
        cuts = 0, len(every) - 2 * held, len(every) - held, len(every)
        cases = {split: every[cuts[i] : cuts[i + 1]] for i, split in enumerate(_NAMES)}
    if empty := [split for split, own in cases.items() if not own]:
        hint = "" if root.is_dir() else "; a lower data.window cuts a stream into more"
        raise ValueError(f"{str(root)!r} leaves no sequence of two events for {empty[0]}{hint}")
    names = sorted({name for own in cases.values() for events, _ in own for name in events})
    index = {name: number for number, name in enumerate(names)}

    def padded(own: list[Case]) -> Batch:
        events = [torch.tensor([index[name] for name in events]) for events, _ in own]
        gaps = [torch.tensor(gaps, dtype=torch.float32) for _, gaps in own]
        lengths = torch.tensor([len(each) for each in events])
        return pad_sequence(events, True), pad_sequence(gaps, True), lengths

    waits = np.concatenate([gaps[1:] for _, gaps in cases["train"]])
    if not waits.any():
        raise ValueError(f"in {str(root)!r} no time passes between the events of a sequence")
    low, typical, high = np.quantile(waits[waits > 0], [0.001, 0.5, 1]).tolist()
    splits = {split: padded(own) for split, own in cases.items()}
    return Dataset(splits, len(names), max(low, high * 1e-12), typical, high)


def _find(folder: Path, split: str) -> Path:
    files = (folder / (name + ending) for name in _NAMES[split] for ending in _ENDINGS)
    if (found := next(filter(Path.is_file, files), None)) is None:
        raise FileNotFoundError(
            f"{str(folder)!r} has no {_NAMES[split][0]}.json or .csv. Pickles are not read"
        )
    return found


def _read(path: Path, options: dict[str, Any]) -> list[Case]:
    if path.suffix.lower() in (".pkl", ".pickle"):
        raise ValueError(f"{str(path)!r} is a pickle, which could run code; take EasyTPP's JSON")
    if path.suffix.lower() in (".json", ".jsonl"):
        return _of_json(path)
    with path.open("rb") as file:
        is_plain = file.readline(100).strip() == b"sequence,time,mark"
    plain: dict[str, Any] = {**_PLAIN, "time_format": "number"} if is_plain else {}
    return _of_log(read_log(path, **(plain | options)))


def _of_log(log: EventLog) -> list[Case]:
    cuts = np.flatnonzero(log.starts)[1:]
    names = np.split(np.array(log.names, object), cuts)
    gaps = (np.diff(times, prepend=times[0]) for times in np.split(log.times, cuts))
    return [(own.tolist(), waits) for own, waits in zip(names, gaps, strict=True)]


def _of_json(path: Path) -> list[Case]:
    """A list of sequences, or one on each line."""
    checks.fits("the data", 16 * path.stat().st_size, torch.device("cpu"), "take a part of it")
    try:
        text = path.read_text("utf-8-sig").strip()
        lines = filter(str.strip, text.splitlines())
        records = json.loads(text) if text.startswith("[") else map(json.loads, lines)
        return [_of_record(record) for record in records]
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(
            f"{str(path)!r} is not in EasyTPP's form, where each sequence has `type_event` and as "
            f"many `time_since_last_event` or `time_since_start` ({error})"
        ) from error


def _of_record(record: dict[str, Any]) -> Case:
    names = [str(kind) for kind in record["type_event"]]
    if "time_since_last_event" in record:
        gaps = np.array(record["time_since_last_event"], dtype=float)
    else:
        times = np.array(record["time_since_start"], dtype=float)
        gaps = np.diff(times, prepend=times[:1])
    if gaps.shape != (len(names),) or not (np.isfinite(gaps) & (gaps >= 0)).all():
        raise ValueError("the times must be finite and in order, one for each event")
    return names, gaps


def _windows(cases: list[Case], size: int) -> list[Case]:
    """A window begins with the last event of the one before, so that every wait is scored once."""
    return [
        (names[first : first + size], gaps[first : first + size])
        for names, gaps in cases
        for first in range(0, len(names) - 1, size - 1)
    ]
