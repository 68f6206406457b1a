"""An event log in memory."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from laplace_nn.events.dates import FULL
from laplace_nn.events.text import WHOLE, event_name, tidy


@dataclass(frozen=True)
class Reading:
    """What was read from a file, and how. Columns are titles, or numbers from 1."""

    rows: int  # with those that were left out
    time_columns: list[str]
    event_column: str
    case_column: str | None
    lifecycle_column: str | None
    other_phases: int  # rows that the lifecycle left out
    skipped_lines: np.ndarray
    guessed_encoding: str | None
    time_style: str = FULL
    time_note: str = ""


@dataclass(frozen=True, eq=False)
class EventLog:
    """The events that `read_log` found: by case, then by time, then in the order of their rows.

    Attributes:
        times: `[E]`, seconds from `end` if the log has dates, and else its own numbers.
        events: `[E]`, indices into `event_names`.
        cases: `[E]`, indices into `case_names`. All 0 in a log without cases.
        event_names: in lower case.
        case_names: in the order in which the file first names them. Empty without cases.
        end: the last time, if the log has dates.
    """

    times: np.ndarray
    events: np.ndarray
    cases: np.ndarray
    event_names: list[str] = field(repr=False)
    case_names: list[str] = field(repr=False)
    end: datetime | None
    reading: Reading = field(repr=False)

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def names(self) -> list[str]:
        """The name of each event."""
        return np.array(self.event_names, object)[self.events].tolist()

    @cached_property
    def starts(self) -> np.ndarray:
        """`[E]`, true at the first event of each case."""
        return np.diff(self.cases, prepend=-1) != 0


def find_event(log: EventLog, name: str, option: str) -> int:
    return _find(log.event_names, event_name(str(name)), f"{option}: the log has no event")


def find_case(log: EventLog, name: str | int) -> int:
    if not log.case_names:
        raise ValueError("`case` needs a log with cases; set `case_column`")
    return _find(log.case_names, tidy(str(name)), "`case`: the log has no case")


def last_row(log: EventLog) -> int:
    """That of the latest event."""
    return len(log) - 1 - int(log.times[::-1].argmax())


def say_time(log: EventLog, time: float) -> str:
    """One of the log's times, with as much of a date as the file gave."""
    if log.end is None:
        return f"{time:.15g}" if time == round(time) else f"{time:.10g}"
    date = log.end + timedelta(seconds=round(time + log.end.microsecond / 1e6))
    return date.strftime(f"{log.reading.time_style} %Z").strip()


def _find(names: Sequence[str], name: str, problem: str) -> int:
    if name not in names and WHOLE.fullmatch(name) and name.partition(".")[0] in names:
        name = name.partition(".")[0]
    if name not in names:
        close = difflib.get_close_matches(name, names[:10_000], n=5, cutoff=0)
        raise ValueError(f"{problem} {name!r}; the closest are {close}")
    return names.index(name)
