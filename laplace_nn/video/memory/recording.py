"""One file in a memory, and a place in it."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import torch
from torch import Tensor

from laplace_nn.core.durations import say_duration, say_timestamp
from laplace_nn.video.memory.capture import Capture
from laplace_nn.video.memory.dates import say_date


@dataclass(eq=False)
class Recording:
    """Frame `i`, at `i / fps` in the file, is seen at `start + (i + 1) / fps`.

    A step is one frame, or a run of frames that look alike.
    """

    path: str | None  # None for footage that was written straight to the timeline
    vectors: Tensor  # [K,N], each step's embedding
    seconds: Tensor  # [K], how long each step lasts
    length: float  # their sum
    still: bool = False
    pause: float = 0.0  # the time that passes before it, unless it has a date
    taken: datetime | None = None
    dated_by: str | None = None
    zone_by: str | None = None
    capture: Capture | None = None  # from which `index` works out the three above
    photos: list[str] | None = None  # a folder's images, one for each frame
    digest: str | None = None  # of the content
    stamp: list[int] | None = None  # the file's size and modification time when it was read
    cached: str | None = None  # the name of its entry in the cache of embeddings
    merged: bool = False
    pictures: dict[int, bytes | memoryview] = field(default_factory=dict)  # JPEG, by frame
    start: float = 0.0  # the catalogue sets it

    @property
    def end(self) -> float:
        return self.start + self.length

    @property
    def is_video(self) -> bool:
        return not (self.still or self.photos)

    def frames(self, fps: float) -> int:
        return max(1, round(self.length * fps))

    def steps_of(self, frames: list[int], fps: float) -> Tensor:
        """The step that holds each of these frames."""
        middles = (torch.tensor(frames, dtype=torch.float64) + 0.5) / fps
        return torch.searchsorted(self.seconds.cumsum(0), middles).clamp(max=len(self.seconds) - 1)

    def date(self, seconds: float) -> datetime | None:
        """When the frame at that time in the file was taken."""
        return self.taken and self.taken + timedelta(seconds=0 if self.still else seconds)


@dataclass(frozen=True)
class Place:
    """A frame in a memory. `str(place)` names it as the commands do.

    Attributes:
        ago_seconds: How long before the memory's last frame it was seen.
        file: The path or name that it was remembered under. None for an unlisted recording.
        timestamp_seconds: Where it is in that file.
        date: When it was taken, if the file has a date.
        photo: The path of the picture, if it is a still or one of a folder's images.
        name: The shortest end of its path that no other file in the memory has.
    """

    ago_seconds: float
    file: str | None = None
    timestamp_seconds: float | None = None
    date: datetime | None = None
    photo: str | None = None
    name: str = "an unlisted recording"

    @property
    def when(self) -> str:
        """Its date, or else its age."""
        return say_date(self.date) if self.date else f"{say_duration(self.ago_seconds)} ago"

    def as_json(self) -> dict[str, Any]:
        """The place as `--json` prints it."""
        stamp = self.timestamp_seconds
        return {
            "ago_seconds": round(self.ago_seconds, 3),
            "file": self.file,
            "timestamp_seconds": None if stamp is None else round(stamp, 3),
            "date": self.date and self.date.isoformat(),
            "photo": self.photo,
        }

    def __str__(self) -> str:
        if self.photo or self.timestamp_seconds is None:
            return self.name
        return f"{self.name} at {say_timestamp(self.timestamp_seconds)}"
