"""A clock that runs fast when a log is busy, and nearly stands still at night and at weekends.

A wait of three working hours that begins on Friday evening ends on Monday. On this clock it is an
ordinary one. The clock never runs backwards, so a wait's percentiles carry over exactly.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from laplace_nn.events.sequences import Sequences

_HOUR, _HOURS = 3600.0, 7 * 24
_FLOOR = 0.05  # of the mean pace, below which no hour falls


class Rhythm(NamedTuple):
    """`paces` of each hour from `monday` on have a mean of 1. No paces is the log's clock."""

    monday: float | None
    paces: list[float]

    @classmethod
    def of(cls, sequences: Sequences, monday: float | None) -> "Rhythm":
        """It has paces only if they make the usual wait between two events a better guess."""
        plain, (targets, waits) = cls(monday, []), sequences.following()
        came = (targets >= 0) & (targets < sequences.end)
        if monday is None or not came.any():
            return plain
        hours = ((sequences.times - monday) // _HOUR % _HOURS).astype(int)
        counts = np.bincount(hours, minlength=_HOURS) + 1.0
        paces = counts / counts.mean() + _FLOOR
        own = cls(monday, (paces / paces.mean()).tolist())
        pairs = (sequences.events * sequences.end + targets)[came]
        times, waits = sequences.times[came], waits[came]

        def error(rhythm: Rhythm) -> float:
            usual = pd.Series(rhythm.worked(times, waits)).groupby(pairs).transform("median")
            return float(abs(rhythm.waited(times, usual.to_numpy()) - waits).mean())

        return own if error(own) < error(plain) else plain

    def worked(self, since: np.ndarray, waits: np.ndarray | float) -> np.ndarray:
        """How far this clock goes during `waits` that begin at the times `since`."""
        return self._across(since, waits, False)

    def waited(self, since: np.ndarray, worked: np.ndarray) -> np.ndarray:
        """The inverse of `worked`."""
        return self._across(since, worked, True)

    def _across(self, since: np.ndarray, span: np.ndarray | float, back: bool) -> np.ndarray:
        if self.monday is None or not self.paces:
            return span + np.zeros_like(since)
        real, own = _HOUR * np.arange(_HOURS + 1), _HOUR * np.cumsum([0, *self.paces])
        start = (since - self.monday) % real[-1]
        ends = (np.interp(start, real, own), start), (own, real)
        (first, then), (source, target) = ends if back else (pair[::-1] for pair in ends)
        weeks, rest = np.divmod(first + span, source[-1])
        return (weeks * target[-1] + np.interp(rest, source, target) - then).clip(0) * (span > 0)
