"""From files and embeddings to recordings."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from laplace_nn.storage.sealed_file import FilePath
from laplace_nn.video.cache import entry_name
from laplace_nn.video.damage import Damage
from laplace_nn.video.embedding import Embeddings, embed_showing, enough_side
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.errors import EncoderError
from laplace_nn.video.frames import check_source, sample
from laplace_nn.video.memory import keyframes
from laplace_nn.video.memory.recording import Recording
from laplace_nn.video.stills import is_image_name, list_images

Media = FilePath | Tensor | np.ndarray | Embeddings  # a file, a folder, or their embeddings


def is_path(given: Any) -> TypeGuard[FilePath]:
    return isinstance(given, str | os.PathLike)


def unit_rows(given: Any, features: int | None, what: str = "the embeddings") -> Tensor:
    """A copy of `[T,N]` or `[N]` numbers as float32 rows of unit length."""
    values = given.vectors if isinstance(given, Embeddings) else given
    if not isinstance(values, Tensor | np.ndarray):
        raise TypeError(f"{what} must be a path, a tensor or an array, not {type(given).__name__}")
    if isinstance(values, np.ndarray):
        values = torch.from_numpy(np.array(values, dtype=np.float32))
    rows = torch.atleast_2d(values.detach().to("cpu", torch.float32))
    if rows.ndim != 2 or not rows.numel() or features not in (None, rows.shape[1]):
        width = features or "N"
        raise ValueError(f"{what} must be [T,{width}] or [{width}], not {list(values.shape)}")
    lengths = rows.norm(dim=1, keepdim=True)
    if not (usable := lengths.isfinite() & (lengths > 0)).all():
        raise ValueError(f"row {int(usable.int().argmin())} of {what} is zeros, NaN or infinite")
    return rows / lengths


def of_embeddings(path: str, vectors: Tensor, fps: float, hold: float) -> Recording:
    """One vector is a still, and is shown for `hold` seconds."""
    still = len(vectors) == 1
    step = max(1, round(hold * fps)) / fps if still else 1 / fps
    seconds = torch.full([len(vectors)], step, dtype=torch.float64)
    return Recording(path, vectors, seconds, len(vectors) * step, still)


class Photo(NamedTuple):
    """A still that has been decoded, once, for its vector and its picture."""

    source: Path
    image: Image.Image
    stamp: list[int]


@dataclass
class Watcher:
    """Makes recordings of videos, stills and folders of frames. `encoder` is called on need."""

    encoder: Callable[[], FrameEncoder]
    fps: float
    hold: float
    strict: bool
    cache: bool = False
    progress: bool = False

    def watch(self, path: FilePath) -> Recording:
        opened = self.open(path)
        return self.of_photos([opened])[0] if isinstance(opened, Photo) else opened

    def open(self, path: FilePath) -> Recording | Photo:
        """A still is left for `of_photos`, since encoders are quicker with several at a time."""
        encoder, source, fps = self.encoder(), check_source(path, self.fps), self.fps
        if (stamp := keyframes.stamp(source)) and is_image_name(source):
            sampled = sample(source, fps, False, Damage(self.strict), enough_side(encoder))
            frames = list(islice(sampled, 2))
            if len(frames) == 1:
                return Photo(source, frames[0].image, stamp)
        picker = keyframes.Picker(source, fps)
        how = self.cache, self.progress, self.strict
        vectors = embed_showing(picker, source, encoder, fps, *how).vectors
        if not picker.pictures:
            picker.catch_up(vectors, self.progress)
        recording = self._recording(source, vectors, picker.pictures, stamp)
        if source.is_dir() and len(photos := list_images(source)) == len(vectors) > 1:
            recording.photos = [photo.name for photo in photos]
        return recording

    @torch.no_grad()
    def of_photos(self, photos: Sequence[Photo]) -> list[Recording]:
        encoder = self.encoder()
        what = f"the {encoder.name} encoder's embeddings"
        vectors = unit_rows(encoder.encode_images([photo.image for photo in photos]), None, what)
        if len(vectors) != len(photos):
            raise EncoderError(f"{what} have {len(vectors)} rows, not {len(photos)}")
        return [
            self._recording(source, vector, {0: keyframes.jpeg(image)}, stamp)
            for (source, image, stamp), vector in zip(photos, vectors.split(1), strict=True)
        ]

    def _recording(
        self, source: Path, vectors: Tensor, pictures: dict[int, bytes], stamp: list[int] | None
    ) -> Recording:
        path = os.path.abspath(source)  # noqa: PTH100 (no "..")
        recording = of_embeddings(path, vectors, self.fps, self.hold)
        recording.pictures, recording.stamp = {**pictures}, stamp
        if self.cache:
            recording.cached = entry_name(source, self.encoder(), self.fps)
        return recording
