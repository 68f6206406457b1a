"""Messages name an option as Python does, in backticks. Other callers spell it their own way."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

READING = (
    "time_column",
    "event_column",
    "case_column",
    "lifecycle_column",
    "time_format",
    "encoding",
    "decimal",
    "dayfirst",
    "serial_dates",
    "skip_bad_rows",
)
_NAMES = "|".join([*READING, "file", "after", "case", "ends_with", "horizon", "rho", "top", "now"])
_OPTION = re.compile(rf"`({_NAMES})(?:=([^`]*))?`")

Spelling = Callable[[str, str | None], str]  # of an option and its value


def respell(text: str, spelling: Spelling) -> str:
    return _OPTION.sub(lambda match: spelling(match[1], match[2]), text)


@contextmanager
def respelled_errors(spelling: Spelling) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, FileNotFoundError) as error:
        error.args = tuple(respell(a, spelling) if isinstance(a, str) else a for a in error.args)
        raise
