"""A column of dates or times of day, read in one way throughout."""

from datetime import datetime, timedelta, timezone
from typing import NamedTuple

import numpy as np

from laplace_nn.events.bad_rows import BadRows
from laplace_nn.events.spelling import ENGLISH, INVALID, PROBLEMS

FULL, NO_YEAR, CLOCK = "%Y-%m-%d %H:%M:%S", "%b %d %H:%M:%S", "%H:%M:%S"
_DAY = 86_400 * 10**6  # microseconds
_CENTURY = np.array([ENGLISH.convertyear(year) for year in range(100)])


class Times(NamedTuple):
    values: np.ndarray  # seconds from `end`, or without one the log's own numbers
    end: datetime | None = None
    style: str = FULL  # how much of a date is known
    note: str = ""  # what was assumed


def since_1970(
    microseconds: np.ndarray, good: np.ndarray, offsets: np.ndarray | None = None
) -> Times:
    """`offsets` are the zones in minutes, if there are any. The last row's is the log's."""
    last = np.flatnonzero(good)[microseconds[good].argmax()]
    end = datetime(1970, 1, 1) + timedelta(microseconds=int(microseconds[last]))
    if offsets is not None:
        offset = timedelta(minutes=int(offsets[last]))
        end = (end + offset).replace(tzinfo=timezone(offset))
    return Times((microseconds - microseconds[last]) / 1e6, end)


def read_dates(texts: np.ndarray, parts: np.ndarray, bad: BadRows, dayfirst: bool | None) -> Times:
    def unreadable(problem: int, row: int) -> str:
        return f": cannot read the time {texts[row][:100]!r}: {PROBLEMS[problem]}"

    bad.reject(parts["problem"] > 0, lambda row: unreadable(parts["problem"][row], row))
    for what, has in (
        ("a time zone", parts["zoned"]),
        ("a date", parts["dated"]),
        ("the form mm:ss.0", parts["minutes_only"]),
        ("a year", parts["year_digits"] > 0),
    ):
        _reject_minority(texts, bad, what, has)
    usual, note = parts[bad.good.argmax()], ""
    year, month, day = (parts[name].astype("i4") for name in ("year", "month", "day"))
    if (short := parts["short"] & bad.good).any():
        order = order_of(texts[short], parts[short], bad.lines[short], dayfirst)
        written = dict(zip(order, (day[short], month[short], year[short]), strict=True))
        year[short], month[short], day[short] = (written[letter] for letter in "ymd")
        if usual["year_digits"] == 2:
            place = "first" if order == "ymd" else "last"
            note = f"The year has two digits, and was taken to come {place}; see `time_format`."
    year = np.where(parts["year_digits"] == 2, _CENTURY[year % 100], year)
    style = FULL if usual["year_digits"] else NO_YEAR if usual["dated"] else CLOCK
    if style == CLOCK:
        year[:], month[:], day[:] = 2001, 1, 1
    elif style == NO_YEAR:
        year[bad.good] = _years(month[bad.good], day[bad.good])
        note = "The dates have no year. A new one was taken to begin where the months start again."

    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    exists = (days.astype("M8[M]") == months) & (month >= 1) & (month <= 12)
    bad.reject(~exists | (year < 2) | (year > 9998), lambda row: unreadable(INVALID, row))
    offsets = parts["offset"].astype("i8")
    microseconds = days.astype("i8") * _DAY + parts["microsecond"] - offsets * 60 * 10**6
    times = since_1970(microseconds, bad.good, offsets if usual["zoned"] else None)
    return times._replace(style=style, note=note)


def _reject_minority(texts: np.ndarray, bad: BadRows, what: str, has: np.ndarray) -> None:
    share = has[bad.good].mean()
    usual = has[bad.good][0] if share == 0.5 else share > 0.5
    other = texts[(bad.good & (has == usual)).argmax()]
    bad.reject(has != usual, lambda row: f": only one of {texts[row]!r} and {other!r} has {what}")


def order_of(texts: np.ndarray, parts: np.ndarray, lines: np.ndarray, dayfirst: bool | None) -> str:
    """What the numbers of dates such as 01/02/03 stand for, such as "dmy"."""
    if dayfirst is not None:
        return "dmy" if dayfirst else "mdy"
    first, second, last = (np.unique(parts[name]) for name in ("day", "month", "year"))
    unlike = parts["day"] != parts["month"]
    row = unlike.argmax()
    example = f"line {lines[row]}: {texts[row]!r}"
    # Of the three numbers, the year is the one that changes least.
    if parts["compact"][row]:
        if len(first) <= len(last) and second.max() <= 12 and 1 <= last.min() <= last.max() <= 31:
            return "ymd"
    elif parts["year_digits"][row] == 2 and len(last) > max(len(first), len(second)):
        raise ValueError(
            f"{example} may start with the year; set `time_format` to a pattern such as "
            "'%y/%m/%d %H:%M:%S', or else `dayfirst=True` or `dayfirst=False`"
        )
    elif max(first) > 12 or max(second) > 12:
        # One mistyped date does not outvote the others.
        return "dmy" if (parts["day"] > 12).sum() >= (parts["month"] > 12).sum() else "mdy"
    elif (parts["dotted"][row] and parts["year_digits"][row]) or not unlike.any():
        return "dmy"  # no one writes month.day.year
    raise ValueError(
        f"{example} could start with the day or the month; set `dayfirst=True` or `dayfirst=False`"
    )


def _years(month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Stand-ins for dates without a year, which are in order, forwards or backwards."""
    steps = np.diff(31 * month + day, prepend=31 * month[0] + day[0])
    # A step of a day the wrong way is a late row, and a longer one crosses New Year.
    around = (steps + 186) % 372 - 186
    way = 1 if np.sign(around).sum() >= 0 else -1
    crossings = way * ((way * steps < -1).astype(int) - (way * steps >= 371))
    if ((way * steps < -1) & (way * steps > -186)).any():
        if np.ptp(month) >= 11:
            raise ValueError("the dates have no year and are out of order; save full dates")
        crossings[:] = 0
    years = crossings.cumsum()
    leap = (month == 2) & (day == 29)
    return years + (2000 - years[leap.argmax()] if leap.any() else 2001 - years.min())
