"""What each column of a log is for: as the user says, or else as the file shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from laplace_nn.events import cases, columns
from laplace_nn.events.lifecycle import is_lifecycle
from laplace_nn.events.table import Row

Title = str | int


class Roles(NamedTuple):
    time: list[int]
    event: int
    case: int | None
    lifecycle: int | None
    undecided: list[int]  # columns that may be the case, which their content must show


def find_roles(
    titles: list[str], rows: list[Row], time: Sequence[str], given: dict[str, Title | None]
) -> Roles:
    """`given` has the user's event, case and lifecycle columns. The last two may be "none"."""
    when = columns.time_columns(titles, rows, time)
    found: dict[str, int | None] = {}
    for key, title in given.items():
        if key != "event" and str(title).casefold() in ("none", "false") and title is not None:
            found[key] = None
        elif title is not None:
            column = columns.named(key, titles, title)
            taken = dict.fromkeys(when, "time") | {i: role for role, i in found.items()}
            if role := taken.get(column):
                raise ValueError(
                    f"`{key}_column`: {title!r} is the {role}; set `{role}_column` too"
                )
            found[key] = column

    def free() -> list[int]:
        return [i for i in columns.filled(titles, rows) if i not in [*when, *found.values()]]

    def spare() -> list[int]:
        """The last column must be the event, whatever it looks like."""
        return free() if "event" in found or len(free()) > 1 else []

    if "case" not in found and (case := cases.by_title(titles, spare())) is not None:
        found["case"] = case
    if "lifecycle" not in found:
        phases = (
            i
            for i in spare()
            if titles[i] != "event"
            and is_lifecycle(titles[i], np.array([row.cell(i) for row in rows], object))
        )
        found["lifecycle"] = next(phases, None)
    if (event := found.get("event")) is None:
        things = [i for i in free() if cases.names_a_thing(titles[i])]
        event = found["event"] = columns.event_column(titles, free(), things)
    undecided = [] if "case" in found else free()
    return Roles(when, event, found.get("case"), found["lifecycle"], undecided)
