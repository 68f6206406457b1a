"""Footage as days of keyframe embeddings: drawn, or from a folder of videos or `.npy` files."""

from collections.abc import Callable, Iterable, Iterator
from itertools import count, islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn.experiments.paris_london import scenes
from laplace_nn.video import FrameEncoder, embed
from laplace_nn.video.stills import is_video_name

_DRAWN_SCENES, _DRAWN_SIZE = 60, (48, 27)


def drawn(encoder: FrameEncoder, seed: int) -> Iterator[Tensor]:
    """Endless clips of drawn landscapes."""
    seeds = count(seed * 10**7)
    while True:
        pictures = [scenes.filler(each, _DRAWN_SIZE) for each in islice(seeds, _DRAWN_SCENES)]
        yield encoder.encode_images(pictures)


def from_folder(root: str, encoder: Callable[[], FrameEncoder], fps: float) -> Iterator[Tensor]:
    """The embeddings of each file, by name. Only videos need the `encoder`."""
    folder = Path(root).expanduser()
    if not folder.is_dir():
        raise ValueError(f"data.root must be a folder, and {root!r} is not one")
    files = sorted(path for path in folder.rglob("[!.]*") if path.is_file())
    arrays = [path for path in files if path.suffix.lower() == ".npy"]
    videos = list(filter(is_video_name, files))
    if bool(arrays) == bool(videos):
        found = "both" if arrays else "neither"
        raise ValueError(f"{root!r} must hold either videos or .npy embeddings, and holds {found}")
    features = None
    for path in arrays:
        vectors = load_embeddings(path, features)
        features = vectors.shape[1]
        yield vectors
    if videos:
        model = encoder()
        yield from (embed(path, model, fps).vectors for path in videos)


def load_embeddings(path: Path, features: int | None) -> Tensor:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{str(path)!r} is no array of numbers: {error}") from error
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
        raise ValueError(f"{str(path)!r} is no array of numbers")
    if array.ndim != 2 or features not in (None, array.shape[1]):
        raise ValueError(
            f"{str(path)!r} must have shape [frames,{features or 'features'}]; "
            f"got {list(array.shape)}"
        )
    vectors = torch.from_numpy(np.array(array, dtype=np.float32))
    if not (vectors.isfinite().all() and vectors.any(1).all()):
        raise ValueError(f"{str(path)!r} holds NaN, infinite values or a row of zeros")
    return normalize(vectors, dim=1)


def days_of(clips: Iterable[Tensor], same_scene: float, shortest: int) -> Iterator[Tensor]:
    """Each clip's keyframes make a day. Short clips are joined until they have `shortest`.

    A frame whose cosine with the last keyframe is over `same_scene` is left out: within a steady
    scene, "the next frame" would be no question.
    """
    day: list[Tensor] = []
    for clip in clips:
        for frame in clip:
            if not day or frame @ day[-1] <= same_scene:
                day.append(frame)
        if len(day) >= shortest:
            yield torch.stack(day)
            day = []
