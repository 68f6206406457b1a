"""When a photo or a video was taken."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from typing import Any

from PIL.ExifTags import GPS, IFD, Base

from laplace_nn.video.decoding import open_video
from laplace_nn.video.image_file import open_image
from laplace_nn.video.memory.dates import with_zone
from laplace_nn.video.stills import is_image_name

TAGS, NAME, MODIFIED = "tags", "name", "modified"

# Cameras whose clock was never set count from 1904, 1970, 1980 or 2000.
_UNSET = {(year, 1, 1, 0, 0, 0) for year in (1904, 1970, 1980, 2000)} | {(1969, 12, 31, 23, 59, 59)}
_EXIF_TIMES = [
    (Base.DateTimeOriginal, Base.SubsecTimeOriginal, Base.OffsetTimeOriginal),
    (Base.DateTimeDigitized, Base.SubsecTimeDigitized, Base.OffsetTimeDigitized),
]
_XMP_TIME = re.compile(rb"(?:DateTimeOriginal|DateCreated|CreateDate)(?:=[\"']|>)(\d[^\"'<]+)")
_VIDEO_TAGS = ("com.apple.quicktime.creationdate", "date_recorded", "creation_time", "date")
_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)"
    r"(?:(?:[-_ T]| at )?(\d\d?)([-_.:]?)(\d\d)\6(\d\d)(\d{3})?(?:\s?([AP]M))?)?(?!\d)"
)


def capture_time(path: Path) -> tuple[datetime, str]:
    """The time, with a zone, and whether it is from the `TAGS`, the `NAME` or when `MODIFIED`."""
    readers: dict[str, Callable[[Path], Iterator[datetime | None]]] = {
        TAGS: _photo_times if is_image_name(path) else _video_times,
        NAME: _name_times,
    }
    for source, read in readers.items():
        # Pillow's tag parsers raise all kinds. Whether the file can be read is decided later.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            for moment in read(path):
                if moment and _is_plausible(moment):
                    return with_zone(moment), source
    return datetime.fromtimestamp(path.stat().st_mtime, UTC).astimezone(), MODIFIED


def _is_plausible(moment: datetime) -> bool:
    """One date in the future would become the memory's present."""
    if moment.year < 1826 or moment.timetuple()[:6] in _UNSET:
        return False
    return moment.year < 9999 and with_zone(moment) < datetime.now(UTC) + timedelta(days=2)


def _photo_times(path: Path) -> Iterator[datetime | None]:
    with open_image(path) as image:
        exif, info = image.getexif(), image.info
        tags, gps = {**exif, **exif.get_ifd(IFD.Exif)}, exif.get_ifd(IFD.GPSInfo)
    for time, fraction, offset in _EXIF_TIMES:
        yield _exif_time(tags.get(time), tags.get(fraction), tags.get(offset), gps)
    xmp = info.get("xmp") or b""
    for text in _XMP_TIME.findall(xmp.encode() if isinstance(xmp, str) else xmp):
        yield _parse(text.decode(errors="replace"))
    yield _parse(info.get("Creation Time"))  # PNG
    yield _exif_time(tags.get(Base.DateTime), None, tags.get(Base.OffsetTime), gps)


def _exif_time(time: Any, fraction: Any, offset: Any, gps: dict[int, Any]) -> datetime | None:
    if not (moment := _parse(time)):
        return None
    if digits := re.match(r"\d{1,6}", str(fraction).strip()):
        moment = moment.replace(microsecond=int(digits[0].ljust(6, "0")))
    if zoned := offset and _parse(f"{moment.isoformat()}{offset}"):
        return zoned
    with suppress(KeyError, TypeError, ValueError, OverflowError):  # GPS has the same time in UTC
        hours, minutes, seconds = map(float, gps[GPS.GPSTimeStamp])
        day = datetime.strptime(gps[GPS.GPSDateStamp], "%Y:%m:%d")
        ahead = (moment - day).total_seconds() / 60 - (60 * hours + minutes + seconds / 60)
        quarters = round(ahead / 15)
        if abs(quarters) <= 56 and abs(ahead - 15 * quarters) < 3:  # or else the fix was stale
            return moment.replace(tzinfo=timezone(timedelta(minutes=15 * quarters)))
    return moment


def _video_times(path: Path) -> Iterator[datetime | None]:
    with open_video(path) as container:
        holders = [*(stream.metadata for stream in container.streams), container.metadata]
        tags = {key.lower(): value for holder in holders for key, value in holder.items()}
    for moment in (_parse(tags.get(key)) for key in _VIDEO_TAGS):
        # UTC says nothing of where it was taken, so it is shown in this computer's zone.
        if moment and _is_plausible(moment):
            yield moment.astimezone() if moment.tzinfo is UTC else moment


def _name_times(path: Path) -> Iterator[datetime | None]:
    for found in _IN_NAME.finditer(path.stem):
        year, month, day, hour, minute, second, milli = (
            int(found[group] or 0) for group in (1, 3, 4, 5, 7, 8, 9)
        )
        if found[10]:
            hour = hour % 12 + 12 * (found[10] == "PM")
        with suppress(ValueError):
            moment = datetime(year, month, day, hour, minute, second, 1000 * milli)
            modified = datetime.fromtimestamp(path.stat().st_mtime)
            if not found[5] and modified.date() == moment.date():
                moment = modified  # the name has only the day
            elif path.name.startswith("PXL_"):  # Pixel phones name their files in UTC
                moment = moment.replace(tzinfo=UTC).astimezone()
            yield moment


def _parse(value: Any) -> datetime | None:
    """An ISO or EXIF date, or None."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    text = re.sub(r"^(\d{4})[:/](\d\d)[:/](\d\d)", r"\1-\2-\3", text.strip("\0 "))
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return None
