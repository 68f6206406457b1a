"""Recordings as embeddings: each is a folder of pictures, a video or a `.npy` array."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from torch import Tensor

from laplace_nn.experiments.episode_retrieval.footage import load_embeddings
from laplace_nn.video import FrameEncoder, MediaWarning, embed, read_frames
from laplace_nn.video.stills import is_image_name, is_video_name, list_images


def find(key: str, given: Sequence[str]) -> list[Path]:
    """The recordings that the setting `key` names. A folder without pictures holds several."""
    found = []
    for path in (Path(each).expanduser() for each in given):
        if not path.exists():
            raise ValueError(f"{key} names {str(path)!r}, which does not exist")
        if not path.is_dir() or _has_pictures(path):
            found.append(path)
        elif inside := sorted(filter(_is_recording, _visible(path))):
            found += inside
        else:
            raise ValueError(
                f"{key} names {str(path)!r}, which holds no pictures, folders of pictures, "
                "videos or .npy embeddings"
            )
    return found


def names(paths: Sequence[Path]) -> list[str]:
    """The last part of each path, or the whole where those are not all different."""
    short = [path.absolute().name for path in paths]
    return short if len(set(short)) == len(short) else [str(path) for path in paths]


def count_frames(path: Path, fps: float) -> int:
    """Without encoding, which can take minutes."""
    if path.is_dir():
        return len(list_images(path))
    if _is_array(path):
        return len(load_embeddings(path, None))
    with warnings.catch_warnings(action="ignore", category=MediaWarning):  # `read` will warn
        return sum(1 for _ in read_frames(path, fps))


def read(paths: Sequence[Path], encoder: Callable[[], FrameEncoder], fps: float) -> list[Tensor]:
    """`[T,N]` for each. Arrays alone need no `encoder`."""
    model, every = None, list[Tensor]()
    for path in paths:
        if _is_array(path):
            every.append(load_embeddings(path, None))
        else:
            model = model or encoder()
            every.append(embed(path, model, fps).vectors)
        if every[-1].shape[1] != every[0].shape[1]:
            raise ValueError(
                f"{str(path)!r} has {every[-1].shape[1]} features and {str(paths[0])!r} has "
                f"{every[0].shape[1]}: all footage must come from one encoder"
            )
    return every


def _visible(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if not path.name.startswith(".")]


def _has_pictures(folder: Path) -> bool:
    return any(map(is_image_name, _visible(folder)))


def _is_array(path: Path) -> bool:
    return path.suffix.lower() == ".npy"


def _is_recording(path: Path) -> bool:
    return _has_pictures(path) if path.is_dir() else _is_array(path) or is_video_name(path)
