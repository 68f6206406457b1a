"""A lifecycle column gives one activity several rows: it is scheduled, starts and completes."""

import numpy as np

from laplace_nn.events.header import squeezed

_TITLES = {"lifecycle", "lifecycletransition", "eventlifecycletransition"}
# The transitions of the XES standard, and everyday words for them, as `squeezed` gives them.
_COMPLETE = {"complete", "completed", "end", "ended", "finish", "finished", "done"}
_START = {"start", "started", "begin"}
_OTHERS = {"schedule", "scheduled", "assign", "assigned", "reassign", "suspend", "suspended"}
_OTHERS |= {"resume", "resumed", "withdraw", "autoskip", "manualskip", "ateabort", "piabort"}
_OTHERS |= {"abortactivity", "abortcase"}


def is_lifecycle(title: str, values: np.ndarray) -> bool:
    """By its title, or because it holds nothing but the start and other phases, and their end."""
    if squeezed(title) in _TITLES:
        return True
    distinct = set(values)
    phases = {squeezed(value) for value in distinct} - {""} if len(distinct) < 50 else set()
    return (
        bool(phases & _COMPLETE and phases - _COMPLETE) and phases <= _COMPLETE | _START | _OTHERS
    )


def standing_rows(phases: np.ndarray, names: list[str], events: np.ndarray) -> np.ndarray:
    """The mask of the rows that stand for their activity. `phases` index `names`.

    Those are the rows that complete it. For an activity that never does they are its starts, and
    without those all its rows. A phase that is empty or unknown counts as complete.
    """
    ranks = np.array([(name in _START) + 2 * (name in _OTHERS) for name in map(squeezed, names)])
    best = np.full(events.max() + 1, 2)
    np.minimum.at(best, events, ranks[phases])
    return ranks[phases] == best[events]
