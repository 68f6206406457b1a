"""A column of times: numbers or dates, read in one way throughout, or else refused."""

import math
import re
from datetime import datetime, timedelta
from itertools import pairwise

from laplace_nn.events.spelling import MINUTES, NO_DATE, Parts, join, split

Column = list[tuple[int, str]]  # each value with its line

_NUMBERS = {
    mark: re.compile(
        rf"[+-]?([1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+|\d+|(?=[{mark}]\d))([{mark}]\d*)?"
        r"([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?")
_SERIAL_ZERO = datetime(1899, 12, 30)  # spreadsheets count days from here
_SERIAL_YEARS = 36526, 54789  # 2000 to 2050


def kind_of(text: str) -> str | None:
    """One of "number", "date", "clock" and "date and clock", or None if it is no time."""
    if _is_number(text) and not _COMPACT_DATE.fullmatch(text):
        return "number"
    parts = split(text)
    if "year" not in parts:
        return "clock" if "clock" in parts and "day" not in parts else None
    if "clock" in parts:
        return "date and clock"
    # 08.30.15 is a time of day, since no one writes month.day.year
    dotted = parts.get("mark") == "." and len(parts["year"]) == 2
    return "clock" if dotted and not 1 <= int(parts["second"]) <= 12 else "date"


def read_times(
    column: Column, separator: str, decimal: str | None, dayfirst: bool | None, serial: bool | None
) -> list[float] | list[datetime]:
    """`decimal` is "point" or "comma". Settings that are None are found out from the values."""
    numeric = 2 * sum(_is_number(text) for _, text in column) > len(column)
    if numeric and not all(_COMPACT_DATE.fullmatch(text) for _, text in column):
        numbers = _numbers(column, separator, decimal)
        plausible = _SERIAL_YEARS[0] < min(numbers) and max(numbers) < _SERIAL_YEARS[1]
        if serial is None and plausible and any(round(day, 3) != day for day in numbers):
            raise ValueError(
                f"line {column[0][0]}: {column[0][1]!r} could be a spreadsheet's number for a "
                "date; set log.serial_dates=true or log.serial_dates=false"
            )
        if not serial:
            return numbers
        if min(numbers) < 1500 or max(numbers) > 2e6:
            raise ValueError("log.serial_dates is true, but the times are no spreadsheet's dates")
        return [_SERIAL_ZERO + timedelta(seconds=round(86400 * day)) for day in numbers]
    return _dates(column, dayfirst)


def _is_number(text: str) -> bool:
    return any(pattern.fullmatch(text.replace("\u2212", "-")) for pattern in _NUMBERS.values())


def _numbers(column: Column, separator: str, decimal: str | None) -> list[float]:
    readings = []
    for mark in {None: ".,", "point": ".", "comma": ","}[decimal]:
        values = []
        for _, text in column:
            if not _NUMBERS[mark].fullmatch(text := text.replace("\u2212", "-")):
                break
            value = float(re.sub(rf"[^\deE+{mark}-]", "", text).replace(",", "."))
            if not math.isfinite(value):
                break
            values.append(value)
        readings.append(values)
    complete = [values for values in readings if len(values) == len(column)]
    if not complete:
        line, text = column[max(map(len, readings))]
        raise ValueError(f"line {line}: the time {text!r} is not a number like the others")
    for (line, text), first, last in zip(column, complete[0], complete[-1], strict=True):
        # Where commas separate the columns, a point is a decimal point.
        if first != last and not (separator == "," and "." in text):
            raise ValueError(
                f"line {line}: the time {text!r} could be {first:g} or {last:g}; "
                "set log.decimal=point or log.decimal=comma"
            )
    return complete[0]


def _day_comes_first(found: list[tuple[int, Parts]]) -> bool:
    """`found` has the dates that end in the year and give the month in figures."""
    first, second, year = ({int(p[name]) for _, p in found} for name in ("first", "second", "year"))
    unlike = [(line, p) for line, p in found if int(p["first"]) != int(p["second"])]
    line, parts = (unlike or found)[0]
    text = parts["short"]
    if len(parts["year"]) == 2 and len(year) > max(len(first), len(second)):
        raise ValueError(f"line {line}: {text!r} may start with the year; use four-digit years")
    if max(first) > 12 or max(second) > 12:
        return max(first) > 12
    if parts["mark"] == "." or not unlike:  # no one writes month.day.year
        return True
    raise ValueError(
        f"line {line}: {text!r} could start with the day or the month; "
        "set log.dayfirst=true or log.dayfirst=false"
    )


def _dates(column: Column, dayfirst: bool | None) -> list[datetime]:
    parts = {line: split(text) for line, text in column}
    short = [(line, found) for line, found in parts.items() if "short" in found]
    if dayfirst is None:
        dayfirst = bool(short) and _day_comes_first(short)
    minutes = bool(MINUTES.fullmatch(column[0][1]))
    dates: list[datetime] = []
    for line, text in column:
        try:
            date = join(parts[line], dayfirst)
        except ValueError as error:
            raise ValueError(f"line {line}: cannot read the time {text!r}: {error}") from error
        first = dates[0] if dates else date
        for what, differs in (
            ("a time zone", (date.tzinfo is None) != (first.tzinfo is None)),
            ("a date", has_date(date) != has_date(first)),
            ("the form mm:ss.0", bool(MINUTES.fullmatch(text)) != minutes),
        ):
            if differs or _is_number(text) != _is_number(column[0][1]):
                raise ValueError(
                    f"line {line}: only one of {text!r} and {column[0][1]!r} has "
                    f"{what if differs else 'a date'}"
                )
        dates.append(date)
    if not has_date(dates[0]) and dates != sorted(dates, reverse=True):
        for (line, text), (earlier, later) in zip(column[1:], pairwise(dates), strict=True):
            if later < earlier:
                cause = "in the next hour" if minutes else "on the next day"
                raise ValueError(f"line {line}: {text!r} may be {cause}; save full dates and times")
    return dates


def has_date(time: datetime) -> bool:
    """It is more than a time of day."""
    return time.date() != NO_DATE
