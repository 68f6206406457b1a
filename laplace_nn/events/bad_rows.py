"""Rows that cannot be read: an error that gives the line, or else a count."""

from collections.abc import Callable

import numpy as np


class BadRows:
    """Which of the rows that begin at `lines` are still `good`."""

    def __init__(self, lines: np.ndarray, skip: bool) -> None:
        self.lines, self.skip = lines, skip
        self.good = np.ones(len(lines), bool)

    def reject(self, rows: np.ndarray, reason: Callable[[int], str]) -> None:
        """`rows` is a mask. `reason` says what is wrong with one, in words that follow its line."""
        rows = rows & self.good
        if not rows.any():
            return
        first = int(rows.argmax())
        message = f"line {self.lines[first]}{reason(first)}"
        self.good &= ~rows
        if not self.good.any():
            raise ValueError(message)
        if not self.skip:
            raise ValueError(f"{message}; set `skip_bad_rows=True` to leave out such rows")
