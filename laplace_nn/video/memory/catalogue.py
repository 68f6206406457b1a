"""Which file was playing when. Times are on the memory's clock: seconds since it began."""

from bisect import bisect_right
from dataclasses import dataclass
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

from laplace_nn.core.durations import say_timestamp

MOST_RECORDINGS = 10_000


@dataclass(frozen=True)
class Recording:
    """Frame `i`, at `i / fps` in the file, is written at `start + (i + 1) / fps`."""

    path: str
    start: float
    frames: int
    still: bool


class Place(NamedTuple):
    """A frame, by its age and by where to find it. The file is None if it is not catalogued."""

    ago_seconds: float
    file: str | None = None
    timestamp_seconds: float | None = None
    still: bool = False

    def as_json(self) -> dict[str, Any]:
        stamp = self.timestamp_seconds
        return {
            "ago_seconds": round(self.ago_seconds, 3),
            "file": self.file,
            "timestamp_seconds": None if stamp is None else round(stamp, 3),
        }

    def __str__(self) -> str:
        if self.file is None or self.timestamp_seconds is None:
            return "an unlisted recording"
        name = file_name(self.file)
        return name if self.still else f"{name} at {say_timestamp(self.timestamp_seconds)}"


def file_name(path: str) -> str:
    """The last part of a path that any system may have stored."""
    return path.rpartition("/")[2] if path.startswith("/") else PureWindowsPath(path).name


@dataclass
class Catalogue:
    recordings: list[Recording]  # oldest first
    fps: float
    now: float

    def add(self, path: str, frames: int, still: bool) -> Recording:
        recording = Recording(path, self.now, frames, still)
        self.recordings = [*self.recordings[1 - MOST_RECORDINGS :], recording]
        self.now += frames / self.fps
        return recording

    def ages(self, recording: Recording) -> tuple[float, float]:
        """The age of its last frame and of its first."""
        before = self.now - recording.start
        return max(0, before - recording.frames / self.fps), max(0, before - 1 / self.fps)

    def place(self, ago: float, within: float = 0.0) -> Place:
        """The frame nearest to that age, if there is one `within` so many seconds of it."""
        after = bisect_right(self.recordings, self.now - ago, key=lambda each: each.start)
        places = [self._frame(each, ago) for each in self.recordings[max(0, after - 1) : after + 1]]
        best = min(places, key=lambda place: abs(place.ago_seconds - ago), default=Place(ago))
        return best if abs(best.ago_seconds - ago) <= within + 0.51 / self.fps else Place(ago)

    def _frame(self, recording: Recording, ago: float) -> Place:
        first = self.ages(recording)[1]
        offset = min(max(round((first - ago) * self.fps), 0), recording.frames - 1) / self.fps
        stamp = 0.0 if recording.still else offset
        return Place(max(0.0, first - offset), recording.path, stamp, recording.still)
