"""Stills, animated images and folders of frames, as pictures in time."""

import re
import warnings
from collections.abc import Iterator
from functools import cache, partial
from itertools import chain
from pathlib import Path

from PIL import Image, ImageSequence

from laplace_nn.video.damage import Damage
from laplace_nn.video.errors import MediaError, unreadable
from laplace_nn.video.image_file import (
    FORMATS,
    NotAnImageError,
    check_size,
    decode,
    open_image,
    reading,
)
from laplace_nn.video.integrity import container_fault, is_motion_jpeg
from laplace_nn.video.picture import Picture
from laplace_nn.video.rgb import to_rgb

VIDEO_SUFFIXES = {
    *(".3g2", ".3gp", ".asf", ".avi", ".dv", ".flv", ".m2ts", ".m4v", ".mjpeg", ".mjpg", ".mkv"),
    *(".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".mxf", ".ogv", ".ts", ".vob", ".webm", ".wmv"),
}
HEIF_SUFFIXES = {".heic", ".heif", ".hif"}
# The further images of a TIFF or a phone's JPEG are pages and depth maps, not moments.
ANIMATED = {"GIF", "PNG", "WEBP", "AVIF"}


def is_image_name(path: Path) -> bool:
    return path.suffix.lower() in _image_suffixes()


def is_video_name(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES


def image_pictures(
    path: Path, damage: Damage, enough: int | None = None
) -> Iterator[Picture] | None:
    """The pictures of a still or an animation, or ``None`` if the file is neither."""
    if is_motion_jpeg(path):
        return None
    try:
        with open_image(path) as image:
            animated = image.format in ANIMATED and _has_second_frame(image)
    except NotAnImageError:
        return None
    if animated:
        return _animation(path, damage)
    return iter([Picture(0.0, 0.0, partial(read_still, path, damage, enough))])


def folder_pictures(
    folder: Path, fps: float, damage: Damage, enough: int | None = None
) -> Iterator[Picture]:
    """One picture for each image. In the place of an unreadable one, its neighbour stays."""
    files = list_images(folder)
    warn_of_videos(folder)
    failures: dict[int, MediaError] = {}

    def render(index: int) -> Image.Image:
        for place in chain(range(index, -1, -1), range(index + 1, len(files))):
            if place in failures:
                continue
            found = Damage(quiet=True)
            try:
                image = read_still(files[place], found, enough)
            except MediaError as error:
                failures[place] = error
                continue
            cause = failures[index].cause if index in failures else found.causes.get(files[index])
            if cause:
                damage.report(files[index], cause)
            return image
        raise failures[index]

    for index in range(len(files)):
        yield Picture(index / fps, (index + 1) / fps, partial(render, index), len(files) / fps)


def list_images(folder: Path) -> list[Path]:
    """The images directly inside a folder, ``2.png`` before ``10.png``, without hidden files."""
    files = list(filter(is_image_name, _visible_files(folder)))
    if not files:
        raise unreadable(folder, "the folder holds no images (videos are read one file at a time)")
    return sorted(files, key=_natural_order)


def warn_of_videos(source: Path) -> None:
    """Say so if this is a folder of frames that also holds videos."""
    if source.is_dir() and (videos := sorted(filter(is_video_name, _visible_files(source)))):
        warnings.warn(
            f"only the images in {str(source)!r} are read, and not its videos, such as "
            f"{videos[0].name!r}; name the files one by one to include them",
            stacklevel=2,
        )


def read_still(path: Path, damage: Damage | None = None, enough: int | None = None) -> Image.Image:
    report = partial((damage or Damage()).report, path)
    fault = container_fault(path)
    image = decode(path, report, enough)
    if fault:
        report(fault)
    return image


def _has_second_frame(image: Image.Image) -> bool:
    try:
        return getattr(image, "is_animated", False)
    except Exception:  # Pillow looks ahead in a GIF. `_animation` will meet the same damage.
        return True


def _animation(path: Path, damage: Damage) -> Iterator[Picture]:
    report = partial(damage.report, path)
    pictures, milliseconds = _animation_frames(path), 0.0
    while True:
        try:
            frame = next(pictures, None)
        except MediaError as error:
            if milliseconds:
                report(error.cause)
            else:  # A part of the first picture may be there.
                yield Picture(0.0, 0.0, partial(read_still, path, damage))
            return
        if frame is None:
            return
        # Browsers show a frame with no delay, or one of 10 ms, for 100 ms.
        delay = frame.info.get("duration") or 0
        start, milliseconds = milliseconds, milliseconds + (delay if delay > 10 else 100)
        yield Picture(start / 1000, milliseconds / 1000, partial(to_rgb, frame, report))


def _animation_frames(path: Path) -> Iterator[Image.Image]:
    with open_image(path) as image:
        check_size(path, image, factor=2)
        for frame in ImageSequence.Iterator(image):
            yield frame.copy()


@cache
def _image_suffixes() -> set[str]:
    known = Image.registered_extensions()
    return {suffix for suffix, kind in known.items() if kind in FORMATS} | HEIF_SUFFIXES


def _visible_files(folder: Path) -> list[Path]:
    with reading(folder):
        return [f for f in folder.iterdir() if not f.name.startswith(".") and not f.is_dir()]


def _natural_order(file: Path) -> tuple[list[int | str], str]:
    parts = re.split(r"(\d+)", file.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], file.name
