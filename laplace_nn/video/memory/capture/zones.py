"""The zone of a time that names none, from the files that were taken around it."""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from laplace_nn.video.memory.capture.evidence import INSTANT, LOCAL, MODIFIED, ZONED, Capture
from laplace_nn.video.memory.names import parts

FILE, NEIGHBOURS, COMPUTER = "file", "neighbours", "computer"

_NEAR = timedelta(days=1)
_STAY = timedelta(days=7)  # between two files in one zone, the camera is taken to have stayed there
_NUMBERED = re.compile(r"\w{0,5}?(\d{4})\.\w+")  # IMG_0101, DSCF0101, P1010101, GX010101
_SLACK = timedelta(minutes=1)


class Settled(NamedTuple):
    time: datetime
    zone_by: str


class _File(NamedTuple):
    folder: str
    number: int | None
    capture: Capture


def settle(files: Sequence[tuple[str, Capture]]) -> list[Settled]:
    """For each path and capture, the time. It does not depend on their order."""
    located = [_locate(path, capture) for path, capture in files]
    zones = _Zones(located)
    photos: dict[str, list[tuple[int, datetime, str]]] = defaultdict(list)
    for each in located:
        capture = each.capture
        if each.number is not None and not capture.doubtful and capture.source != MODIFIED:
            photos[each.folder].append((each.number, zones.of(each).time, capture.device or ""))
    for numbered in photos.values():
        numbered.sort()

    # A camera's numbers show which way to read a video's header, and it writes all of them alike.
    shown: dict[int, str] = {}
    habits: dict[tuple[str, str | None], set[str]] = defaultdict(set)
    for index, each in enumerate(located):
        if each.capture.doubtful and each.number is not None:
            ways = [each, each._replace(capture=each.capture.other_way())]
            fit = [way for way in ways if _fits(way, zones.of(way).time, photos[each.folder])]
            if len(fit) == 1:
                shown[index] = fit[0].capture.clock
                habits[each.folder, each.capture.device].add(shown[index])
    settled = []
    for index, each in enumerate(located):
        if each.capture.doubtful and each.number is not None:
            clocks = {shown[index]} if index in shown else habits[each.folder, each.capture.device]
            if clocks and each.capture.clock not in clocks:
                each = each._replace(capture=each.capture.other_way())
        settled.append(zones.of(each))
    return settled


def _locate(path: str, capture: Capture) -> _File:
    *folder, name = parts(path)
    numbered = _NUMBERED.fullmatch(name)
    return _File("/".join(folder), int(numbered[1]) if numbered else None, capture)


def _fits(video: _File, time: datetime, photos: list[tuple[int, datetime, str]]) -> bool:
    """Whether it lies between the files that its camera numbered before and after it."""
    device = video.capture.device or ""
    place = bisect_left(photos, video.number or 0, key=lambda photo: photo[0])
    for side, near in [
        (-1, photos[max(0, place - 8) : place][::-1]),
        (1, photos[place : place + 8]),
    ]:
        for number, taken, model in near:
            same_camera = model in device or device in model
            if number != video.number and same_camera and abs(taken - time) < 2 * _NEAR:
                if side * (taken - time) < -_SLACK:
                    return False
                break
    return True


class _Zones:
    """The times that state their zone, by camera and by folder."""

    def __init__(self, files: Sequence[_File]) -> None:
        self._by_device: dict[str | None, list[datetime]] = defaultdict(list)
        self._by_folder: dict[str, list[datetime]] = defaultdict(list)
        zoned = [each for each in files if each.capture.clock == ZONED]
        for each in sorted(zoned, key=lambda f: (f.capture.time, f.capture.time.utcoffset())):
            self._by_folder[each.folder].append(each.capture.time)
            if each.capture.device:
                self._by_device[each.capture.device].append(each.capture.time)

    def of(self, file: _File) -> Settled:
        capture, time = file.capture, file.capture.time
        if capture.clock == ZONED:
            return Settled(time, FILE)
        lender = _lender(capture, self._by_device[capture.device], one_side=True)
        # Another camera's clock may have been left at home. But an instant cannot be moved by it.
        if capture.source != MODIFIED and (capture.clock == INSTANT or not capture.device):
            lender = lender or _lender(
                capture, self._by_folder[file.folder], one_side=capture.clock == INSTANT
            )
        if lender is None or capture.source == MODIFIED or _is_summer_time(lender, time):
            return Settled(time, COMPUTER)
        if capture.clock == LOCAL:
            return Settled(time.replace(tzinfo=lender.tzinfo), NEIGHBOURS)
        return Settled(time.astimezone(lender.tzinfo), NEIGHBOURS)


def _lender(capture: Capture, stated: list[datetime], one_side: bool) -> datetime | None:
    """The time whose zone it takes: one of two around it that agree, or the nearest in a day."""

    def position(time: datetime) -> datetime:
        return time.replace(tzinfo=UTC) if capture.clock == LOCAL else time

    own = position(capture.time)
    place = bisect_left(stated, own, key=position)
    around = stated[max(0, place - 1) : place + 1]
    if len(around) == 2 and around[0].tzinfo == around[1].tzinfo and around[1] - around[0] <= _STAY:
        return around[0]
    near = [time for time in around if one_side and abs(position(time) - own) <= _NEAR]
    return min(near, key=lambda time: abs(position(time) - own), default=None)


def _is_summer_time(lender: datetime, time: datetime) -> bool:
    """Whether both are in this computer's zone, and its clocks were changed between them."""
    at_home = (each.astimezone().utcoffset() == each.utcoffset() for each in (lender, time))
    return lender.utcoffset() != time.utcoffset() and all(at_home)
