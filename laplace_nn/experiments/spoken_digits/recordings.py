"""The Free Spoken Digit Dataset (Jackson et al., CC BY-SA 4.0): find it, fetch it, split it."""

import re
import wave
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile, ZipFile
from zlib import error as ZlibError

import numpy as np
import torch
from torch import Tensor

from laplace_nn.experiments import download

RATE = 8000
# The official test set is takes 0 to 4. Validation comes out of the official training set.
TAKES = {"test": range(5), "validation": range(5, 10), "train": range(10, 10**9)}

_NAME = re.compile(r"([0-9])_[A-Za-z0-9-]+_([0-9]{1,9})\.wav")


class Recording(NamedTuple):
    sound: Tensor  # [samples], from -1 to 1
    digit: int


def locate(root: str | None, url: str) -> Path:
    """The folder of recordings: `root`, or else the cache, filled from the zip file at `url`."""
    folder = download.locate(root, "spoken_digits", partial(_download, url), url)
    if not folder.is_dir():
        raise FileNotFoundError(f"data.root is not a folder: {str(folder)!r}")
    return folder / "recordings" if (folder / "recordings").is_dir() else folder


def load(folder: Path) -> dict[str, list[Recording]]:
    """The recordings of each split. Files with other names are left alone."""
    splits: dict[str, list[Recording]] = {split: [] for split in TAKES}
    for path in sorted(folder.iterdir()):
        if name := _NAME.fullmatch(path.name):
            for split, takes in TAKES.items():
                if int(name[2]) in takes:
                    splits[split].append(Recording(_read(path), int(name[1])))
    for split, recordings in splits.items():
        if not recordings:
            raise ValueError(
                f"{str(folder)!r} has no {split} recordings, such as "
                f"7_jackson_{TAKES[split].start}.wav (digit, speaker, take)"
            )
    return splits


def _read(path: Path) -> Tensor:
    try:
        with wave.open(str(path)) as file:
            form = file.getnchannels(), file.getsampwidth(), file.getframerate()
            promised, content = file.getnframes(), file.readframes(file.getnframes())
    except (wave.Error, EOFError) as error:
        raise ValueError(f"{str(path)!r} is not a readable WAV file") from error
    if form != (1, 2, RATE):
        raise ValueError(f"{str(path)!r} must be mono, 16-bit and {RATE} Hz")
    if not content or len(content) != 2 * promised:
        raise ValueError(f"{str(path)!r} is empty or cut short")
    return torch.from_numpy(np.frombuffer(content, "<i2").astype(np.float32) / 2**15)


def _download(url: str, folder: Path) -> None:
    """Unpack the recordings by their bare names, and check that all can be read."""
    try:
        archive = ZipFile(BytesIO(download.fetch(url)))
        wanted = [item for item in archive.infolist() if _NAME.fullmatch(Path(item.filename).name)]
        if sum(item.file_size for item in wanted) > download.LARGEST:
            raise ValueError(f"it unpacks to more than {download.LARGEST // 2**20} MB")
        for item in wanted:
            (folder / Path(item.filename).name).write_bytes(archive.read(item))
    except (BadZipFile, ZlibError) as error:
        raise ValueError(error) from error
    load(folder)
