"""A log cut into trials: each time that the cue came, and the first of every event after it."""

import math

import numpy as np

from laplace_nn.events.sequences import Sequences

_FORGOTTEN = 1e-3  # the share of the weights below which old trials are left out


class Trials:
    """A trial lasts for the `horizon`, and never beyond its case.

    An outcome is the number of an event, or `sequences.end` for the end of the case. Results
    that have a value for each trial are in order of time.
    """

    def __init__(self, sequences: Sequences, cue: int, horizon: float | None, rho: float) -> None:
        self._sequences, times = sequences, sequences.times
        self._cases = sequences.starts.cumsum() - 1
        self._last = np.append(np.flatnonzero(sequences.starts)[1:], len(times)) - 1  # of each case
        rows = np.flatnonzero(sequences.events == cue)
        self.horizon = self._default_horizon(rows) if horizon is None else horizon
        self.longest = min(self.horizon, float(np.ptp(times)))  # of the lags
        if not sequences.ended:  # a trial cut short would count as one in which nothing came
            rows = rows[(times[rows] + self.horizon <= times[-1]) & (rows < len(times) - 1)]
        rows = rows[times[rows].argsort(kind="stable")]
        if rho < 1:
            rows = rows[-math.ceil(math.log(_FORGOTTEN) / math.log(rho)) :]
        self._rows, self._weights = rows, rho ** np.arange(len(rows))[::-1]
        # Complex numbers sort by their real part first: by case, and then by time.
        reach = self._cases[rows] + 1j * (times[rows] + self.horizon * (1 + 1e-9))
        self._stops = np.searchsorted(self._cases + 1j * times, reach, side="right")

    def __len__(self) -> int:
        return len(self._rows)

    def next_outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """What came next, or -1 if nothing did within the horizon, and the wait for it."""
        targets, waits = (part[self._rows] for part in self._sequences.following())
        came = (self._rows + 1 < self._stops) | (targets == self._sequences.end)
        return np.where(came, targets, -1), waits

    def lags(self, outcome: int) -> np.ndarray:
        """To the first time that it came, and NaN if it did not."""
        times = self._sequences.times
        if outcome == self._sequences.end:
            first = self._last[self._cases[self._rows]]
        else:
            where = np.append(np.flatnonzero(self._sequences.events == outcome), len(times))
            first = where[np.searchsorted(where, self._rows, side="right")]
        return np.where(
            first < self._stops, times.take(first, mode="clip") - times[self._rows], np.nan
        )

    def ranking(self) -> np.ndarray:
        """The outcomes that came: by how often they came next, and then by how often at all."""
        events, size = self._sequences.events, self._sequences.end + 1
        targets = self.next_outcomes()[0]
        comes_next = np.bincount(targets + 1, self._weights, size + 1)[1:]
        # A row is the first of its name in the trials that began before it, but not before the
        # previous row of that name, and that have not yet stopped. Those trials are consecutive.
        order = events.argsort(kind="stable")
        previous = np.zeros(len(events), int)
        previous[order[1:]] = np.where(np.diff(events[order]) == 0, order[:-1], 0)

        def before(rows: np.ndarray) -> np.ndarray:
            return np.bincount(rows + 1, self._weights, len(events) + 2).cumsum()

        begun, stopped = before(self._rows), before(self._stops - 1)[: len(events)]
        shares = begun[: len(events)] - np.maximum(begun[previous], stopped)
        comes = np.bincount(events, shares * (shares > _FORGOTTEN / 10), size)
        if self._sequences.ended:
            comes[-1] = self._weights @ ~np.isnan(self.lags(size - 1))
        return np.lexsort((-comes.round(6), -comes_next.round(6)))[: np.count_nonzero(comes)]

    def _default_horizon(self, rows: np.ndarray) -> float:
        times = self._sequences.times
        if self._sequences.ended or len(rows) < 2:
            return float((times[self._last[self._cases[rows]]] - times[rows]).max(initial=0))
        waits = times[rows[:-1] + 1] - times[rows[:-1]]
        return float(max(np.median(np.diff(times[rows])) / 2, np.quantile(waits, 0.95)))
