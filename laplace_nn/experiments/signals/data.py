"""Labelled signals from an archive's `.ts` files or from one `.npz`, in three splits."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile, ZipFile, is_zipfile

import numpy as np
import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.experiments.signals import ts_file
from laplace_nn.experiments.signals.ts_file import Series
from laplace_nn.experiments.training.learner import generator

_HELD = 0.15  # the share that validates, and without an archive's split also the share that tests
_ENDINGS = {"train": "_train.ts", "test": "_test.ts"}
_VARIANT = r"(_eq|_nmv|Dimension\d+)*"  # equal lengths, no missing values, one channel
_BYTES_A_BYTE = 8  # of memory, for a byte of the file

Cases = list[tuple[Series, str]]


class Signal(NamedTuple):
    times: Tensor  # [T], from 0, in typical gaps of the file
    values: Tensor  # [T,channels], standardised by the training signals
    label: int


class Dataset(NamedTuple):
    splits: dict[str, list[Signal]]
    channels: int
    classes: int


def load(root: Path) -> Dataset:
    """From an `.npz`; or from a zip file, a folder or either of `*_TRAIN.ts` and `*_TEST.ts`."""
    if not root.exists():
        raise FileNotFoundError(f"data.root does not exist: {str(root)!r}")
    if root.is_dir() and not _ts_files(root) and (arrays := sorted(root.glob("*.npz"))):
        if len(arrays) > 1:
            raise _several(root, [file.name for file in arrays], "one of them")
        root = arrays[0]
    if root.suffix.lower() == ".npz":
        test, validation, train = _hold_out(_of_arrays(root), 2)
    else:
        given, test = (list(cases) for cases in _of_archive(root))
        validation, train = _hold_out(given, 1)
    splits = {"train": train, "validation": validation, "test": test}
    if empty := [name for name, cases in splits.items() if not cases]:
        raise ValueError(f"{str(root)!r} has too few signals: none is left for {empty[0]}")
    return _prepare(splits, repr(str(root)))


def with_backwards(dataset: Dataset) -> Dataset:
    """Each signal also played backwards, as a class of its own."""

    def turned(signal: Signal) -> Signal:
        times, values, label = signal
        return Signal(times[-1] - times.flip(0), values.flip(0), label + dataset.classes)

    splits = {name: [*own, *map(turned, own)] for name, own in dataset.splits.items()}
    return Dataset(splits, dataset.channels, 2 * dataset.classes)


def _hold_out(cases: Cases, parts: int) -> list[Cases]:
    """So many random shares, and the rest. They are the same for every seed."""
    order, size = torch.randperm(len(cases), generator=generator("test")), round(_HELD * len(cases))
    shares = order.split([size] * parts + [len(cases) - parts * size])
    return [[cases[index] for index in share.tolist()] for share in shares]


def _of_arrays(path: Path) -> Cases:
    problem = (
        f"{str(path)!r} must hold `values` [steps,channels] of all signals end to end, "
        "their `lengths`, and as many `labels`"
    )
    try:
        with ZipFile(path) as archive:
            _check_size(sum(item.file_size for item in archive.infolist()))
        with np.load(path, allow_pickle=False) as arrays:
            values, lengths, labels = (arrays[key] for key in ("values", "lengths", "labels"))
        values = values.astype(float).reshape(len(values), -1)
    except (BadZipFile, KeyError, ValueError, TypeError, EOFError) as error:
        raise ValueError(problem) from error
    if lengths.ndim != 1 or lengths.dtype.kind not in "iu" or lengths.shape != labels.shape:
        raise ValueError(problem)
    if lengths.sum() != len(values) or (lengths < 1).any():
        raise ValueError(problem)
    signals = np.split(values, lengths.cumsum()[:-1].astype(int))
    return [(_without_zeros(x), str(y)) for x, y in zip(signals, labels, strict=True)]


def _without_zeros(values: np.ndarray) -> Series:
    """Arrays are padded with rows of zeros, at either end. In a `.ts` file zeros are samples."""
    (used,) = np.nan_to_num(values).any(1).nonzero()
    kept = slice(used[0], used[-1] + 1) if len(used) else slice(None)
    return np.arange(len(values), dtype=float)[kept], values[kept]


def _of_archive(root: Path) -> Iterator[Cases]:
    """The training cases, and the test cases."""
    if root.is_file() and is_zipfile(root):
        try:
            with ZipFile(root) as archive:
                names = [name for name in archive.namelist() if not Path(name).name.startswith(".")]
                for name in _pair(names, root):
                    _check_size(archive.getinfo(name).file_size)
                    with io.TextIOWrapper(archive.open(name), "utf-8-sig", "replace") as lines:
                        yield list(ts_file.parse(lines, repr(name)))
        except BadZipFile as error:
            raise ValueError(f"{str(root)!r} is a damaged zip file: {error}") from error
        return
    stem = root.name.rpartition("_")[0] if root.is_file() else None
    files = _ts_files(root if root.is_dir() else root.parent)
    chosen = [str(file) for file in files if stem in (None, file.name.rpartition("_")[0])]
    for path in map(Path, _pair(chosen, root)):
        _check_size(path.stat().st_size)
        with path.open(encoding="utf-8-sig", errors="replace") as lines:
            yield list(ts_file.parse(lines, repr(str(path))))


def _ts_files(folder: Path) -> list[Path]:
    return [
        file for file in folder.iterdir() if file.suffix.lower() == ".ts" and file.name[0] != "."
    ]


def _pair(names: list[str], root: Path) -> list[str]:
    """The two files of one problem. Archives add variants with longer names, such as `_eq`."""
    firsts = sorted((n for n in names if n.lower().endswith(_ENDINGS["train"])), key=len)
    stems = [name[: -len(_ENDINGS["train"])] for name in firsts]
    if not all(re.fullmatch(re.escape(stems[0]) + _VARIANT, stem) for stem in stems):
        raise _several(root, firsts, "one's _TRAIN.ts" + ", unpacked" * root.is_file())
    seconds = [n for n in names if stems and n.lower() == stems[0].lower() + _ENDINGS["test"]]
    if not seconds:
        raise ValueError(f"{str(root)!r} leads to no NAME_TRAIN.ts with its NAME_TEST.ts, or .npz")
    return [firsts[0], seconds[0]]


def _several(root: Path, files: list[str], choice: str) -> ValueError:
    names = ", ".join(Path(file).name for file in files[:5]) + ", ..." * (len(files) > 5)
    return ValueError(f"{str(root)!r} holds several problems ({names}); give data.root {choice}")


def _check_size(size: int) -> None:
    checks.fits("the data", _BYTES_A_BYTE * size, torch.device("cpu"), "take a smaller problem")


def _prepare(splits: dict[str, Cases], name: str) -> Dataset:
    every = [case for cases in splits.values() for case in cases]
    if len(counts := {values.shape[1] for (_, values), _ in every}) > 1:
        raise ValueError(f"the signals of {name} differ in their channels: {sorted(counts)}")
    if any(np.isinf(values).any() for (_, values), _ in every):
        raise ValueError(f"{name} holds infinite values")
    labels = {label: index for index, label in enumerate(sorted({label for _, label in every}))}
    whole = {key: [(_present(*x, name), y) for x, y in cases] for key, cases in splits.items()}
    known = np.ma.masked_invalid(np.concatenate([values for (_, values), _ in whole["train"]]))
    mean, spread = known.mean(0).filled(0), known.std(0).filled(0)
    spread[spread < 1e-12 * abs(mean)] = 0  # a constant channel has only its rounding
    gaps = np.concatenate([np.diff(times) for (times, _), _ in whole["train"]])
    gap = np.median(gaps) if len(gaps) else 1.0

    def signal(times: np.ndarray, values: np.ndarray, label: str) -> Signal:
        values = (values - mean) / np.where(spread > 0, spread, 1)
        filled = [
            np.interp(times, times[seen], column[seen]) if seen.any() else np.zeros(len(times))
            for column, seen in zip(values.T, ~np.isnan(values.T), strict=True)
        ]
        steps, samples = (times - times[0]) / gap, np.stack(filled, 1)
        return Signal(torch.from_numpy(steps), torch.from_numpy(samples).float(), labels[label])

    signals = {key: [signal(*x, y) for x, y in cases] for key, cases in whole.items()}
    return Dataset(signals, counts.pop(), len(labels))


def _present(times: np.ndarray, values: np.ndarray, name: str) -> Series:
    """Without the rows in which every value is missing, such as padding."""
    present = ~np.isnan(values).all(1)
    if not present.any():
        raise ValueError(f"a signal of {name} has no values")
    return times[present], values[present]
