"""From a file to its embeddings."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor

from laplace_nn.video import cache as disk
from laplace_nn.video.damage import Damage
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.errors import EncoderError
from laplace_nn.video.frames import Frame, check_source, sample
from laplace_nn.video.stills import warn_of_videos

BATCH_IMAGES = 32
BATCH_PIXELS = 16_000_000  # 64 MB in Pillow: two 4K frames, or eight in full HD.

Onlooker = Callable[[Image.Image, Tensor], None]


class Embeddings(NamedTuple):
    """``vectors`` ``[T, N]`` (float32, unit length) and their ``times`` ``[T]`` (float64, s)."""

    vectors: Tensor
    times: Tensor


def embed(
    path: str | os.PathLike[str],
    encoder: FrameEncoder,
    fps: float = 12.0,
    *,
    cache: bool | str | os.PathLike[str] | None = True,
    progress: bool = True,
    strict: bool = False,
) -> Embeddings:
    """Encode the frames that `read_frames` gives, holding only a small batch of them at a time.

    Args:
        path: A video, a still or a folder of frames.
        encoder: What turns frames into vectors.
        fps: Frames a second.
        cache: ``True`` for the user's cache folder (``LAPLACE_NN_CACHE`` moves it), a folder of
            your own, or ``False`` or ``None`` for no cache.
        progress: Show a bar on stderr, if that is a terminal.
        strict: Refuse a damaged file, instead of warning. The cache remembers damage too.

    Raises:
        MediaError: Nothing in the media can be shown, or it is damaged and ``strict`` is set.
        EncoderError: The encoder does not return one finite unit vector for each image.
    """
    return embed_showing(None, check_source(path, fps), encoder, fps, cache, progress, strict)


def embed_showing(
    onlooker: Onlooker | None,
    source: Path,
    encoder: FrameEncoder,
    fps: float,
    cache: bool | str | os.PathLike[str] | None,
    progress: bool,
    strict: bool,
) -> Embeddings:
    """`embed`, which shows `onlooker` each frame with its vector, unless those are cached."""
    damage = Damage(strict)
    entry = found = None
    if cache:
        folder = disk.default_folder("embeddings") if cache is True else Path(cache).expanduser()
        entry = folder / disk.entry_name(source, encoder, fps)
        found = disk.load(entry)
    files = disk.files_of(source)
    if found:
        vectors = found.vectors
        warn_of_videos(source)
        for place, cause in found.faults:
            damage.report(files[place], cause)
    else:
        with closing(sample(source, fps, progress, damage, enough_side(encoder))) as frames:
            vectors = torch.cat([_encode(encoder, *batch, onlooker) for batch in _batches(frames)])
        # A file that changed meanwhile, such as a running recording, is not what the key names.
        if entry and entry.name == disk.entry_name(source, encoder, fps):
            faults = [(i, damage.causes[f]) for i, f in enumerate(files) if f in damage.causes]
            disk.store(entry, disk.Entry(vectors, faults))
    return Embeddings(vectors, torch.arange(len(vectors), dtype=torch.float64) / fps)


def enough_side(encoder: FrameEncoder) -> int | None:
    """The pixels that an encoder needs along a picture's shorter side, if it says so."""
    return getattr(encoder, "enough_side", None)


def is_full(batch: Sequence[Image.Image]) -> bool:
    return len(batch) >= BATCH_IMAGES or sum(i.width * i.height for i in batch) >= BATCH_PIXELS


def _batches(frames: Iterable[Frame]) -> Iterator[tuple[list[Image.Image], list[int]]]:
    """Batches of distinct images, with the number of ticks for which each is held."""
    images: list[Image.Image] = []
    ticks: list[int] = []
    for image, _ in frames:
        if images and image is images[-1]:
            ticks[-1] += 1
            continue
        if is_full(images):
            yield images, ticks
            images.clear()
            ticks.clear()
        images.append(image)
        ticks.append(1)
    yield images, ticks


@torch.no_grad()
def _encode(
    encoder: FrameEncoder, images: list[Image.Image], ticks: list[int], onlooker: Onlooker | None
) -> Tensor:
    vectors = encoder.encode_images(list(images))
    method = f"{type(encoder).__name__}.encode_images"
    if not isinstance(vectors, Tensor) or vectors.ndim != 2 or len(vectors) != len(images):
        found = list(vectors.shape) if isinstance(vectors, Tensor) else type(vectors).__name__
        raise EncoderError(f"{method} must return a tensor [{len(images)}, N], got {found}")
    vectors = vectors.to("cpu", torch.float32)
    if not vectors.isfinite().all():
        raise EncoderError(f"{method} returned non-finite values")
    if ((vectors.norm(dim=1) - 1).abs() > 0.01).any():
        raise EncoderError(f"{method} must return rows of unit length; normalise them")
    if onlooker:
        for image, vector, held in zip(images, vectors, ticks, strict=True):
            for _ in range(held):
                onlooker(image, vector)
    return vectors.repeat_interleave(torch.tensor(ticks), dim=0)
