"""Frames at a steady rate, from a video, a still or a folder."""

import math
import os
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from laplace_nn.video.damage import Damage
from laplace_nn.video.decoding import video_pictures
from laplace_nn.video.errors import MediaError, unreadable
from laplace_nn.video.integrity import check_file, container_fault
from laplace_nn.video.picture import Picture
from laplace_nn.video.progress import progress_bar
from laplace_nn.video.stills import folder_pictures, image_pictures

MAX_FPS = 1000
ROUNDING = 1e-6  # Seconds within which two floating-point times are the same.


class Frame(NamedTuple):
    """An upright RGB image, and its time in seconds from the start of the file."""

    image: Image.Image
    time: float


def read_frames(
    path: str | os.PathLike[str], fps: float = 12.0, *, progress: bool = False, strict: bool = False
) -> Iterator[Frame]:
    """Yield the picture on screen at 0, 1/fps, 2/fps, ... seconds, decoding as it goes.

    A video's frames are held or dropped by their timestamps; ticks that hold a frame share one
    image object. A still is one frame. A folder is its images in natural order, 1/fps apart.
    A damaged file gives what a player would show, and one `MediaWarning`.

    Args:
        path: A video, a still or a folder of frames.
        fps: Frames a second.
        progress: Show a bar on stderr, if that is a terminal.
        strict: Refuse a damaged file, instead of warning.

    Raises:
        MediaError: Nothing in the file can be shown, or it is damaged and ``strict`` is set.
    """
    source = check_source(path, fps)
    return sample(source, fps, progress, Damage(strict))


def frame_at(
    path: str | os.PathLike[str], time: float, fps: float = 12.0, *, strict: bool = False
) -> Frame:
    """The frame that `read_frames` gives at ``time`` seconds, seeking where the format allows.

    ``fps`` matters only for a folder, whose images are 1/fps apart. It warns of the damage that
    it meets on its way, or with ``strict`` refuses it, but does not search the rest of the file.
    """
    if not 0 <= time < math.inf:
        raise ValueError(f"time must be a number of seconds, 0 or more, got {time!r}")
    source = check_source(path, fps)
    end = 0.0
    for picture, end in _until(_pictures(source, fps, Damage(strict), near=time)):
        if time < end - ROUNDING:
            return Frame(picture.render(), time)
    raise unreadable(source, f"there is no frame at {time:g} s; it ends at {round(end, 2):g} s")


def check_source(path: str | os.PathLike[str], fps: float) -> Path:
    """Make the checks that need no decoding."""
    if not 0 < fps <= MAX_FPS:
        raise ValueError(f"fps must be above 0 and at most {MAX_FPS}, got {fps!r}")
    if not os.fspath(path):
        raise ValueError("the path is empty")
    source = Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib's raises on "~name.mp4")
    if not os.path.isdir(source):  # noqa: PTH112 (pathlib's raises where access is denied)
        check_file(source)
    return source


def _pictures(
    path: Path, fps: float, damage: Damage, near: float = 0.0, enough: int | None = None
) -> Iterator[Picture]:
    if path.is_dir():
        return folder_pictures(path, fps, damage, enough)
    return image_pictures(path, damage, enough) or video_pictures(path, damage, near)


def _checked(path: Path, fps: float, damage: Damage, enough: int | None) -> Iterator[Picture]:
    """The pictures, after a report of a broken container, which may be why there are none."""
    fault = None if path.is_dir() else container_fault(path)
    if fault:
        try:
            next(_pictures(path, fps, Damage(quiet=True))).render()
        except MediaError as error:
            raise unreadable(path, f"{fault}, and none of it can be shown") from error
        damage.report(path, fault)
    return _pictures(path, fps, damage, enough=enough)


def _until(pictures: Iterator[Picture]) -> Iterator[tuple[Picture, float]]:
    """Each picture with the time at which it leaves the screen."""
    current = next(pictures)
    for following in pictures:
        yield current, following.start
        current = following
    # However short the last picture is, it covers its own start: a still gives one frame.
    yield current, max(current.end, max(current.start, 0.0) + 2 * ROUNDING)


def sample(
    path: Path, fps: float, progress: bool, damage: Damage, enough: int | None = None
) -> Generator[Frame, None, None]:
    """`read_frames` for a checked source. A photo may shrink, to sides of `enough` or more."""
    tick = 0
    with progress_bar(path.name, progress) as update:
        for picture, end in _until(_checked(path, fps, damage, enough)):
            image = None
            while tick / fps < end - ROUNDING:
                image = image or picture.render()
                yield Frame(image, tick / fps)
                tick += 1
            update(completed=end, total=picture.total)
