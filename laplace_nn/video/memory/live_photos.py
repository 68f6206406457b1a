"""A Live Photo is a photo and a short video of one moment. The photo stands for both.

The two share an identifier. Where a copy has lost that, they still share a name and a time.
"""

import hashlib
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from laplace_nn.video.memory.capture import LOCAL, MODIFIED, ZONED, Capture
from laplace_nn.video.memory.catalogue import Catalogue
from laplace_nn.video.memory.recording import Recording
from laplace_nn.video.stills import is_image_name

REASON = "the video of a Live Photo"
_AT_ONCE = timedelta(seconds=5)


class LivePhotos:
    """The halves that a memory holds, during one run of `index`."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._forgotten = catalogue.forgotten
        self._forgotten_by_stem: dict[str, Capture] = {}
        self._by_identifier: dict[str | None, Recording] = {}
        self._by_stem: dict[str, Recording] = {}
        self._by_video: dict[tuple[int, ...], Recording] = {}
        self._new: set[Recording] = set()
        dated = [each for each in catalogue.recordings if each.capture]
        for each in dated:
            self.add(each, is_new=False)
        self._lone = [each for each in dated if not self.photo_of_held(each)]

    def add(self, recording: Recording, is_new: bool) -> None:
        capture, path = recording.capture, Path(recording.path or "")
        if not (capture and is_image_name(path)):
            return
        self._by_stem[stem(path)] = recording
        if capture.video:
            self._by_video[tuple(capture.video)] = recording
        if capture.live:
            self._by_identifier[capture.live] = recording
        if is_new:
            self._new.add(recording)
            self._forgotten.discard(_digest(capture.live))

    def photo_of(self, path: Path, capture: Capture) -> Recording | None:
        """The photo that stands for this file, if it is such a video."""
        if not (capture.live or capture.brief) or is_image_name(path):
            return None
        namesake = self._by_stem.get(stem(path))
        if namesake and namesake.capture and _are_one_moment(namesake.capture, capture):
            return namesake
        return self._by_identifier.get(capture.live)

    def photo_of_held(self, video: Recording) -> Recording | None:
        return self.photo_of(Path(video.path or ""), video.capture) if video.capture else None

    def pair(self, photo: Recording, video: Capture, stamp: list[int] | None) -> bool:
        """Note the video in its photo, and say whether that is news."""
        before = own = photo.capture
        assert own
        time = own.time.replace(tzinfo=video.time.tzinfo)
        if (own.clock, video.clock) == (LOCAL, ZONED) and abs(time - video.time) <= _AT_ONCE:
            own = replace(own, time=time, clock=ZONED)  # older iPhones state it only in the video
        photo.capture = replace(own, video=own.video or stamp)
        return photo.capture != before

    def is_paired(self, stamp: list[int]) -> bool:
        """Whether an earlier run left out a file of this stamp, for a photo that is the same."""
        photo = self._by_video.get(tuple(stamp))
        if not (photo and photo.capture and photo.capture.video):
            return False
        return self._by_stem.get(stem(Path(photo.path or ""))) is photo

    def superseded(self) -> list[Recording]:
        """The videos whose photos have now come, unless the memory is all that is left of them."""
        paired = (each for each in self._lone if self.photo_of_held(each) in self._new)
        return [each for each in paired if Path(each.path or "").is_file()]

    def forget(self, path: Path, capture: Capture) -> None:
        """The video of a forgotten photo must not come in its place."""
        if is_image_name(path):
            self._forgotten_by_stem[stem(path)] = capture
            if capture.live:
                self._forgotten.add(_digest(capture.live))

    def is_forgotten(self, path: Path, capture: Capture) -> bool:
        if is_image_name(path):
            return False
        photo = self._forgotten_by_stem.get(stem(path))
        return _digest(capture.live) in self._forgotten or bool(
            photo and _are_one_moment(photo, capture)
        )


def stem(path: Path) -> str:
    return str(path).removesuffix(path.suffix).lower()


def _are_one_moment(photo: Capture, video: Capture) -> bool:
    if photo.live and video.live:
        return photo.live == video.live
    if not video.brief or MODIFIED in (photo.source, video.source):
        return False
    same_clocks = photo.time.replace(tzinfo=video.time.tzinfo)
    return min(abs(time - video.time) for time in (photo.time, same_clocks)) <= _AT_ONCE


def _digest(identifier: str | None) -> str:
    """Stands for the video among the digests of forgotten files."""
    return hashlib.sha256(f"live {identifier}".encode(errors="replace")).hexdigest()[:24]
