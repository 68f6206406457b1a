"""Where a table's header is, and which of its columns hold the time and the event."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import product

from laplace_nn.events.table import Row, tidy
from laplace_nn.events.times import kind_of

_TIME_TITLES = {"time", "timestamp", "datetime", "date time", "event time", "date", "when", "t"}
_EVENT_TITLES = ({"event"}, {"event name", "event type", "activity", "action"})  # best first
_TIME_WORDS = {"time", "hour", "hours", "minute", "minutes", "seconds", "clock", "start"}
_NEVER_TIME = {"id", "duration"}  # words of a title
_TOP = 50  # rows within which the header is looked for


def find_header(rows: list[Row], time_titles: Sequence[str]) -> tuple[list[str], list[Row]]:
    """The titles of the columns, which may be none, and the rows below them."""
    wide = [row for row in rows[: 3 * _TOP] if sum(map(bool, row.cells)) > 1]
    known = _TIME_TITLES | set(map(_plain, time_titles))
    wordy = [row for row in wide[:_TOP] if not any(map(kind_of, row.cells))]
    named = [row for row in wordy if known & set(map(_plain, row.cells))]
    # A title may hold a date or a number too, but the events have theirs in the same columns.
    body = [row for row in wide if not named or row.line > named[0].line]
    kinds = _kinds(body[len(body) // 2 :])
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


def time_columns(titles: list[str], rows: list[Row], given: Sequence[str]) -> list[int]:
    """The column of the time, or those of the date and the time of day."""
    kinds = _kinds(rows[:_TOP])
    if len(given) == 1 and given[0].casefold() not in titles:
        given = given[0].split(",")
    if len(given) > 2:
        raise ValueError("log.time_column takes one column, or a date's and a time of day's")
    if given:
        chosen = [_given("time", titles, title) for title in given]
        return sorted(chosen, key=lambda i: kinds.get(i) != "date")
    words = {i: set(_plain(titles[i]).split()) for i in _filled(titles, rows)}
    exact = {i for i in words if _plain(titles[i]) in _TIME_TITLES}
    found = [i for i in words if i in exact or (i in kinds and not words[i] & _NEVER_TIME)]
    dates, clocks = ([i for i in found if kinds.get(i) == kind] for kind in ("date", "clock"))
    pairs = [list(pair) for pair in product(dates, clocks)]
    options = pairs + [[i] for i in found if not (pairs and i in dates + clocks)]
    # An exact title wins, but not over a fuller time. Plain numbers do not rival a pair.
    fullest = [when for when in options if len(when) == 2 or kinds.get(when[0]) == "date and clock"]
    fullest = fullest or [[i] for i in dates]
    trusted = [when for when in fullest or options if exact.issuperset(when)]
    if not trusted and pairs and exact.intersection(dates + clocks):
        trusted = fullest
    best = trusted or options
    if len(best) == 1 and best[0] not in ([i] for i in dates):
        return best[0]
    # A date alone is not enough if another column may hold its time of day.
    beside = {i + 1 for i in dates}.intersection(found)
    rivals = [[i] for i in words if [i] not in best and (i in beside or words[i] & _TIME_WORDS)]
    if len(best) == 1 and not rivals:
        return best[0]
    names = [",".join(titles[i] or str(i + 1) for i in when) for when in best + rivals]
    raise ValueError(
        f"cannot tell which column is the time; set log.time_column to one of {names or titles}"
    )


def event_column(titles: list[str], rows: list[Row], when: list[int], given: str | None) -> int:
    if given is not None:
        if (chosen := _given("event", titles, str(given))) in when:
            raise ValueError(f"log.event_column: {given!r} is the time; set log.time_column too")
        return chosen
    others = [i for i in _filled(titles, rows) if i not in when]
    exact = ([i for i in others if _plain(titles[i]) in known] for known in _EVENT_TITLES)
    best = next(filter(None, exact), others)
    if len(best) != 1:
        raise ValueError(
            "cannot tell which column is the event; "
            f"set log.event_column to one of {[titles[i] for i in others] or titles}"
        )
    return best[0]


def _given(key: str, titles: list[str], title: str) -> int:
    """By its title, or else by its number from 1."""
    text = tidy(title).casefold()
    found = [i for i, other in enumerate(titles) if other == text]
    found = found or [i for i in range(len(titles)) if str(i + 1) == text]
    if len(found) != 1:
        raise ValueError(
            f"{title!r} does not tell which column is the {key}; "
            f"set log.{key}_column to one of {titles}, or to its number from 1"
        )
    return found[0]


def _plain(title: str) -> str:
    """The words of a title, without a unit or zone in brackets."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=.)[(\[].*", "", title.casefold())))


def _filled(titles: list[str], rows: list[Row]) -> list[int]:
    return [i for i in range(len(titles)) if any(row.cell(i) for row in rows)]


def _kinds(rows: list[Row]) -> dict[int, str]:
    """The commonest kind of time in each column that holds times in half of its rows or more."""
    kinds = {}
    for i in range(max((len(row.cells) for row in rows), default=0)):
        found = Counter(filter(None, (kind_of(row.cell(i)) for row in rows)))
        if 2 * found.total() >= len(rows):
            kinds[i] = found.most_common(1)[0][0]
    return kinds
