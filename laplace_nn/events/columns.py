"""Which columns hold the time and the event."""

import re
from collections.abc import Sequence
from itertools import product

from laplace_nn.events.header import TIME_TITLES, kinds_of, squeezed, words
from laplace_nn.events.spelling import ENGLISH
from laplace_nn.events.table import Row
from laplace_nn.events.text import tidy
from laplace_nn.events.times import are_compact_clocks, are_unix

_EVENT_TITLES = (  # best first
    {"event"},
    {"eventname", "eventtype", "activity"},
    {"conceptname", "eventconceptname"},  # XES's standard, beside which `action` is an attribute
    {"action"},
    {"activityname"},
    {"eventtemplate", "activityid"},
)
_CLOCK_WORDS = {"time", "hour", "hours", "minute", "minutes", "seconds", "clock", "start"}
_CLOCK_WORDS |= {"heure", "hora", "ora", "uhrzeit", "zeit"}
_STAMP_WORDS = {"time", "timestamp", "ts", "epoch", "unix", "created", "at"}
_NEVER_TIME = {"id", "duration"}  # words of a title
_TOP = 50  # rows that tell a column's kind


def time_columns(titles: list[str], rows: list[Row], given: Sequence[str]) -> list[int]:
    """The column of the time, or those of the date and then the time of day."""
    rows = rows[:_TOP]
    values = {i: [row.cell(i) for row in rows] for i in filled(titles, rows)}
    kinds = _kinds(titles, rows, values)
    if len(given) == 1 and given[0].casefold() not in titles:
        given = given[0].split(",")
    if len(given) > 4:
        raise ValueError("`time_column` takes one column, or those of a date and a time of day")
    if given:
        chosen = [named("time", titles, title) for title in given]
        return sorted(chosen, key=lambda i: len(chosen) == 2 and kinds.get(i) != "date")
    exact = {i for i in values if squeezed(titles[i]) in TIME_TITLES}
    found = [i for i in values if i in exact or (i in kinds and not _has(titles[i], _NEVER_TIME))]

    def of_kind(*wanted: str | None) -> list[list[int]]:
        return [[i] for i in found if kinds.get(i) in wanted]

    dates = of_kind("date") or _dates_in_pieces(titles, values, kinds)
    full = [day + clock for day, clock in product(dates, of_kind("clock"))]
    full += of_kind("date and clock")
    stamps = [[i] for (i,) in of_kind("number") if are_unix(values[i])]
    stamps = [[i] for (i,) in stamps if _has(titles[i], _STAMP_WORDS) or not (dates or exact)]
    # The fullest kind of time wins, and within it an exact title. Numbers come last.
    options = full or stamps or of_kind("date") or of_kind("clock", "number", None)
    best = [when for when in options if exact.issuperset(when)]
    used = {i for when in options for i in when}
    best = best or options + [[i] for (i,) in of_kind(None) if i not in used]
    if not full and not stamps and of_kind("date"):
        # A date alone is not enough if another column may hold its time of day.
        best += [
            [i]
            for i in values
            if [i] not in best + dates
            and (i in exact or _may_be_clock(titles[i], values[i], [i - 1] in dates))
        ]
    if len(best) != 1:
        names = [",".join(titles[i] or str(i + 1) for i in when) for when in best]
        raise ValueError(
            f"cannot tell which column is the time; set `time_column` to one of {names or titles}"
        )
    return best[0]


def event_column(titles: list[str], others: list[int], unlikely: list[int]) -> int:
    """One of `others`: by its title, or as the only one, or the only one that is not `unlikely`."""
    exact = ([i for i in others if squeezed(titles[i]) in known] for known in _EVENT_TITLES)
    best = next(filter(None, exact), [i for i in others if i not in unlikely] or others)
    if len(best) != 1:
        raise ValueError(
            "cannot tell which column is the event; "
            f"set `event_column` to one of {[titles[i] for i in others] or titles}"
        )
    return best[0]


def named(key: str, titles: list[str], title: str | int) -> int:
    """The column that the user gave, by its title or else by its number from 1."""
    text = tidy(str(title)).casefold()
    found = [i for i, other in enumerate(titles) if other == text]
    found = found or [i for i in range(len(titles)) if str(i + 1) == text]
    if len(found) != 1:
        raise ValueError(
            f"{title!r} does not tell which column is the {key}; "
            f"set `{key}_column` to one of {titles}, or to its number from 1"
        )
    return found[0]


def filled(titles: list[str], rows: list[Row]) -> list[int]:
    return [i for i in range(len(titles)) if any(row.cell(i) for row in rows)]


def _has(title: str, wanted: set[str]) -> bool:
    return not wanted.isdisjoint(words(title))


def _kinds(titles: list[str], rows: list[Row], values: dict[int, list[str]]) -> dict[int, str]:
    """Only its title tells 081109, 185930 or 03-17 from a number or a code."""
    kinds = kinds_of(rows)
    for i, texts in values.items():
        short = sum(bool(re.fullmatch(r"\d{5,6}|\d\d?[/-]\d\d?", text)) for text in texts)
        if squeezed(titles[i]) == "date" and 2 * short > len(texts):
            clocks = (j for j in values if j != i and _has(titles[j], _CLOCK_WORDS))
            if any(kinds.get(j) == "clock" or are_compact_clocks(values[j]) for j in clocks):
                kinds[i] = "date"
    for i, texts in values.items() if "date" in kinds.values() else ():
        if _CLOCK_WORDS.issuperset(words(titles[i]) or "?") and are_compact_clocks(texts):
            kinds[i] = "clock"
    return kinds


def _dates_in_pieces(
    titles: list[str], values: dict[int, list[str]], kinds: dict[int, str]
) -> list[list[int]]:
    """As in a syslog: the name of a month, and the day beside it."""
    year = [i for i in values if squeezed(titles[i]) == "year"][:1]
    return [
        [i, i + 1, *year]
        for i, texts in values.items()
        if kinds.get(i + 1) == "number" and all(map(ENGLISH.month, texts))
    ]


def _may_be_clock(title: str, texts: list[str], after_date: bool) -> bool:
    if not any(text[:1].isdigit() for text in texts):
        return False
    if _has(title, _CLOCK_WORDS) and (_CLOCK_WORDS | {"of", "day"}).issuperset(words(title)):
        return True
    clock = re.compile(r"([01]?\d|2[0-3])[.,h][0-5]\d")
    return (after_date or _has(title, _CLOCK_WORDS)) and (
        all(map(clock.fullmatch, texts)) or (len(set(texts)) > 3 and are_compact_clocks(texts))
    )
