"""A column of times: numbers or dates, read in one way throughout, or else refused."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from laplace_nn.events import spelling
from laplace_nn.events.bad_rows import BadRows
from laplace_nn.events.dates import Times, read_dates, since_1970

_NUMBERS = {
    mark: re.compile(
        rf"[+\u2212-]?(?P<whole>\d{{1,3}}(?P<grouped>[{group} '\u2019]\d{{3}})+|\d+|(?=[{mark}]\d))"
        rf"([{mark}]\d*)?([eE][+\u2212-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?")
_COMPACT_CLOCK = re.compile(r"([01]\d|2[0-3])[0-5]\d([0-5]\d)?")
_SERIAL_1970 = 25569  # in a spreadsheet's count of days
_SERIAL_YEARS = 36526, 54789  # 2000 to 2050
_UNIX_YEARS = 631_152_000, 4_102_444_800  # 1990 to 2100
_UNIX_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_LARGEST = 1e100  # so that differences and their sums are finite
_BLOCK = 100_000  # rows


@dataclass(frozen=True)
class Hints:
    """What the user has said about the times. `read_log` describes each."""

    time_format: str | None
    decimal: str | None
    dayfirst: bool | None
    serial_dates: bool | None

    def __post_init__(self) -> None:
        if self.decimal not in (None, "point", "comma"):
            raise ValueError(f"`decimal` must be point or comma, not {self.decimal!r}")
        if self.time_format not in (None, "number") and "%" not in str(self.time_format):
            raise ValueError(
                "`time_format` must be number, or a pattern such as '%y/%m/%d %H:%M:%S', "
                f"not {self.time_format!r}"
            )
        for key in ("dayfirst", "serial_dates"):
            if not isinstance(value := getattr(self, key), bool | None):
                raise ValueError(f"`{key}` must be true or false, not {value!r}")


def kind_of(text: str) -> str | None:
    """One of "number", "date", "clock" and "date and clock", or None if it is no time."""
    if _is_number(text) and not _COMPACT_DATE.fullmatch(text):
        return "number"
    where = spelling.layout(spelling.shape_of(text))
    if "clock" in where:
        return "date and clock" if "day" in where else "clock"
    if "year" not in where:
        return None
    # 08.30.15 is a time of day, since no one writes month.day.year
    dotted = re.fullmatch(r"\d\d?\. ?(\d\d?)\. ?\d\d\.?", text)
    return "clock" if dotted and not 1 <= int(dotted[1]) <= 12 else "date"


def are_unix(texts: Sequence[str]) -> bool:
    """Most of them could be Unix times."""
    numbers = np.array([float(text) for text in texts if re.fullmatch(r"\d+(\.\d+)?", text)])
    return 2 * len(numbers) > len(texts) and _unix_unit(numbers) is not None


def are_compact_clocks(texts: Sequence[str]) -> bool:
    """Nearly all are such as 185930, or such as 1859. Spreadsheets drop leading zeros."""
    width = _clock_width(texts)
    fitting = sum(bool(text and _COMPACT_CLOCK.fullmatch(text.zfill(width))) for text in texts)
    return fitting >= 0.9 * len(texts) and max(map(len, texts)) > 2


def join(columns: list[np.ndarray], head: list[list[str]]) -> np.ndarray:
    """One text from the columns of a date and a time of day. `head` has the first of each."""
    if len(columns) == 2 and are_compact_clocks(head[1]):
        widths = 6, _clock_width(head[1])
        columns = [
            np.array([text.zfill(width) if text.isdigit() else text for text in column], object)
            for column, width in zip(columns, widths, strict=True)
        ]
    return sum((" " + column for column in columns[1:]), columns[0])


def read_times(
    texts: np.ndarray, bad: BadRows, hints: Hints, separator: str, advance: Callable[[float], None]
) -> Times:
    """`advance` is told the share of the rows that each step has read."""

    def in_blocks(read: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        blocks = []
        for start in range(0, len(texts), _BLOCK):
            blocks.append(read(texts[start : start + _BLOCK]))
            advance(len(blocks[-1]) / len(texts))
        return np.concatenate(blocks)

    if (pattern := hints.time_format) and pattern != "number":
        return read_dates(texts, in_blocks(lambda t: spelling.split_as(t, pattern)), bad, None)
    sample = texts[bad.good][:: 1 + len(texts) // 500]
    numeric = 2 * sum(map(_is_number, sample)) > len(sample)
    compact = sum(bool(_COMPACT_DATE.fullmatch(text)) for text in sample) >= 0.95 * len(sample)
    if not pattern and (compact or not numeric):
        return read_dates(texts, in_blocks(spelling.split), bad, hints.dayfirst)
    numbers = _choose_mark(texts, in_blocks(_both_readings), bad, hints.decimal, separator)
    return Times(numbers) if pattern else _as_dates(texts, numbers, bad, hints.serial_dates)


def read_number(text: str, decimal: str | None) -> float:
    """One number, as a log may have it. What Python reads means that, unless `decimal` is comma."""
    readings = _both_readings(np.array([text], object))[0]
    if decimal and np.isfinite(number := readings[int(decimal == "comma")]):
        return float(number)
    with suppress(ValueError):
        return float(text)
    (number,) = set(readings[np.isfinite(readings)].tolist())  # or a ValueError
    return number


def _is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBERS.values())


def _clock_width(texts: Sequence[str]) -> int:
    return 6 if 2 * sum(len(text) > 4 for text in texts) > len(texts) / 2 else 4


def _both_readings(texts: np.ndarray) -> np.ndarray:
    """`[rows,2]`: with a decimal point, and with a decimal comma. NaN where that fails."""
    values = np.full((len(texts), 2), np.nan)
    for shape, rows in spelling.by_shape(texts):
        if shape.isascii() and shape.isdigit() and len(shape) < 100:
            values[rows] = texts[rows].astype(float)[:, None]
            continue
        for reading, (mark, pattern) in enumerate(_NUMBERS.items()):
            if len(shape) < 100 and (match := pattern.fullmatch(shape)):
                plain = str.maketrans(f"{mark}\u2212", ".-", ".,".replace(mark, "") + " '\u2019")
                first = match.start("whole")  # 0,500 is not five hundred
                fit = [row for row in rows if not match["grouped"] or texts[row][first] != "0"]
                values[fit, reading] = [float(text.translate(plain)) for text in texts[fit]]
    return np.where(abs(values) < _LARGEST, values, np.nan)


def _choose_mark(
    texts: np.ndarray, readings: np.ndarray, bad: BadRows, decimal: str | None, separator: str
) -> np.ndarray:
    point, comma = readings.T
    lost = np.isnan(readings[bad.good]).sum(0)
    numbers = comma if decimal == "comma" or (decimal is None and lost[1] < lost[0]) else point
    bad.reject(
        np.isnan(numbers), lambda i: f": the time {texts[i]!r} is not a number like the others"
    )
    if decimal is None and lost[0] == lost[1]:
        for row in np.flatnonzero(bad.good & (abs(point - comma) > 0)):
            # Where commas separate the columns, a point is a decimal point.
            if not (separator == "," and "." in texts[row]):
                raise ValueError(
                    f"line {bad.lines[row]}: the time {texts[row]!r} could be {point[row]:g} or "
                    f"{comma[row]:g}; set `decimal=point` or `decimal=comma`"
                )
    return np.where(bad.good, numbers, numbers[bad.good][0])


def _unix_unit(numbers: np.ndarray) -> str | None:
    """The unit in which nearly all of them are dates of our time."""
    for name, size in _UNIX_UNITS.items():
        if np.mean((_UNIX_YEARS[0] < numbers / size) & (numbers / size < _UNIX_YEARS[1])) >= 0.9:
            return name
    return None


def _as_dates(texts: np.ndarray, numbers: np.ndarray, bad: BadRows, serial: bool | None) -> Times:
    """Numbers may be a spreadsheet's dates, Unix times or times of day. Else they stay numbers."""
    low, high, first = numbers.min(), numbers.max(), texts[bad.good][:500].tolist()
    example = f"line {bad.lines[bad.good][0]}: {first[0]!r}"
    if serial:
        if low < 1500 or high > 2e6:
            raise ValueError("`serial_dates` is set, but the times are no spreadsheet's dates")
        seconds = np.round(86400 * (numbers - _SERIAL_1970)).astype("i8")
        return since_1970(seconds * 10**6, bad.good)
    plausible = _SERIAL_YEARS[0] < low and high < _SERIAL_YEARS[1]
    if serial is None and plausible and (numbers.round(3) != numbers).any():
        raise ValueError(
            f"{example} could be a spreadsheet's number for a date; "
            "set `serial_dates=True` or `serial_dates=False`"
        )
    for pattern, fits in (
        ("%H%M%S", min(map(len, first)) > 4 and are_compact_clocks(first)),
        ("%H%M", {len(t) for t in first} == {4} and low < 1000 and are_compact_clocks(first)),
        ("%Y%m%d%H", all(len(t) == 10 and _COMPACT_DATE.fullmatch(t[:8]) for t in first)),
    ):
        if fits and len(set(first)) > 3:
            raise ValueError(
                f"{example} could be a number or a time without colons; "
                f"set `time_format=number` or `time_format={pattern}`"
            )
    if (unit := _unix_unit(numbers)) is None:
        return Times(numbers)
    seconds = numbers / _UNIX_UNITS[unit]
    odd = (seconds < _UNIX_YEARS[0] / 2) | (seconds > 2 * _UNIX_YEARS[1])
    bad.reject(odd, lambda row: f": {texts[row]!r} is no Unix time in {unit} like the others")
    microseconds = np.round(np.where(odd, 0, numbers) * (1e6 / _UNIX_UNITS[unit])).astype("i8")
    times = since_1970(microseconds, bad.good, np.zeros(len(numbers)))
    return times._replace(note=f"The times were read as Unix {unit}; see `time_format`.")
