"""From files and embeddings to recordings."""

import os
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from laplace_nn.storage.sealed_file import FilePath
from laplace_nn.video.cache import entry_name
from laplace_nn.video.embedding import Embeddings, embed
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.frames import check_source, read_frames
from laplace_nn.video.memory import keyframes
from laplace_nn.video.memory.recording import Recording
from laplace_nn.video.stills import is_image_name, list_images

Media = FilePath | Tensor | np.ndarray | Embeddings  # a file, a folder, or their embeddings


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
