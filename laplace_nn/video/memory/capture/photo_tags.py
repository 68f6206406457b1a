"""What a photo says of itself."""

import re
import struct
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from laplace_nn.video.image_file import open_image
from laplace_nn.video.memory.capture import times
from laplace_nn.video.memory.capture.evidence import LOCAL, Reading, Tags
from laplace_nn.video.memory.capture.xmp import read_xmp

_ORIGINAL = Base.DateTimeOriginal, Base.SubsecTimeOriginal, Base.OffsetTimeOriginal
_DIGITISED = Base.DateTimeDigitized, Base.SubsecTimeDigitized, Base.OffsetTimeDigitized
_CHANGED = Base.DateTime, None, Base.OffsetTime
_APPLE, _APPLE_ENTRIES, _CONTENT_IDENTIFIER = b"Apple iOS\0", 14, 0x11


def photo_tags(path: Path) -> Tags:
    with open_image(path) as image:
        if image.format == "PNG" and not _ends_with_pixels(path):
            with suppress(OSError):  # tags may follow the pixels
                image.load()
        # Pillow would decode a whole PNG in search of EXIF.
        exif, info = Image.Image.getexif(image), image.info
        tags, changed = exif_tags(exif), _exif_time(exif, *_CHANGED)
    xmp = read_xmp(packet if isinstance(packet := info.get("xmp"), bytes | str) else b"")
    stated = times.parse(info.get("Creation Time"))  # PNG
    tags.taken += xmp.taken
    tags.written += filter(None, [*xmp.written, stated, changed])
    return tags


def exif_tags(exif: Image.Exif) -> Tags:
    taken, written = (_exif_time(exif, *keys) for keys in (_ORIGINAL, _DIGITISED))
    return Tags(
        [taken] if taken else [],
        [written] if written else [],
        device_name(exif.get(Base.Model)),
        _content_identifier(exif.get_ifd(IFD.Exif).get(Base.MakerNote)),
    )


def device_name(model: Any) -> str | None:
    """One spelling for a camera's photos and its videos."""
    return " ".join(str(model or "").replace("\0", " ").casefold().split())[:64] or None


def _ends_with_pixels(path: Path) -> bool:
    """Whether a PNG's last chunk before its end is one of pixels."""
    with path.open("rb") as file:
        file.seek(8)
        last = b""
        while len(head := file.read(8)) == 8 and head[4:] != b"IEND":
            last = head[4:]
            file.seek(int.from_bytes(head[:4]) + 4, 1)
    return last == b"IDAT"


def _exif_time(exif: Image.Exif, time: int, fraction: int | None, offset: int) -> Reading | None:
    tags: dict[Any, Any] = {**exif, **exif.get_ifd(IFD.Exif)}
    found = times.parse(tags.get(time))
    if not found or found.clock != LOCAL:
        return found
    wall = found.wall
    if digits := re.match(r"\d{1,6}", str(tags.get(fraction)).strip()):
        wall = wall.replace(microsecond=int(digits[0].ljust(6, "0")))
    if zoned := tags.get(offset) and times.parse(f"{wall.isoformat()}{tags[offset]}"):
        return zoned
    return times.reading(wall.replace(tzinfo=_gps_zone(wall, exif.get_ifd(IFD.GPSInfo))))


def _gps_zone(wall: datetime, gps: dict[int, Any]) -> timezone | None:
    """GPS has the same time in UTC."""
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        hours, minutes, seconds = map(float, gps[GPS.GPSTimeStamp])
        day = datetime.strptime(gps[GPS.GPSDateStamp], "%Y:%m:%d")
        ahead = (wall - day).total_seconds() / 60 - (60 * hours + minutes + seconds / 60)
        quarters = round(ahead / 15)
        if abs(quarters) <= 56 and abs(ahead - 15 * quarters) < 3:  # or else the fix was stale
            return timezone(timedelta(minutes=15 * quarters))
    return None


def _content_identifier(note: Any) -> str | None:
    """Apple's maker note is a TIFF directory, with offsets from the note's own start."""
    if not isinstance(note, bytes) or not note.startswith(_APPLE):
        return None
    order = "<" if note[12:14] == b"II" else ">"
    with suppress(struct.error):
        for index in range(*struct.unpack_from(f"{order}H", note, _APPLE_ENTRIES)):
            place = _APPLE_ENTRIES + 2 + 12 * index
            tag, _, size, start = struct.unpack_from(f"{order}HHII", note, place)
            if tag == _CONTENT_IDENTIFIER:
                text = note[start : start + min(size, 64)].decode(errors="replace")
                return text.strip("\0 ").upper() or None
    return None
