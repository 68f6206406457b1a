"""What a video says of itself.

The `creation_time` in its header should be the start, in UTC. Android writes the end, many cameras
write local time, and an export writes its own time, so every other date is trusted more.
"""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path

import av
from av.container import InputContainer
from PIL import Image

from laplace_nn.video.clock import kind
from laplace_nn.video.decoding import open_video
from laplace_nn.video.memory.capture import times
from laplace_nn.video.memory.capture.boxes import side_boxes
from laplace_nn.video.memory.capture.evidence import INSTANT, LOCAL, ZONED, Reading, Tags
from laplace_nn.video.memory.capture.photo_tags import device_name, exif_tags
from laplace_nn.video.memory.capture.xmp import read_xmp

_APPLE = "com.apple.quicktime."
_MODELS = (f"{_APPLE}model", "com.android.model", "model")
_MAKERS = ("make", f"{_APPLE}make", "encoder", "handler_name")
_LOCAL_MAKER = re.compile(
    r"\W*(canon|casio|fujifilm|gopro|(eastman )?kodak|leica|nikon|olympus|om digital|panasonic"
    r"|pentax|ricoh|sanyo)",
    re.IGNORECASE,
)
_LOCAL_BRANDS = ("niko", "CAEP", "pana")
_LOCAL_BOXES = {b"NCDT", b"MVTG", b"FFMV", b"OLYM", b"PENT"}  # Nikon, Fujifilm, Olympus, Pentax
_GOPRO_WITH_ZONES = re.compile(r"H(2[3-9]|[3-9]\d)\.")  # the firmware of a HERO12 or later
_CAMERA_COMMENT = re.compile(r"[\w .]{1,40} DIGITAL CAMERA\b(.*)")
_EXIF_BOXES = (b"CNTH", b"PANA")  # Canon and Panasonic put a whole JPEG there
_AVCHD_TIME = re.compile(rb"MDPM.(?:.{5}){0,8}?\x18.(.{3})\x19(.{4})", re.DOTALL)
_SLACK = 60  # seconds between a name and a header that mean one moment
_PAUSES = timedelta(minutes=14)  # of a phone's recording; from 15, it may be another zone


def video_tags(path: Path, named: Reading | None) -> Tags:
    """`named` is the time in its name, which shows what the header means."""
    with open_video(path) as container:
        holders = [*(stream.metadata for stream in container.streams), container.metadata]
        tags = {key.lower(): value for holder in holders for key, value in holder.items()}
        handlers = [holder.get("handler_name", "") for holder in holders]
        seconds = max(0, container.duration or 0) / av.time_base
        avchd = _avchd_time(container)
    boxes = side_boxes(path)
    xmp, sony = (read_xmp(boxes.get(box, b"")) for box in (b"XMP_", b"xml "))
    exif = _embedded_exif(boxes)
    comment = _CAMERA_COMMENT.match(tags.get("comment", ""))

    header = stated = times.parse(tags.get("creation_time"))
    if header and header.clock == INSTANT:
        if any(key.startswith(("com.android.", "com.samsung.android.")) for key in tags):
            header = _of_android(header, seconds, named, tags.get("com.samsung.android.utc_offset"))
        elif tags.get(f"{_APPLE}make") != "Apple":
            local = bool(comment) or _writes_local_time(tags, handlers, boxes)
            header = _of_camera(header, seconds, named, local)
    dates = [times.parse(tags.get(key)) for key in ("date_recorded", "date")]
    telling = [date for date in dates if date and _tells_more(date, stated)]

    apple = times.parse(tags.get(f"{_APPLE}creationdate"))
    model = next((tags[key] for key in _MODELS if key in tags), comment and comment[1])
    return Tags(
        list(filter(None, [apple, *xmp.taken, *telling, *sony.taken, *exif.taken, avchd])),
        list(filter(None, [header, *xmp.written])),
        device_name(model) or exif.device,
        tags.get(f"{_APPLE}content.identifier", "").strip().upper()[:64] or None,
        seconds,
    )


def _tells_more(date: Reading, header: Reading | None) -> bool:
    """Not if it repeats the header, or gives only the header's day."""
    if header is None or (date.clock == ZONED and date.covers < times.DAY):
        return True
    if date.covers >= times.DAY:
        return header.time - date.time > 2 * times.DAY
    return date.clock == LOCAL or date.time != header.time


def _writes_local_time(
    tags: dict[str, str], handlers: list[str], boxes: dict[bytes, bytes]
) -> bool:
    if _GOPRO_WITH_ZONES.match(tags.get("firmware", "")):
        return False
    return (
        any(map(_LOCAL_MAKER.match, [*(tags.get(key, "") for key in _MAKERS), *handlers]))
        or any(brand in tags.get("compatible_brands", "") for brand in _LOCAL_BRANDS)
        or not _LOCAL_BOXES.isdisjoint(boxes)
    )


def _of_android(
    end: Reading, seconds: float, named: Reading | None, offset: str | None
) -> Reading | None:
    start, zone = end.time - timedelta(seconds=seconds), _zone(offset)
    if named and named.covers < times.DAY:
        if named.clock == LOCAL and (zone := zone or _zone_of_name(named, end, seconds)):
            named = Reading(named.wall.replace(tzinfo=zone), ZONED)
        if start - _PAUSES <= named.time <= end.time + timedelta(seconds=_SLACK):
            start = named.time
    return times.reading(start.astimezone(zone), ZONED if zone else INSTANT)


def _of_camera(
    header: Reading, seconds: float, named: Reading | None, local: bool
) -> Reading | None:
    if named and named.covers < times.DAY and (zone := _zone_of_name(named, header, seconds)):
        if zone == UTC:  # both are on one clock
            return named
        if named.clock == LOCAL:
            return Reading(named.wall.replace(tzinfo=zone), ZONED)
    found = times.reading(header.time.astimezone(UTC).replace(tzinfo=None)) if local else header
    return found and found._replace(doubtful=True)


def _zone_of_name(named: Reading, header: Reading, seconds: float) -> tzinfo | None:
    """The zone in which the name is the header's time, whether that is the start or the end."""
    wall = named.wall if named.clock == LOCAL else named.time.astimezone(UTC).replace(tzinfo=None)
    starts = header.time, header.time - timedelta(seconds=seconds)
    zones = [zone for start in starts if (zone := times.zone_between(wall, start, _SLACK))]
    return named.time.tzinfo if named.time.tzinfo in zones else next(reversed(zones), None)


def _zone(offset: str | None) -> tzinfo | None:
    with suppress(ValueError):
        return datetime.strptime(str(offset).strip(), "%z").tzinfo
    return None


def _embedded_exif(boxes: dict[bytes, bytes]) -> Tags:
    for box in _EXIF_BOXES:
        if tiff := boxes.get(box, b"").partition(b"Exif\0\0")[2]:
            with suppress(Exception):  # Pillow's parsers raise all kinds
                (exif := Image.Exif()).load(tiff)
                return exif_tags(exif)
    return Tags()


def _avchd_time(container: InputContainer) -> Reading | None:
    """A camcorder's MTS file has no header. The time is in decimal digits in its first picture."""
    if kind(container) != "mpegts" or not container.streams.video:
        return None
    with suppress(av.FFmpegError, ValueError, IndexError, StopIteration):
        head = bytes(next(container.demux(video=0)))[:4096].replace(b"\0\0\3", b"\0\0")
        if found := _AVCHD_TIME.search(head):
            return times.reading(datetime.strptime((found[1] + found[2]).hex(), "%Y%m%d%H%M%S"))
    return None
