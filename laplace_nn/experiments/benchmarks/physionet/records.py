"""The PhysioNet/CinC Challenge 2012 (ODC-By 1.0) and Raindrop's five splits: fetch and read."""

import csv
import pickletools
import re
import tarfile
import zlib
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from laplace_nn.experiments import download

VARIABLES = (
    *("ALP", "ALT", "AST", "Albumin", "BUN", "Bilirubin", "Cholesterol", "Creatinine", "DiasABP"),
    *("FiO2", "GCS", "Glucose", "HCO3", "HCT", "HR", "K", "Lactate", "MAP", "MechVent", "Mg"),
    *("NIDiasABP", "NIMAP", "NISysABP", "Na", "PaCO2", "PaO2", "Platelets", "RespRate", "SaO2"),
    *("SysABP", "Temp", "TroponinI", "TroponinT", "Urine", "WBC", "pH"),
)
DESCRIPTORS = ("Age", "Height", "Weight", "Gender", "ICUType")  # at admission; -1 is unknown
MINUTES = 48 * 60
PARTS = ("train", "validation", "test")
SPLITS = 5

_NAMES = np.array(VARIABLES + DESCRIPTORS, "S12")  # a name's index is its code
_BY_NAME = _NAMES.argsort()
_LINE = [("hour", "i8"), ("minute", "i8"), ("name", "S12"), ("value", "f8")]
_RECORD = re.compile(r"(\d+)\.txt")
_OUTCOMES = re.compile(r"Outcomes-[abc]\.txt")
_SPELLINGS = {"train": 0, "val": 1, "validation": 1, "test": 2}


class Measurements(NamedTuple):
    """One entry for each measurement, all `[M]`, in order of stay and then of time."""

    stay: Tensor
    minute: Tensor
    variable: Tensor
    value: Tensor

    def where(self, kept: Tensor) -> "Measurements":
        return Measurements(*(column[kept] for column in self))


class Stays(NamedTuple):
    measurements: Measurements
    descriptors: Tensor  # [N,5]
    died: Tensor  # [N]
    parts: Tensor  # [N,splits]: the index in PARTS


def locate(root: str | None, url: str, splits_url: str) -> Path:
    """The folder of the archives, the outcomes and `splits.csv`."""
    folder = download.locate(root, "physionet", lambda into: _download(url, splits_url, into))
    return folder / "physionet-2012" if (folder / "physionet-2012").is_dir() else folder


def load(folder: Path) -> Stays:
    """The stays that `splits.csv` lists, in its order. The last folder read stays in memory."""
    files = sorted([*folder.glob("*.*"), *folder.glob("set-?/*.txt")])
    return _load(folder.resolve(), tuple((file, file.stat().st_mtime_ns) for file in files))


@lru_cache(maxsize=1)
def _load(folder: Path, versions: tuple[tuple[Path, int], ...]) -> Stays:
    parts = _read_splits(folder / "splits.csv")
    records, died = _read_files(folder)
    for what, known in (("record", records), ("outcome", died)):
        if missing := parts.keys() - known.keys():
            raise ValueError(
                f"{str(folder)!r} has no {what} for {len(missing)} stays, such as {min(missing)}: "
                "it needs set-a, set-b and set-c, and Outcomes-a.txt to Outcomes-c.txt"
            )
    tables = [_parse(number, records[number]) for number in parts]
    stay = torch.repeat_interleave(torch.tensor([len(table) for table in tables]))
    minute, code, value = torch.from_numpy(np.concatenate(tables)).T
    everything = Measurements(stay, minute.long(), code.long(), value)
    admission = everything.where((code >= len(VARIABLES)) & (minute == 0))
    descriptors = np.full((len(parts), len(DESCRIPTORS)), -1, np.float32)
    descriptors[admission.stay, admission.variable - len(VARIABLES)] = admission.value
    return Stays(
        everything.where(code < len(VARIABLES)),
        torch.from_numpy(descriptors),
        torch.tensor([died[number] for number in parts]),
        torch.tensor(list(parts.values())),
    )


def split_indices(content: bytes, count: int) -> list[np.ndarray]:
    """The three arrays of indices in one of Raindrop's split files.

    The file is a pickle, and loading one runs whatever it says. So its instructions are only
    listed, and the numbers are taken from the strings of bytes among them.
    """
    start = 10 + int.from_bytes(content[8:10], "little")  # after the .npy header
    try:
        arguments = [argument for _, argument, _ in pickletools.genops(content[start:])]
    except ValueError as error:
        raise ValueError("a split file is damaged") from error
    strings = [each for each in arguments if isinstance(each, bytes) and len(each) >= 4]
    size = sum(map(len, strings)) // count
    if len(strings) == len(PARTS) and size in (4, 8):
        indices = [np.frombuffer(string, f"<i{size}") for string in strings]
        if np.array_equal(np.sort(np.concatenate(indices)), np.arange(count)):
            return indices
    raise ValueError(f"a split file does not divide {count} stays in three")


