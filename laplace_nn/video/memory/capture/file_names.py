"""The date in a file's name."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, time
from pathlib import Path

from laplace_nn.video.memory.capture import times
from laplace_nn.video.memory.capture.evidence import INSTANT, Reading

_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august"]
_MONTHS += ["september", "october", "november", "december"]
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_MONTH = rf"(?P<month>sept|{'|'.join(f'{name[:3]}(?:{name[3:]})?' for name in _MONTHS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_DATES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?<!\d){_YEAR}(?P<gap>[-_.]?)(?P<month>\d\d)(?P=gap)(?P<day>\d\d)",
        rf"(?<!\d){_YEAR}_(?P<month>\d\d)(?P<day>\d\d)(?=_\d{{6}})",  # dashcams
        rf"(?<!\d){_YEAR}[年년] ?(?P<month>\d\d?)[月월] ?(?P<day>\d\d?)[日일]",
        rf"(?<!\d){_DAY}[-_ ]?{_MONTH}[-_ ,]{{0,2}}{_YEAR}",
        rf"(?<![a-z]){_MONTH}[-_ ]{_DAY}[-_ ,]{{1,2}}{_YEAR}",
        rf"(?<!\d)(?P<either>\d\d?)(?P<gap>[-_.])(?P<other>\d\d?)(?P=gap){_YEAR}",
    )
]
_MORNING, _AFTERNOON = "上午|午前|오전", "下午|午後|오후"
# Between the date and the time may stand a short word, as the "at" of a screenshot in any language.
_TIME = re.compile(
    r"(?:[-_ T@,]{0,3}|_at_|(?P<word> (?:[^\W\d]{1,4}\.?|a las?|a la\(s\)|a les|lúc) ))"
    rf"(?:(?P<before>{_MORNING}|{_AFTERNOON}) ?)?(?P<hour>\d\d?)"
    r"(?:(?P<gap>[-_.: ]?)(?P<minute>\d\d)(?P=gap)(?P<second>\d\d)(?:\d{6}|(?P<milli>\d{3}))?"
    r"|[h時时](?P<minute_>\d\d)[m分](?P<second_>\d\d)[s秒]?(?:\d{3})?"
    r"|[.:h](?P<minute__>\d\d)(?![.:]\d))(?!\d)"
    r"(?:[ _-]?(?P<after>[ap])\.? ?m(?![a-z]))?"
    r"(?:\.\d{3})?(?:(?P<utc>(?-i:Z)|[ _-]?(?:UTC|GMT)|_iOS)(?![a-z\d+-]))?"
    r"(?:(?:[ _]?(?:UTC|GMT))?(?P<offset>\+[01]\d:?[034][05])(?!\d))?",
    re.IGNORECASE,
)
_IN_UTC = re.compile(r"(PXL_|GMT)\d{8}")  # Pixel phones and Zoom
_RANDOM = re.compile(
    r"[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}|(?=\d*[a-f])[\da-f]{24,}"  # a UUID, or a hash
    r"|^\d+(_\d+){2,}_[no]\b|^\d+_[\da-f]{10}(_[a-z])?\b"  # Facebook, and Flickr
    r"|(snapchat|stock(photo)?|gettyimages|pexels[a-z-]*|depositphotos|dreamstime\w*?)[-_]\d+",
    re.IGNORECASE,
)
_UNIX = re.compile(r"(?<![\d.])(1\d{9})(\d{3}|\d{6})?(?!\d)")
_FIRST_UNIX = 1262304000  # 2010. Below lie counters, such as Android's 1000012345.jpg
_OF_A_CAMERA = re.compile(
    r"img|image|photo|pic|vid|clip|movie|screen|shot|snap|captur|cam|motion|rec(?!e)|frame|doorbell"
    r"|timelapse|mmexport"
)
_OF_A_NUMBER = re.compile(
    r"invoice|receipt|received|tracking"
    r"|(?<![a-z])(id|no|nr|ref|order|ticket|serial|item|product|part|sku|ean|isbn|upc|barcode|tel"
    r"|phone|account)(?![a-z])"
)


def name_time(path: Path) -> Reading | None:
    stem = _RANDOM.sub(" ", unicodedata.normalize("NFKC", path.stem))
    return next(_calendar_times(path, stem), None) or _unix_time(stem.casefold())


def _calendar_times(path: Path, stem: str) -> Iterator[Reading]:
    for found in (found for pattern in _DATES for found in pattern.finditer(stem)):
        if not (day := _day(found.groupdict())):
            continue
        clock = _TIME.match(stem, found.end())
        if clock and (moment := _moment(day, clock)):
            if not moment.tzinfo and (clock["utc"] or _IN_UTC.match(stem)):
                reading = times.reading(moment.replace(tzinfo=UTC), INSTANT)
            else:
                reading = times.reading(moment)
        elif stem[found.end() :][:1].isdigit():  # a longer number
            continue
        elif reading := times.reading(datetime.combine(day, time())):
            modified = datetime.fromtimestamp(path.stat().st_mtime).astimezone()
            start = modified if modified.date() == day else reading.time
            reading = reading._replace(time=start, covers=times.DAY)
        if reading:
            yield reading


def _day(parts: dict[str, str]) -> date | None:
    if "either" in parts:
        month, day = sorted([int(parts["either"]), int(parts["other"])])
        if month != day <= 12:  # the day or the month could be first
            return None
    elif parts["month"].isdigit():
        month, day = int(parts["month"]), int(parts["day"])
    else:
        month = 1 + [name[:3] for name in _MONTHS].index(parts["month"][:3].casefold())
        day = int(parts["day"])
    with suppress(ValueError):
        return date(int(parts["year"]), month, day)
    return None


def _moment(day: date, clock: re.Match[str]) -> datetime | None:
    hour, half = int(clock["hour"]), (clock["before"] or clock["after"] or "").lower()
    odd = clock["word"] not in (None, " at ") or len(clock["hour"]) == 1
    if odd and clock["gap"] == "" and not half:  # a counter: "roll 123456", "20190503_12345"
        return None
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half == "p" or half in _AFTERNOON)
    minute = int(clock["minute"] or clock["minute_"] or clock["minute__"])
    second, milli = int(clock["second"] or clock["second_"] or 0), int(clock["milli"] or 0)
    with suppress(ValueError):
        zone = datetime.strptime(clock["offset"], "%z").tzinfo if clock["offset"] else None
        return datetime.combine(day, time(hour, minute, second, 1000 * milli), zone)
    return None


def _unix_time(stem: str) -> Reading | None:
    """Many plain numbers have ten digits, so those must begin the name or follow a telling word."""
    if _OF_A_NUMBER.search(stem) or not (found := _UNIX.search(stem)):
        return None
    rest = stem[: found.start()] + " " + stem[found.end() :]
    telling = _OF_A_CAMERA.search(rest)
    apart = not re.search(r"[^\W_]", stem[: found.start()][-1:] + stem[found.end() :][:1])
    likely = apart and not re.search(r"\d{8}", rest) and (found[2] or not found.start())
    if int(found[1]) < _FIRST_UNIX or not (telling or likely):
        return None
    return times.unix_time(float(f"{found[1]}.{found[2] or 0}"))
