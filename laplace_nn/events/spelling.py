"""The ways to write one date or time of day. All of the text must fit: nothing is guessed."""

import re
from datetime import date, datetime, time, timedelta, timezone

from dateutil.parser import parserinfo

NO_DATE = date(1904, 1, 1)  # stands in where there is only a time of day
MINUTES = re.compile(r"([0-5]?\d):([0-5]\d)[.,](\d+)")  # a spreadsheet's mm:ss.0

_ENGLISH = parserinfo()
_MONTH = "(?P<month>{})".format("|".join(name for names in _ENGLISH.MONTHS for name in names))
_WEEKDAY = re.compile(rf"(?i)\b({'|'.join(map('|'.join, _ENGLISH.WEEKDAYS))})\b[., ]*")
_DAY, _YEAR = r"(?P<day>\d\d?)(st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_DATES = (
    r"(?P<year>\d{4})[./ 年-] ?(?P<month>\d\d?)[./ 月-] ?(?P<day>\d\d?)[.日]?",
    r"(?P<year>(19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    rf"(?P<short>(?P<first>\d\d?)(?P<mark>[./ -]) ?(?P<second>\d\d?)(?P=mark) ?{_YEAR})\.?",
    rf"{_DAY}[./ -]*(of )?{_MONTH}([.,/ -]*{_YEAR})?",
    rf"{_MONTH}[./ -]*{_DAY}([.,/ -]+{_YEAR})?",
    rf"(?P<year>\d{{4}})[./ -]*{_MONTH}[./ -]*{_DAY}",
)
_CLOCK = (
    r"(?P<clock>(?P<hour>\d\d|\d(?!\d))(?=[:.h-]?\d\d| ?[ap]\.?m)"
    r"((?P<colon>[:.h-]?)(?P<minute>\d\d)((?P=colon)(?P<seconds>\d\d)([.,](?P<part>\d+))?)?)?"
    r"( ?(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z]{1,5})?"
    r"( ?(?P<sign>[+-])(?P<hours>\d\d?)(:?(?P<minutes>[0-5]\d))?( [a-z]+| \(.*\))?)?)"
)
_BETWEEN = r"(,? at |,? | - |[,:T_-]|(?<=日)|(?<=^\d{8}))"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        *(f"{day}({_BETWEEN}{_CLOCK})?" for day in _DATES),
        rf"(?=\d\d?(:|h| ?[ap])|\d\d?\.\d\d\.){_CLOCK}",
        *(rf"(?=\d\d?:){_CLOCK},? {day}" for day in _DATES),
        rf"{_MONTH} {_DAY} {_CLOCK} (?P<year>\d{{4}})",  # as `date` prints it
    )
]

Parts = dict[str, str]


def split(text: str) -> Parts:
    """The named parts of a time, or none if it is not one."""
    text = _WEEKDAY.sub("", text).strip()
    if match := MINUTES.fullmatch(text):
        return {"clock": text, "minute": match[1], "seconds": match[2], "part": match[3]}
    for form in _FORMS:
        if match := form.fullmatch(text):
            return {name: part for name, part in match.groupdict().items() if part}
    return {}


def join(parts: Parts, dayfirst: bool) -> datetime:
    if not parts:
        raise ValueError("it is no valid date; 2025-03-31 14:05:00 is one")
    return datetime.combine(_date(parts, dayfirst), _clock(parts), _zone(parts))


def _date(parts: Parts, dayfirst: bool) -> date:
    if "short" in parts:
        day, month = (parts["first"], parts["second"])[:: 1 if dayfirst else -1]
    elif "day" in parts:
        day, month = parts["day"], parts["month"]
    else:
        return NO_DATE
    if "year" not in parts:
        raise ValueError("it has no year")
    year = _ENGLISH.convertyear(int(parts["year"]))
    return date(year, _ENGLISH.month(month) or int(month), int(day))


def _clock(parts: Parts) -> time:
    hour, minute, second = (int(parts.get(name, 0)) for name in ("hour", "minute", "seconds"))
    if "half" in parts:
        if hour > 12:
            raise ValueError("with AM or PM, the hour is at most 12")
        hour = hour % 12 + 12 * (parts["half"].lower() == "p")
    return time(hour, minute, second, int(parts.get("part", "").ljust(6, "0")[:6]))


def _zone(parts: Parts) -> timezone | None:
    """GMT+1 is an hour ahead of Greenwich, as +01:00 is."""
    if parts.get("zone", "z").lower() not in ("z", "utc", "gmt"):
        raise ValueError("write its time zone as an offset, such as +01:00")
    if "zone" not in parts and "sign" not in parts:
        return None
    offset = timedelta(hours=int(parts.get("hours", 0)), minutes=int(parts.get("minutes", 0)))
    if offset > timedelta(hours=14):
        raise ValueError("no time zone has that offset")
    return timezone(-offset if parts.get("sign") == "-" else offset)
