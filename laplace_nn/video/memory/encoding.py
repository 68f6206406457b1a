"""The encoder of a memory, and what it makes of files and texts."""

import os
import warnings
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from laplace_nn.storage.memory_file import check_encoder
from laplace_nn.storage.sealed_file import FilePath
from laplace_nn.video.cache import entry_name
from laplace_nn.video.embedding import Embeddings, embed
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.errors import EncoderError, NoTextWarning
from laplace_nn.video.frames import check_source, read_frames
from laplace_nn.video.memory import keyframes
from laplace_nn.video.memory.recording import Recording
from laplace_nn.video.registry import ENCODERS, make_encoder
from laplace_nn.video.stills import is_image_name, list_images

Media = FilePath | Tensor | np.ndarray | Embeddings  # a file, a folder, or their embeddings
Samples = Callable[[], Iterable[tuple[Image.Image, Tensor]]]


class LazyEncoder:
    """Knows which encoder made a memory, and loads it only for a question that needs it."""

    def __init__(self, name: str | None, settings: dict[str, Any], identity: Any = None) -> None:
        self.name, self.settings, self.identity = name, settings, identity
        self.options: dict[str, Any] = {}  # CLIP's, as the user gave them
        self._encoder: FrameEncoder | None = None

    def give(self, **options: Any) -> None:
        self.options = {key: value for key, value in options.items() if value is not None}
        if self.name != "clip":
            self.options.pop("device", None)
            if self.options:
                option = next(iter(self.options))
                raise EncoderError(f"--{option} is for the clip encoder, not for {self.name}")

    def adopt(self, encoder: FrameEncoder, path: Path | None, samples: Samples) -> None:
        """Use `encoder`, unless the embeddings so far are another one's."""
        if self.identity is not None and not encoder.matches(self.identity, samples()):
            check_encoder(path or Path("memory"), self.identity, encoder.identity)
        self._encoder, self.name, self.identity = encoder, encoder.name, encoder.identity
        self.settings = getattr(encoder, "settings", {})

    def get(self, path: Path | None, samples: Samples) -> FrameEncoder:
        if self._encoder is None:
            self.adopt(self._make(), path, samples)
        assert self._encoder is not None
        return self._encoder

    def _make(self) -> FrameEncoder:
        if self.name is None:
            raise EncoderError(
                "this memory has no encoder, so it takes only embeddings; "
                "from Python, give encoder= to VideoMemory or to VideoMemory.load"
            )
        is_new = self.identity is None
        if not is_new and self.name not in ENCODERS:
            raise EncoderError(
                f"this memory's encoder, {self.name!r}, is not built in; "
                "from Python, give it to VideoMemory.load as encoder="
            )
        try:
            with warnings.catch_warnings():
                if is_new:
                    warnings.simplefilter("ignore", NoTextWarning)
                encoder = make_encoder(self.name, **{**self.settings, **self.options})
        except EncoderError as error:
            if is_new or self.name != "clip" or self.options:
                raise
            raise EncoderError(f"{error} (if the weights have moved, give --weights)") from error
        if is_new and reads_text(encoder):
            encoder.encode_text(["a"])  # fail now, and not after hours of footage
        return encoder


def reads_text(encoder: FrameEncoder) -> bool:
    return type(encoder).encode_text is not FrameEncoder.encode_text


def is_path(given: Any) -> bool:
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


def of_file(
    path: FilePath,
    encoder: FrameEncoder,
    fps: float,
    hold: float,
    *,
    strict: bool,
    cache: bool,
    progress: bool,
) -> Recording:
    """Watch a video, a still or a folder of frames."""
    source = check_source(path, fps)
    stamp, frames = keyframes.stamp(source), []
    if stamp and is_image_name(source):  # a photo is decoded once, for its vector and its picture
        frames = list(islice(read_frames(source, fps, strict=strict), 2))
    if len(frames) == 1:
        with torch.no_grad():
            vectors = encoder.encode_images([frames[0].image])
        vectors = unit_rows(vectors, None, f"the {encoder.name} encoder's embeddings")
        pictures = {0: keyframes.jpeg(frames[0].image)}
    else:
        vectors = embed(source, encoder, fps, strict=strict, cache=cache, progress=progress).vectors
        pictures = keyframes.take(source, vectors, fps, progress)
    recording = of_embeddings(os.path.abspath(source), vectors, fps, hold)  # noqa: PTH100 (no "..")
    recording.pictures, recording.stamp = {**pictures}, stamp
    if cache:
        recording.cached = entry_name(source, encoder, fps)
    if source.is_dir() and len(photos := list_images(source)) == len(vectors) > 1:
        recording.photos = [photo.name for photo in photos]
    return recording
