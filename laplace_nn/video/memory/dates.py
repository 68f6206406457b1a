"""Dates as people type and read them."""

import re
from datetime import date, datetime, timezone

from dateutil import parser
from dateutil.relativedelta import relativedelta

_FIELDS = ("year", "month", "day", "hour", "minute", "second")
_FILLERS = datetime(2, 1, 1, 0, 0, 0), datetime(3, 3, 3, 3, 3, 3)
_EXAMPLES = "such as 2019-05-03, '2019-05-03 14:30', '3 May 2019', 2019-05 or 2019"


def period(when: str | date) -> tuple[datetime, datetime]:
    """The beginning and the end of the year, month, day, hour, minute or second that is named."""
    if isinstance(when, datetime):
        return when, when + relativedelta(seconds=1)
    text = str(when).strip()
    text = re.sub(r"^(\d{4}):(\d\d):(\d\d)", r"\1-\2-\3", text)  # as EXIF has it
    numbers = re.match(r"(\d\d?)[./-](\d\d?)[./-]\d", text)
    if numbers and int(numbers[1]) != int(numbers[2]) and max(map(int, numbers.groups())) <= 12:
        raise ValueError(f"the date {text!r} could have the day or the month first; use YYYY-MM-DD")
    try:
        # What is not named differs between two readings that fill it in differently.
        first, other = (parser.parse(text, default=filler) for filler in _FILLERS)
        named = [name for name in _FIELDS if getattr(first, name) == getattr(other, name)]
        if named and tuple(named) == _FIELDS[: len(named)] and re.search(r"\d{4}", text):
            return first, first + relativedelta(**{f"{named[-1]}s": 1})  # type: ignore[arg-type]
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{text!r} is no date with a year, {_EXAMPLES}")


def with_zone(moment: datetime) -> datetime:
    """With a fixed offset from UTC. A time that names no zone is this computer's."""
    offset = moment.utcoffset()
    return moment.astimezone() if offset is None else moment.replace(tzinfo=timezone(offset))


def say_date(moment: datetime) -> str:
    """As the clocks showed it where it was taken."""
    return f"{moment:%Y-%m-%d %H:%M:%S}"
