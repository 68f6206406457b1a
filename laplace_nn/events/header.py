"""Where a table's header is, and what its titles say."""

import re
from collections import Counter
from collections.abc import Sequence

from laplace_nn.events.table import Row
from laplace_nn.events.times import kind_of

# Titles are compared as `squeezed` gives them.
TIME_TITLES = {"time", "timestamp", "datetime", "eventtime", "date", "when", "t"}
TIME_TITLES |= {"timetimestamp", "eventtimetimestamp", "completetimestamp", "completetime"}  # XES
_TOP = 50  # rows within which the header is looked for


def find_header(rows: list[Row], time_titles: Sequence[str]) -> tuple[list[str], list[Row]]:
    """The titles of the columns, which may be none, and the rows below them."""
    wide = [row for row in rows[: 3 * _TOP] if sum(map(bool, row.cells)) > 1]
    known = TIME_TITLES | set(map(squeezed, time_titles))
    wordy = [row for row in wide[:_TOP] if not any(map(kind_of, row.cells))]
    named = [row for row in wordy if known & set(map(squeezed, row.cells))]
    # A title may hold a date or a number too, but the events have theirs in the same columns.
    body = [row for row in wide if not named or row.line > named[0].line]
    kinds = kinds_of(body[len(body) // 2 :])
    first = next(
        (row for row in body if any(kind_of(row.cell(i)) == kinds[i] for i in kinds)), None
    )
    if first is None and not named:
        if len(rows) < 2:
            raise ValueError("there are no events below the header")
        raise ValueError(
            f"no row has an event and a time such as 2025-03-31 14:05:00 or 12.5; "
            f"line {rows[1].line} is {rows[1].cells}"
        )
    start = (first or rows[-1]).line
    above = [row for row in named or wordy if row.line <= start]
    # Unless its titles are known, the header is no row that could be an event with an odd time.
    doubtful = [] if named else above[-1:] or [row for row in wide if row.line < start]
    for row in doubtful:
        if any(row.cell(i)[:1].isdigit() for i in kinds):
            raise ValueError(
                f"line {row.line} could be a title or an event: {row.cells}; "
                "put a header such as time,event above the first event"
            )
    if not above:
        return [], [row for row in rows if row.line >= start]
    header = [cell.casefold() for cell in above[-1].cells]
    below = [
        row
        for row in rows
        if row.line > above[-1].line and [cell.casefold() for cell in row.cells] != header
    ]
    if not below:
        raise ValueError("there are no events below the header")
    return header, below


def words(title: str) -> list[str]:
    """The words of a title, without a unit or zone in brackets."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=.)[(\[].*", "", title.casefold()))


def squeezed(title: str) -> str:
    """The same for `Case ID`, `case_id` and `CaseID`."""
    return "".join(words(title))


def kinds_of(rows: list[Row]) -> dict[int, str]:
    """The commonest kind of time in each column that holds times in half of its rows or more."""
    kinds = {}
    for i in range(max((len(row.cells) for row in rows), default=0)):
        found = Counter(filter(None, (kind_of(row.cell(i)) for row in rows)))
        if 2 * found.total() >= len(rows):
            kinds[i] = found.most_common(1)[0][0]
    return kinds
