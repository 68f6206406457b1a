"""Times as cameras and programs write them."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

from dateutil import parser

from laplace_nn.video.memory.capture.evidence import INSTANT, LOCAL, ZONED, Reading
from laplace_nn.video.memory.dates import with_zone

DAY = timedelta(days=1)
# Cameras whose clock was never set count from 1904, 1970, 1980 or 2000.
_UNSET = {(year, 1, 1, 0, 0, 0) for year in (1904, 1970, 1980, 2000)} | {(1969, 12, 31, 23, 59, 59)}
_ODD_ZONES = (-9.5, -4.5, -3.5, -2.5, 3.5, 4.5, 5.5, 5.75, 6.5, 8.75, 9.5, 10.5, 12.75, 13.75)
_ZONES = [timedelta(hours=hours) for hours in (*range(-11, 15), *_ODD_ZONES)]
# Those of RFC 822, and Europe's. Others, such as IST, stand for several zones.
_ZONE_NAMES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8}
_ZONE_NAMES |= {"PDT": -7, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_MONTH = re.compile(r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE)
_FILLERS = datetime(2, 1, 1), datetime(3, 3, 3)
_LONGEST = 64  # characters of a date


def reading(moment: datetime, clock: str | None = None) -> Reading | None:
    """None for an unset clock, and for the future, which would become the memory's present."""
    if not 1826 <= moment.year < 9999 or moment.timetuple()[:6] in _UNSET:
        return None
    clock = clock or (ZONED if moment.tzinfo else LOCAL)
    time = moment.astimezone() if clock == INSTANT else with_zone(moment)
    return Reading(time, clock) if time < datetime.now(UTC) + 2 * DAY else None


def unix_time(seconds: float) -> Reading | None:
    with suppress(ValueError, OverflowError):
        return reading(datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds), INSTANT)
    return None


def parse(value: Any) -> Reading | None:
    """A date of ISO 8601 or EXIF, or one that names its month, as those of RFC 1123 do."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    text = re.sub(r"^(\d{4})[:/](\d\d)[:/](\d\d)", r"\1-\2-\3", text.strip("\0").strip())
    if len(text) > _LONGEST:
        return None
    # UTC by name says nothing of where it was taken. An offset does, even one of zero.
    text, in_utc = re.subn(r"(?<=\d) ?(Z|UTC|GMT|UT)$", "+00:00", text)
    with suppress(ValueError, OverflowError):
        moment = _in_words(text) if _MONTH.search(text) else datetime.fromisoformat(text)
        if found := reading(moment, INSTANT if in_utc else None):
            if re.search(r"[T ]\d\d?:?\d\d:?\d\d", text):
                return found
            return found._replace(covers=timedelta(minutes=1) if ":" in text else DAY)
    return None


def _in_words(text: str) -> datetime:
    def zone(name: str | None, seconds: int | None) -> int | None:
        return 3600 * _ZONE_NAMES[name] if seconds is None and name in _ZONE_NAMES else seconds

    text = re.sub(r"(GMT|UTC)(?=[+-])", "", text)  # dateutil would turn the sign round
    first, other = (parser.parse(text, default=filler, tzinfos=zone) for filler in _FILLERS)
    if first != other or str(first.year) not in text:
        raise ValueError("the day or the year is missing")
    return first


def zone_between(wall: datetime, moment: datetime, slack: float) -> timezone | None:
    """The zone whose clocks showed `wall` within `slack` seconds of `moment`, if there is one."""
    ahead = wall.replace(tzinfo=UTC) - moment
    nearest = min(_ZONES, key=lambda offset: abs(offset - ahead))
    return timezone(nearest) if abs(nearest - ahead).total_seconds() <= slack else None
