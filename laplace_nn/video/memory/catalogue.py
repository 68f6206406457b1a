"""Which file was playing when. Times are on the memory's clock: seconds since it began."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from laplace_nn.ops.moments import Moments
from laplace_nn.video.memory import keyframes
from laplace_nn.video.memory.dates import with_zone
from laplace_nn.video.memory.merging import merge
from laplace_nn.video.memory.names import short_names
from laplace_nn.video.memory.recording import Place, Recording

EXACT_FRAMES = 2**15  # of video; beyond these, the oldest recordings are merged


class Catalogue:
    """The recordings of a memory. What follows from them is worked out when it is first needed."""

    def __init__(self, fps: float, recordings: Iterable[Recording] = (), tail: float = 0.0) -> None:
        self.fps = fps
        self.tail = tail  # the time that has passed since the last recording
        self.forgotten: set[str] = set()  # digests of files that `index` leaves out
        self._added = list(recordings)
        self._count()

    def add(self, recording: Recording) -> None:
        """Put it at its date, or else after everything so far."""
        if recording.taken is None:
            recording.pause += self.tail
        self.tail = 0.0
        self._added.append(recording)
        self.changed()
        self._exact += _exact_frames(recording)
        self._picture_bytes += sum(map(len, recording.pictures.values()))
        if self._exact > EXACT_FRAMES:
            self._merge_oldest()
        if self._picture_bytes > keyframes.MOST_BYTES:
            keyframes.thin(self.recordings, self._picture_bytes - 0.9 * keyframes.MOST_BYTES)
            self._count()

    def remove(self, gone: Iterable[Recording]) -> None:
        """The others keep their distances, so a gap takes the place of each."""
        unwanted, kept, end = set(gone), list[Recording](), 0.0
        for each in self.recordings:
            if each not in unwanted:
                each.pause, end = max(0.0, each.start - end), each.end
                kept.append(each)
        self._added = kept
        self._count()
        self.changed()

    def changed(self) -> None:
        for name in ("recordings", "moments", "names", "_starts", "_dated"):
            vars(self).pop(name, None)

    def _count(self) -> None:
        self._exact = sum(map(_exact_frames, self._added))
        self._picture_bytes = sum(len(jpeg) for r in self._added for jpeg in r.pictures.values())

    def _merge_oldest(self) -> None:
        # One that is too long by itself goes first, so that it does not take the others along.
        for each in sorted(self.recordings, key=lambda each: len(each.vectors) <= EXACT_FRAMES):
            if self._exact > 0.9 * EXACT_FRAMES and (frames := _exact_frames(each)):
                each.vectors, each.seconds = merge(each.vectors, each.seconds)
                each.merged, self._exact = True, self._exact - frames

    def __len__(self) -> int:
        return len(self._added)

    @property
    def is_large(self) -> bool:
        """Whether its vectors are saved in half precision."""
        steps = sum(each.seconds.numel() for each in self._added)
        return steps > EXACT_FRAMES or any(each.merged for each in self._added)

    @cached_property
    def recordings(self) -> list[Recording]:
        """Oldest first. One with no date follows the latest that was there when it was added.

        Files that overlap in time, such as a burst of photos, play one after the other.
        """
        keys, latest = {}, (-math.inf, list[Any]())
        for each in self._added:
            keys[each] = (each.taken.timestamp(), _natural(each.path)) if each.taken else latest
            latest = max(latest, keys[each])
        ordered = sorted(self._added, key=keys.__getitem__)
        end, origin = 0.0, None
        for each in ordered:
            if each.taken is None:
                each.start = end + each.pause if end else 0.0
            else:
                origin = origin or each.taken - timedelta(seconds=end)
                each.start = max(end, (each.taken - origin).total_seconds())
            end = each.end
        return ordered

    @property
    def now(self) -> float:
        return round(self.recordings[-1].end + self.tail, 6) if self else 0.0

    @property
    def frames(self) -> int:
        return sum(each.frames(self.fps) for each in self._added)

    @cached_property
    def moments(self) -> Moments:
        """All steps, as one batch row. Gaps are holes between them."""
        vectors = torch.cat([each.vectors for each in self.recordings])
        return self.share(vectors)

    def share(self, vectors: Tensor) -> Moments:
        """Let the recordings use `vectors` `[K,N]`, which are all of theirs end to end."""
        recordings = self.recordings
        counts = [len(each.seconds) for each in recordings]
        for each, part in zip(recordings, vectors.split(counts), strict=True):
            each.vectors = part
        seconds = torch.cat([each.seconds for each in recordings])
        # Footage and gaps are summed apart, or years of gaps would round the frames' times.
        played, steps = seconds.cumsum(0), torch.tensor(counts)
        ends = torch.tensor([each.end for each in recordings], dtype=torch.float64)
        paused = (ends - played[steps.cumsum(0) - 1]).repeat_interleave(steps)
        newest = (self.now - paused - played).clamp(min=0)
        self.moments = Moments(vectors[None], newest[None], (newest + seconds)[None], seconds[None])
        return self.moments

    def owners(self) -> Tensor:
        """For each step, the index of its recording."""
        return torch.repeat_interleave(torch.tensor([len(r.seconds) for r in self.recordings]))

    @cached_property
    def names(self) -> dict[str, str]:
        return short_names(each.path for each in self._added if each.path is not None)

    @cached_property
    def _starts(self) -> list[float]:
        return [each.start for each in self.recordings]

    def frame(self, ago: float) -> tuple[int, int]:
        """The frame nearest to that age: which recording, and which frame of it."""
        time = self.now - ago

        def nearest(index: int) -> tuple[float, int, int]:
            each = self.recordings[index]
            frame = round((time - each.start) * self.fps) - 1
            frame = min(max(frame, 0), each.frames(self.fps) - 1)
            return abs(each.start + (frame + 1) / self.fps - time), index, frame

        after = bisect_right(self._starts, time)
        return min(map(nearest, range(max(0, after - 2), min(after + 1, len(self._starts)))))[1:]

    def place(self, index: int, frame: int) -> Place:
        each, offset = self.recordings[index], frame / self.fps
        ago = max(0.0, self.now - each.start - offset - 1 / self.fps)
        if each.path is None:
            return Place(ago)
        name, photo = self.names[each.path], each.path if each.still else None
        if each.photos:
            name, photo = (f"{folder}/{each.photos[frame]}" for folder in (name, each.path))
        return Place(ago, each.path, 0.0 if each.still else offset, each.date(offset), photo, name)

    def nearest(self, ago: float) -> Place:
        return self.place(*self.frame(ago))

    def picture(self, place: Place) -> bytes | None:
        index, frame = self.frame(place.ago_seconds)
        return keyframes.picture(self.recordings[index], frame, self.fps)

    @cached_property
    def _dated(self) -> list[tuple[datetime, float]]:
        return [(each.taken, each.start) for each in self.recordings if each.taken]

    @property
    def has_dates(self) -> bool:
        return bool(self._dated)

    def age_of(self, date: datetime) -> float:
        """A date with no zone is read on the clocks of the file that was taken nearest to it."""
        if date.tzinfo is None:
            guess = with_zone(date)
            after = bisect_right(self._dated, guess, key=lambda pair: pair[0])
            near = [taken for taken, _ in self._dated[max(0, after - 1) : after + 1]]
            date = date.replace(tzinfo=min(near, key=lambda taken: abs(taken - guess)).tzinfo)
        after = bisect_right(self._dated, date, key=lambda pair: pair[0])
        taken, start = self._dated[max(0, after - 1)]
        limit = self._dated[after][1] if after < len(self._dated) else math.inf
        return self.now - min(start + (date - taken).total_seconds(), limit)


def _exact_frames(recording: Recording) -> int:
    return len(recording.seconds) if recording.is_video and not recording.merged else 0


def _natural(path: str | None) -> list[Any]:
    """So that within one second, IMG_9 comes before IMG_10."""
    pieces = re.split(r"(\d+)", path or "")
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]
