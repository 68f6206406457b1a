"""An event log: the times and the names in a CSV file."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from laplace_nn.events import columns
from laplace_nn.events.table import Row, read_table, tidy
from laplace_nn.events.times import read_times

SAMPLE = Path(__file__).with_name("cafe.csv")


@dataclass(frozen=True)
class EventLog:
    """Sorted by time and then name, without repeats. Names are in lower case."""

    times: np.ndarray  # seconds if the log has dates, and else its own numbers
    names: list[str]
    end: datetime | None  # the last time, if the log has dates
    guessed_encoding: str | None
    rows: int  # with the repeats
    time_columns: list[str]  # titles, or numbers from 1
    event_column: str


def event_name(text: str) -> str:
    name = tidy(text).casefold()
    return name.removesuffix(".") or name


def read_log(
    file: str | Path,
    time_column: str | int | Sequence[str | int] | None = None,
    event_column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    serial_dates: bool | None = None,
) -> EventLog:
    """Read a CSV file. Every setting that is None is found out from the file, or asked for."""
    if decimal not in (None, "point", "comma"):
        raise ValueError(f"log.decimal must be point or comma, not {decimal!r}")
    for key, value in (("dayfirst", dayfirst), ("serial_dates", serial_dates)):
        if not isinstance(value, bool | None):
            raise ValueError(f"log.{key} must be true or false, not {value!r}")
    path = Path(file).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"log.file: there is no file {path}")
    if isinstance(time_column, str) or not isinstance(time_column, Sequence):
        time_column = [] if time_column is None else [str(time_column)]
    given = [str(title) for title in time_column]
    try:
        table = read_table(path, encoding and str(encoding))
        header, rows = columns.find_header(table.rows, given)
        width = len(header) or min(len(row.cells) for row in rows if len(row.cells) > 1)
        titles = header or [str(i + 1) for i in range(width)]
        when = columns.time_columns(titles, rows, given)
        what = columns.event_column(titles, rows, when, event_column)
        _check_rows(rows, width, when, what)
        column = [(row.line, " ".join(map(row.cell, when))) for row in rows]
        times = read_times(column, table.separator, decimal, dayfirst, serial_dates)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    dates = [time for time in times if isinstance(time, datetime)]
    end = max(dates, default=None)
    numbers = [(date - end).total_seconds() for date in dates] if end else times
    events = sorted({(t, event_name(r.cell(what))) for t, r in zip(numbers, rows, strict=True)})
    return EventLog(
        np.array([time for time, _ in events]),
        [name for _, name in events],
        end,
        table.guessed_encoding,
        len(rows),
        [titles[i] for i in when],
        titles[what],
    )


def _check_rows(rows: list[Row], width: int, when: list[int], what: int) -> None:
    for row in rows:
        if not all(map(row.cell, [*when, what])):
            raise ValueError(f"line {row.line} lacks a time or an event: {row.cells}")
        if len(row.cells) > width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} columns, not {width}: {row.cells}; "
                "put values that hold the separator in quotation marks"
            )