def _parse(number: int, content: bytes) -> np.ndarray:
    """A record's rows of minute, code and value, by time."""
    try:
        lines = content.decode().replace(":", ",").splitlines()
        rows = np.loadtxt(lines, _LINE, delimiter=",", skiprows=1, ndmin=1)
    except ValueError as error:
        raise ValueError(f"record {number} has a line that is not HH:MM,name,value") from error
    codes = _BY_NAME[_NAMES.searchsorted(rows["name"], sorter=_BY_NAME) % len(_NAMES)]
    table = np.stack([60 * rows["hour"] + rows["minute"], codes, rows["value"]], 1, dtype="f4")
    table = table[_NAMES[codes] == rows["name"]]
    if not np.isfinite(table).all() or ((table[:, 0] < 0) | (table[:, 0] > MINUTES)).any():
        raise ValueError(
            f"record {number} has a time beyond 48 hours, or a value that is not finite"
        )
    return table[table[:, 0].argsort(kind="stable")]


def _read_splits(path: Path) -> dict[int, list[int]]:
    if not path.is_file():
        raise FileNotFoundError(
            f"there is no {str(path)!r}: without data.root, it is made from Raindrop's files"
        )
    try:
        _, *rows = filter(None, csv.reader(path.read_text(encoding="utf-8").splitlines()))
        parts = {int(number): [_SPELLINGS[name] for name in names] for number, *names in rows}
    except (ValueError, KeyError, csv.Error):
        parts = {}
    if {len(each) for each in parts.values()} != {SPLITS}:
        raise ValueError(f"each row of {str(path)!r} needs a RecordID and five of train, val, test")
    return parts


def _read_files(folder: Path) -> tuple[dict[int, bytes], dict[int, bool]]:
    """The text of each record, and whether its patient died."""
    records, died = {}, {}
    for name, content in _files(folder):
        if record := _RECORD.fullmatch(name):
            records[int(record[1])] = content
        elif _OUTCOMES.fullmatch(name):
            for line in content.split()[1:]:
                if not (row := re.fullmatch(rb"(\d+),.*,([01])", line)):
                    raise ValueError(
                        f"{name} has a row without a RecordID and an outcome of 0 or 1"
                    )
                died[int(row[1])] = row[2] == b"1"
    return records, died


def _files(folder: Path) -> Iterator[tuple[str, bytes]]:
    """The text files in the folder, its sets and its archives. Nothing is unpacked to disk."""
    for path in sorted([*folder.glob("*.txt"), *folder.glob("set-?/*.txt")]):
        yield path.name, path.read_bytes()
    for path in sorted(folder.glob("*.tar.gz")):
        try:
            with tarfile.open(path, "r|gz") as archive:
                for member in archive:
                    if member.offset_data + member.size > download.LARGEST:
                        raise ValueError(f"{str(path)!r} unpacks to far more than the records have")
                    if member.isfile() and (file := archive.extractfile(member)):
                        yield Path(member.name).name, file.read()
        except (tarfile.TarError, EOFError, zlib.error) as error:
            raise ValueError(f"{str(path)!r} is not a whole archive") from error


def _download(url: str, splits_url: str, folder: Path) -> None:
    for letter in "abc":
        for name in (f"set-{letter}.tar.gz", f"Outcomes-{letter}.txt"):
            (folder / name).write_bytes(download.fetch(f"{url.rstrip('/')}/{name}"))
    # Raindrop counts the stays in order of their numbers, without those that measured nothing.
    records = sorted(_read_files(folder)[0].items())
    numbers = [n for n, text in records if (_parse(n, text)[:, 1] < len(VARIABLES)).any()]
    if not numbers:
        raise ValueError("the archives hold no records")
    table = np.empty((len(numbers), 1 + SPLITS), object)
    table[:, 0] = numbers
    for split in range(1, SPLITS + 1):
        content = download.fetch(f"{splits_url.rstrip('/')}/phy12_split{split}.npy")
        for part, indices in zip(PARTS, split_indices(content, len(numbers)), strict=True):
            table[indices, split] = part
    header = ",".join(["RecordID", *(f"split{split}" for split in range(1, SPLITS + 1))])
    np.savetxt(folder / "splits.csv", table, "%s", ",", header=header, comments="")
    load(folder)
