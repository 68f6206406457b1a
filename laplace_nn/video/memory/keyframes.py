"""Small pictures for reports, so that those need none of the source files."""

import io
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from PIL import Image
from torch import Tensor

from laplace_nn.video.errors import MediaError, MediaWarning, unreadable
from laplace_nn.video.frames import frame_at, read_frames
from laplace_nn.video.memory.recording import Recording

MOST_BYTES = 128_000_000
_PIXELS = 256
_SHORTEST, _LONGEST = 0.5, 10.0  # seconds from one keyframe to the next, before any are dropped
_SAME = 0.98  # the cosine above which a frame shows nothing new
_STANDS_FOR = 0.9  # the cosine from which a keyframe may be shown for another frame


class Picker:
    """Is shown each frame of a video or a folder, and keeps those with something new to see."""

    def __init__(self, source: Path, fps: float) -> None:
        self.pictures: dict[int, bytes] = {}  # by frame
        self._source, self._fps = source, fps
        self._stride = 1 if source.is_dir() else max(1, round(_SHORTEST * fps))
        self._shown = 0
        self._last: tuple[int, Tensor] | None = None

    def __call__(self, image: Image.Image, vector: Tensor) -> None:
        if self._shown % self._stride == 0 and self._chooses(self._shown, vector):
            self.pictures[self._shown] = jpeg(image)
        self._shown += 1

    def catch_up(self, vectors: Tensor, progress: bool) -> None:
        """Read the pictures of a source whose `vectors` came from the cache."""
        source, stride = self._source, self._stride
        wanted = [i for i in range(0, len(vectors), stride) if self._chooses(i, vectors[i])]
        with warnings.catch_warnings(action="ignore", category=MediaWarning):  # embedding has told
            frames = enumerate(read_frames(source, self._fps / stride, progress=progress))
            for index in wanted:
                image = next((each.image for tick, each in frames if tick * stride == index), None)
                if image is None:
                    raise unreadable(source, "it changed while it was being read")
                self.pictures[index] = jpeg(image)

    def _chooses(self, frame: int, vector: Tensor) -> bool:
        last = self._last
        if last and frame - last[0] < _LONGEST * self._fps and vector @ last[1] >= _SAME:
            return False
        self._last = frame, vector
        return True


def thin(recordings: Sequence[Recording], excess: float) -> None:
    """Drop `excess` bytes: every second picture of each video, and so on, the oldest first.

    Each file's first picture goes last.
    """
    ranked = sorted(
        (place & -place or 2**62, age, frame)
        for age, recording in enumerate(recordings)
        for place, frame in enumerate(sorted(recording.pictures))
    )
    for _, age, frame in ranked:
        if excess <= 0:
            return
        excess -= len(recordings[age].pictures.pop(frame))


def picture(recording: Recording, frame: int, fps: float) -> bytes | None:
    """A stored picture that looks like this frame, or else the frame itself from its file."""
    before = max((each for each in recording.pictures if each <= frame), default=None)
    after = min((each for each in recording.pictures if each > frame), default=None)
    if near := [each for each in (before, after) if each is not None]:
        vectors = recording.vectors[recording.steps_of([frame, *near], fps)]
        best = (vectors[1:] @ vectors[0]).max(0)
        if best.values >= _STANDS_FOR:
            return bytes(recording.pictures[near[int(best.indices)]])
    if recording.path is not None:
        with suppress(MediaError), warnings.catch_warnings(action="ignore", category=MediaWarning):
            if recording.stamp in (None, stamp(Path(recording.path))):
                return jpeg(
                    frame_at(recording.path, 0 if recording.still else frame / fps, fps).image
                )
    return None


def stamp(path: Path) -> list[int] | None:
    """What changes when a file does. None for a folder, and for a file that is not there."""
    with suppress(OSError):
        if path.is_file():
            return [(status := path.stat()).st_size, status.st_mtime_ns]
    return None


def jpeg(image: Image.Image) -> bytes:
    scale = min(1.0, _PIXELS / max(image.size))
    small = image.resize([max(1, round(side * scale)) for side in image.size], reducing_gap=2)
    small.info.clear()  # a photograph's comments must not reach a report
    small.save(buffer := io.BytesIO(), "JPEG", quality=70, optimize=True)
    return buffer.getvalue()
