"""Which column tells a log's cases apart: by its title, or by how events follow within it."""

import re

import numpy as np
import pandas as pd

from laplace_nn.events.header import squeezed, words

_ID = "(id|no|nr|number|key|ref|uuid)?"
_CASE_TITLES = [re.compile(title) for title in ("case(id|conceptname)?", f"case({_ID}|name)")]
_THINGS = re.compile(
    "(trace|ticket|patient|session|order|incident|request|claim|application|visit|issue|job|run"
    f"|process|instance|user|customer|client|visitor|subject|participant|device|account){_ID}"
)
_FEWEST_ROWS = 20  # from which a column without a telling title is judged
_FEWEST_CASES = 8


def by_title(titles: list[str], others: list[int]) -> int | None:
    """The column that is called the case."""
    for pattern in _CASE_TITLES:
        found = [i for i in others if pattern.fullmatch(squeezed(titles[i]))]
        if len(found) > 1:
            raise _question(titles, found)
        if found:
            return found[0]
    return None


def names_a_thing(title: str) -> bool:
    """Such as a ticket or a user, which could be the case."""
    return bool(_THINGS.fullmatch(squeezed(title)))


def is_hinted(title: str) -> bool:
    return names_a_thing(title) or words(title)[-1:] in (["id"], ["session"])


def by_content(titles: list[str], columns: dict[int, np.ndarray], events: np.ndarray) -> int | None:
    """Judge `columns` by some rows in order of time. Only a hinted title is taken without asking.

    Within true cases the order of the events matters, and the event before tells at least as much
    about the next as it does in the whole log.
    """
    size = len(events)
    whole, pairs = _entropy(np.zeros(size, int), events)
    margin = 0.05 + 2 * pairs**0.5 / size  # in nats; the second term is for chance
    shuffled = np.random.default_rng(0).permutation(size)
    certain: list[int] = []
    possible: list[int] = []
    for i, values in columns.items():
        groups = pd.factorize(values)[0]
        count, hinted = groups.max() + 1, is_hinted(titles[i])
        if not 1 < count <= 0.9 * size or np.mean(values == "") > 0.5:
            continue
        within = _entropy(groups, events)[0]
        describes_event = len(np.unique(events * count + groups)) == len(np.unique(events))
        if within > whole + margin or describes_event:
            continue
        ordered = _entropy(groups[shuffled], events[shuffled])[0] > within + margin
        interleaved = count >= _FEWEST_CASES and np.count_nonzero(np.diff(groups)) > 1.5 * count
        if hinted:
            (certain if ordered or names_a_thing(titles[i]) else possible).append(i)
        elif ordered and size >= _FEWEST_ROWS and (within < whole - margin or interleaved):
            possible.append(i)
    if len(certain) == 1 and not possible:
        return certain[0]
    if certain or possible:
        raise _question(titles, certain + possible)
    return None


def _entropy(groups: np.ndarray, events: np.ndarray) -> tuple[float, int]:
    """That of an event given the one before it in its group, and how many such pairs there are."""
    order = groups.argsort(kind="stable")
    groups, events = groups[order], events[order]
    before = np.where(np.diff(groups, prepend=-1) == 0, np.roll(events, 1), -1)
    joint, alone = (
        np.unique(keys, return_counts=True)[1]
        for keys in (before * (events.max() + 1) + events, before)
    )
    return float(alone @ np.log(alone) - joint @ np.log(joint)) / len(events), len(joint)


def _question(titles: list[str], found: list[int]) -> ValueError:
    return ValueError(
        "cannot tell which column is the case; set `case_column` to one of "
        f"{[titles[i] or str(i + 1) for i in found]}, or `case_column=none` for one stream"
    )
