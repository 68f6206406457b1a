"""From a CSV file to an `EventLog`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from laplace_nn.events import cases, spelling, times
from laplace_nn.events.bad_rows import BadRows
from laplace_nn.events.dates import CLOCK, Times
from laplace_nn.events.header import find_header
from laplace_nn.events.lifecycle import standing_rows
from laplace_nn.events.log import EventLog, Reading
from laplace_nn.events.roles import Roles, Title, find_roles
from laplace_nn.events.table import OpenQuoteError, Row, Table
from laplace_nn.events.text import WHOLE, event_name, tidy, tidy_all

_SPARE = 2  # cells that are read beyond the header's, to notice a row that is too long
_BAR = "Reading {percentage:3.0f}% |{bar:30}| {remaining} to go"
_SPLITTING = 0.6  # its share of the progress bar; the rest is for the times


class _Body(NamedTuple):
    """The rows below the header, without empty ones and repeats of the header."""

    lines: np.ndarray
    times: np.ndarray  # texts
    columns: dict[int, np.ndarray]  # the others that are needed
    sample: np.ndarray  # all cells of the first rows
    broken: np.ndarray  # the mask of rows that lack a time or an event, or are too long
    first_problem: str


def read_log(
    file: str | Path,
    *,
    time_column: Title | Sequence[Title] | None = None,
    event_column: Title | None = None,
    case_column: Title | None = None,
    lifecycle_column: Title | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    serial_dates: bool | None = None,
    skip_bad_rows: bool = False,
    progress: bool = False,
) -> EventLog:
    """Read a CSV file with a time and an event in each row.

    Every option that is None is found out from the file, or an error asks for it. A column is
    given by its title, or by its number from 1.

    Args:
        file: the path.
        time_column: one column, or those of the date and the time of day.
        event_column: the names of the events.
        case_column: what tells the cases apart. "none" reads the log as one stream.
        lifecycle_column: phases such as start and complete. "none" makes every row an event.
        time_format: a `strptime` pattern, or "number" for numbers that are not dates.
        encoding: such as "cp850".
        decimal: "point" or "comma".
        dayfirst: whether 01/02/2025 is in February.
        serial_dates: whether the times are a spreadsheet's numbers for dates.
        skip_bad_rows: leave out rows that cannot be read, and count them.
        progress: show a bar on stderr if reading takes over a second.

    Raises:
        ValueError: the file is ambiguous or has a bad row. The message gives the line or option.
    """
    hints = times.Hints(time_format, decimal, dayfirst, serial_dates)
    if not isinstance(skip_bad_rows, bool):
        raise ValueError(f"`skip_bad_rows` must be true or false, not {skip_bad_rows!r}")
    path = Path(file).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"`file`: there is no file {path}")
    if isinstance(time_column, str) or not isinstance(time_column, Sequence):
        time_column = [] if time_column is None else [time_column]
    when = [str(title) for title in time_column]
    given = {"event": event_column, "case": case_column, "lifecycle": lifecycle_column}

    def read(spoil_open_quotes: bool) -> EventLog:
        table = Table(path, encoding and str(encoding), spoil_open_quotes)
        header, rows = find_header(table.head, when)
        width = len(header) or min(len(row.cells) for row in rows if len(row.cells) > 1)
        titles = header or [str(i + 1) for i in range(width)]
        roles = find_roles(titles, rows, when, given)
        with tqdm(total=1.001, bar_format=_BAR, delay=1, leave=False, disable=not progress) as bar:
            body = _read_body(table, titles, rows, roles, lambda x: bar.update(x * _SPLITTING))
            bad = BadRows(body.lines, skip_bad_rows)
            bad.reject(body.broken, lambda _: body.first_problem)
            found = times.read_times(
                body.times, bad, hints, table.separator, lambda x: bar.update(x * (1 - _SPLITTING))
            )
            return _assemble(titles, roles, body, found, bad, table.guessed_encoding)

    try:
        with suppress(*[OpenQuoteError] * skip_bad_rows):
            return read(spoil_open_quotes=False)
        return read(spoil_open_quotes=True)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _read_body(
    table: Table, titles: list[str], head: list[Row], roles: Roles, advance: Callable[[float], None]
) -> _Body:
    width, needed = len(titles), [*roles.time, roles.event]
    wanted = {roles.event, roles.case, roles.lifecycle}
    wanted |= {i for i in roles.undecided if cases.is_hinted(titles[i])}
    kept: dict[int, list[np.ndarray]] = {i: [] for i in wanted if i is not None}
    first_times = [[row.cell(i) for row in head] for i in roles.time]
    kind = times.kind_of(first_times[0][len(head) // 2])

    def is_row(cells: list[str]) -> bool:
        if not max(needed) < len(cells) or len(cells) < width - 1:
            return False
        return kind is not None and times.kind_of(tidy(cells[roles.time[0]])) == kind

    pieces, sample, problem, done = [], None, "", 0.0
    for chunk in table.chunks(width + _SPARE, is_row):
        cells = chunk.cells
        when = [tidy_all(cells[:, i]) for i in roles.time]
        events, names = _encode(cells[:, roles.event], event_name)
        lacking = np.any([*(texts == "" for texts in when), (names == "")[events]], axis=0)
        too_long = (cells[:, width:] != "").any(1)
        titled = (names == event_name(titles[roles.event]))[events]
        keep, broken = chunk.lines >= head[0].line, np.zeros(len(cells), bool)
        keep[lacking] &= (cells[lacking] != "").any(1)
        for i in np.flatnonzero(keep & (lacking | too_long | titled)).tolist():
            row = Row.of(chunk.lines[i], cells[i])
            keep[i] = bool(row.cells) and [cell.casefold() for cell in row.cells] != titles
            broken[i] = lacking[i] or len(row.cells) > width
            if keep[i] and broken[i] and not problem:
                problem = _problem(row, width)
        if sample is None and keep.any():
            sample = cells[keep]
            _refuse_ids(titles[roles.event], events[keep])
        pieces.append((chunk.lines[keep], times.join(when, first_times)[keep], broken[keep]))
        for i, column in kept.items():
            column.append(cells[keep, i])
        advance(chunk.done - done)
        done = chunk.done
    if sample is None:
        raise ValueError("there are no events below the header")
    lines, texts, broken = map(np.concatenate, zip(*pieces, strict=True))
    columns = {i: np.concatenate(column) for i, column in kept.items()}
    return _Body(lines, texts, columns, sample, broken, problem)


def _problem(row: Row, width: int) -> str:
    shown = [cell[:40] for cell in row.cells[:12]]
    if len(row.cells) > width:
        return (
            f" has {len(row.cells)} columns, not {width}: {shown}; "
            "put values that hold the separator in quotation marks"
        )
    return f" lacks a time or an event: {shown}"


def _assemble(
    titles: list[str],
    roles: Roles,
    body: _Body,
    read: Times,
    bad: BadRows,
    guessed_encoding: str | None,
) -> EventLog:
    events, names = _whole_numbers(*_encode(body.columns[roles.event], event_name))
    _refuse_ids(titles[roles.event], events)
    standing = np.ones(len(events), bool)
    if roles.lifecycle is not None:
        phases, phase_names = _encode(body.columns[roles.lifecycle], tidy)
        standing[bad.good] = standing_rows(phases[bad.good], list(phase_names), events[bad.good])

    case = roles.case
    if roles.undecided and len(rows := np.flatnonzero((bad.good & standing)[: len(body.sample)])):
        rows = rows[read.values[rows].argsort(kind="stable")]
        candidates = {i: body.sample[rows, i] for i in roles.undecided}
        case = cases.by_content(titles, candidates, events[rows])
    owners, owner_names = np.zeros(len(events), int), np.array([], object)
    if case is not None:
        owners, owner_names = _whole_numbers(*_encode(body.columns[case], tidy))
        bad.reject((owner_names == "")[owners], lambda _: f" has no case in {titles[case]!r}")
    if read.style == CLOCK:
        _check_one_day(body, read.values, owners, bad.good)

    rows = np.flatnonzero(bad.good & standing)
    if not len(rows):
        raise ValueError("no row has both a case and a completed event")
    rows = rows[np.lexsort((read.values[rows], owners[rows]))]
    (events, used), (owners, owning) = pd.factorize(events[rows]), pd.factorize(owners[rows])
    reading = Reading(
        len(body.lines),
        [titles[i] for i in roles.time],
        titles[roles.event],
        None if case is None else titles[case],
        None if roles.lifecycle is None else titles[roles.lifecycle],
        int((bad.good & ~standing).sum()),
        body.lines[~bad.good],
        guessed_encoding,
        read.style,
        read.note,
    )
    case_names = [] if case is None else owner_names[owning].tolist()
    return EventLog(
        read.values[rows], events, owners, names[used].tolist(), case_names, read.end, reading
    )


def _encode(texts: np.ndarray, spell: Callable[[str], str]) -> tuple[np.ndarray, np.ndarray]:
    """Numbers for the texts, and the names that they index. Each text is respelled only once."""
    codes, distinct = pd.factorize(texts)
    merged, names = pd.factorize(np.array([spell(text) for text in distinct], object))
    return merged[codes], names


def _whole_numbers(codes: np.ndarray, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """If all names are whole numbers, `1.0` is `1`: pandas saves them so where one is missing."""
    if not all(WHOLE.fullmatch(name) for name in names if name):
        return codes, names
    merged, plain = _encode(names, lambda name: name.partition(".")[0])
    return merged[codes], plain


def _refuse_ids(title: str, events: np.ndarray) -> None:
    count = np.count_nonzero(np.bincount(events))
    if count > max(1000, 0.8 * len(events)) or count == len(events) >= 50:
        raise ValueError(
            f"the column {title!r} has {count:,} different values in {len(events):,} rows, so it "
            "holds ids or free text; set `event_column` to a column whose names come again"
        )


def _check_one_day(body: _Body, values: np.ndarray, owners: np.ndarray, good: np.ndarray) -> None:
    """Times without a date must be in order within each case, forwards or backwards."""
    rows = np.flatnonzero(good)
    rows = rows[owners[rows].argsort(kind="stable")]
    steps = np.diff(values[rows]) * (np.diff(owners[rows]) == 0)
    if (steps > 0).any() and (steps < 0).any():
        row = rows[1 + (steps < 0).argmax()]
        minutes = spelling.split(body.times[[row]])["minutes_only"][0]
        raise ValueError(
            f"line {body.lines[row]}: {body.times[row]!r} may be "
            f"{'in the next hour' if minutes else 'on the next day'}; save full dates and times"
        )
