"""The ways to write a date or a time of day. All of the text must fit: nothing is guessed.

Texts that differ only in their digits have one *shape*. A shape is matched once, and its digits are
then read for all its rows together.
"""

import re
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pandas as pd
from dateutil.parser import parserinfo

_ONES = str.maketrans("0123456789", "1" * 10)
_LONGEST = 100  # characters
_MINUTES = r"(?P<minutes_only>(?P<clock>(?P<minute>\d\d?):(?P<second>\d\d)[.,](?P<part>\d+)))"

ENGLISH = parserinfo()
_MONTH = "(?P<name>{})".format("|".join(name for names in ENGLISH.MONTHS for name in names))
_WEEKDAY = "({})".format("|".join(name for names in ENGLISH.WEEKDAYS for name in names))
# Brackets around the whole, a region such as [Europe/Paris], and the day of the week.
_IGNORED = re.compile(rf"(?i)^\[|\[\w+/[\w/]+\]$|\]$| {_WEEKDAY}\.?$|\b{_WEEKDAY}\b[., ]*")
# In "Jun 14 15:16:01", 15 is the hour.
_DAY, _YEAR = r"(?P<day>\d\d?)(st|nd|rd|th)?", r"(?P<year>\d{4}|(?<! )\d\d|\d\d(?!:))"
# In a `short` date the order is open: `day` is just the first number, and `year` the last.
_DATES = (
    r"(?P<year>\d{4})[./ 年-] ?(?P<month>\d\d?)[./ 月-] ?(?P<day>\d\d?)[.日]?",
    r"(?P<compact>(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d))",
    rf"(?P<short>(?P<day>\d\d?)(?P<mark>[./ -]) ?(?P<month>\d\d?)(?P=mark) ?{_YEAR})\.?",
    rf"{_DAY}[./ -]*(of )?{_MONTH}([.,/ -]*{_YEAR})?",
    rf"{_MONTH}[./ -]*{_DAY}([.,/ -]+{_YEAR})?",
    rf"(?P<year>\d{{4}})[./ -]*{_MONTH}[./ -]*{_DAY}",
    r"(?P<compact>(?P<short>(?P<day>\d\d)(?P<month>\d\d)(?P<year>\d\d)))(?=[ T_-]\d)",
    r"(?P<short>(?P<day>\d\d?)(?P<mark>[./-])(?P<month>\d\d?))\.?(?= \d\d?:)",
)
_CLOCKS = (
    r"(?P<clock>(?P<hour>\d\d|\d(?!\d))(?=[:.h-]?\d\d| ?[ap]\.?m)"
    r"((?P<colon>[:.h-]?)(?P<minute>\d\d)((?P=colon)(?P<second>\d\d)([.,](?P<part>\d+))?)?)?"
    r"( ?(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z]{1,5})?"
    r"( ?(?P<sign>[+-])(?P<hours>\d\d?)(:?(?P<minutes>\d\d))?( [a-z]+| \(.*\))?)?)",
    r"(?P<clock>(?P<hour>\d\d?):(?P<minute>\d\d?):(?P<second>\d\d?)(:(?P<milli>\d{1,3}))?)",
)
_BETWEEN = r"(,? at |,? | - |[,:T_-]|(?<=日)|(?<=^\d{8}))"
_FORMS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        _MINUTES,  # a spreadsheet's mm:ss.0
        *(f"{day}({_BETWEEN}{clock})?" for clock in _CLOCKS for day in _DATES),
        *(rf"(?=\d\d?(:|h| ?[ap])|\d\d?\.\d\d\.){clock}" for clock in _CLOCKS),
        *(rf"(?=\d\d?:){_CLOCKS[0]},? {day}" for day in _DATES),
        rf"{_MONTH} {_DAY} {_CLOCKS[0]} (?P<year>\d{{4}})",  # as `date` prints it
    )
]
# Hours ahead of Greenwich: the zones of RFC 2822, and others that have one common meaning.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_ZONES |= {"eet": 2, "eest": 3, "msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11}
_ZONES |= {"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}

PROBLEMS = (
    "",
    "it is no valid date; 2025-03-31 14:05:00 is one, and `time_format` reads other forms",
    "it has no year",
    "with AM or PM, the hour is at most 12",
    "write its time zone as an offset, such as +01:00",
    "no time zone has that offset",
)
INVALID, _NO_YEAR, _HOUR, _ZONE, _OFFSET = range(1, len(PROBLEMS))
_FLAGS = ("dated", "zoned", "short", "dotted", "compact", "minutes_only")
PARTS = np.dtype(
    [
        ("microsecond", "i8"),  # of the day
        ("year", "i2"),
        ("offset", "i2"),  # minutes ahead of Greenwich
        *((name, "i1") for name in ("month", "day", "year_digits", "problem")),
        *((name, "?") for name in _FLAGS),
    ]
)


def shape_of(text: str) -> str:
    return text.translate(_ONES)


def by_shape(texts: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each shape, with the numbers of its rows. The texts are tidy."""
    codes, shapes = pd.factorize(np.array(shape_of("\n".join(texts)).split("\n"), object))
    rows = np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1])
    return zip(shapes, rows, strict=False)


@lru_cache(4096)
def layout(shape: str) -> dict[str, list[int]]:
    """Where the named parts of a time stand. Empty if the shape is no time."""
    if len(shape) > _LONGEST:
        return {}
    ignored = {i for match in _IGNORED.finditer(shape) for i in range(*match.span())}
    kept = [i for i in range(len(shape)) if i not in ignored]
    text = "".join(shape[i] for i in kept)
    for form in _FORMS:
        if match := form.fullmatch(text):
            return {name: kept[slice(*match.span(name))] for name in form.groupindex if match[name]}
    return {}


def split(texts: np.ndarray) -> np.ndarray:
    """The `PARTS` of each time. Whether the day is in the calendar is not checked here."""
    parts = np.zeros(len(texts), PARTS)
    parts["problem"] = INVALID
    for shape, rows in by_shape(texts):
        if layout(shape):
            parts[rows] = _read(shape, texts[rows])
    return parts


def _read(shape: str, texts: np.ndarray) -> np.ndarray:
    where, parts = layout(shape), np.zeros(len(texts), PARTS)
    digits = texts.astype(f"U{len(shape)}").view("i4").reshape(len(texts), -1) - ord("0")

    def number(name: str) -> np.ndarray:
        places = where.get(name, [])[:6]
        return digits[:, places] @ 10 ** np.arange(len(places))[::-1]

    def word(name: str) -> str:
        return "".join(shape[i] for i in where.get(name, [])).lower()

    parts["year"], parts["year_digits"] = number("year"), len(word("year"))
    parts["month"], parts["day"] = ENGLISH.month(word("name")) or number("month"), number("day")
    parts["dated"], parts["dotted"] = "day" in where, word("mark") == "."
    parts["zoned"] = "zone" in where or "sign" in where
    for flag in ("short", "compact", "minutes_only"):
        parts[flag] = flag in where

    hour, minute, second = number("hour"), number("minute"), number("second")
    offset = 60 * number("hours") + number("minutes")
    odd_year = ("compact" in where and "short" not in where) & (abs(parts["year"] - 2000) > 100)
    for problem, rows in (
        (INVALID, (hour > 23) | (minute > 59) | (second > 59) | odd_year),
        (_NO_YEAR, "day" in where and not {"year", "clock"} & where.keys()),
        (_HOUR, ("half" in where) & (hour > 12)),
        (_ZONE, "zone" in where and word("zone") not in _ZONES),
        (_OFFSET, (offset > 14 * 60) | (number("minutes") > 59)),
    ):
        parts["problem"][rows] = problem
    if "half" in where:
        hour = hour % 12 + 12 * (word("half") == "p")
    fraction = number("part") * 10 ** (6 - len(word("part")[:6])) + 1000 * number("milli")
    parts["microsecond"] = (3600 * hour + 60 * minute + second) * 10**6 + fraction
    # GMT+1 is an hour ahead of Greenwich, as +01:00 is.
    parts["offset"] = {"+": offset, "-": -offset, "": 60 * _ZONES.get(word("zone"), 0)}[
        word("sign")
    ]
    return parts


def split_as(texts: np.ndarray, pattern: str) -> np.ndarray:
    """As `split`, by a `strptime` pattern."""
    codes, parts = set(re.findall("%(.)", pattern)), np.zeros(len(texts), PARTS)
    dated, year = bool(codes & set("djyY")), bool(codes & set("yY"))
    if not year:  # a leap year, in which every day exists
        texts, pattern = "2000 " + texts, f"%Y {pattern}"
    try:
        times = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise ValueError(f"`time_format` is no strptime pattern: {error}") from error
    valid = np.asarray(times.notna())
    parts["problem"] = np.where(valid, 0, INVALID)
    times = times.fillna(pd.Timestamp("2000-01-01", tz="UTC"))
    if codes & set("zZ") and valid.any():  # each row's own zone, which `utc=True` has dropped
        parts["offset"][valid] = _offsets(texts[valid], pattern)
        times += pd.to_timedelta(parts["offset"].astype("i8"), "min")
    parts["year"], parts["month"], parts["day"] = times.year, times.month, times.day
    parts["microsecond"] = (times - times.normalize()) // pd.Timedelta(microseconds=1)
    parts["dated"], parts["year_digits"], parts["zoned"] = dated, 4 * year, bool(codes & set("zZ"))
    return parts


def _offsets(texts: np.ndarray, pattern: str) -> np.ndarray:
    """In minutes. pandas reads texts of one zone at once, so mixed ones are sorted by theirs."""
    zones = pd.Series(texts).str.findall(
        r"[+-]\d\d:?\d\d(?![-\d])|[+-]\d\d$|[A-Za-z]+/[\w/]+|[A-Z]{3,4}"
    )
    offsets = np.zeros(len(texts), int)
    groups = list(zones.str.join(" ").to_frame("zone").groupby("zone").indices.values())
    while groups:
        rows = groups.pop()
        try:
            local = pd.DatetimeIndex(pd.to_datetime(texts[rows], format=pattern))
        except ValueError:  # zones that look alike but differ
            if len(rows) == 1:
                raise
            groups += np.array_split(rows, 2)
            continue
        offsets[rows] = (local.tz_localize(None) - local.tz_convert(None)) // pd.Timedelta(
            minutes=1
        )
    return offsets
