"""What an event log leads one to expect, with what probability, and when."""

from collections.abc import Sequence
from datetime import datetime
from functools import cached_property
from typing import Self

import numpy as np

from laplace_nn.core import checks
from laplace_nn.events import saved
from laplace_nn.events.accuracy import held_out
from laplace_nn.events.after import expect
from laplace_nn.events.answers import (
    CASE_ENDS,
    Accuracy,
    Candidate,
    Forecast,
    Outlook,
    Prospect,
    Spread,
)
from laplace_nn.events.dates import FULL
from laplace_nn.events.history import HistoryModel
from laplace_nn.events.log import EventLog, find_case, find_event, last_row, say_time
from laplace_nn.events.sequences import Sequences
from laplace_nn.events.trials import Trials
from laplace_nn.storage.sealed_file import FilePath

_STREAM_RHO = 0.99
_PERCENTILES = tuple(share / 100 for share in range(1, 100))

History = Sequence[tuple[datetime | float, str]]


class Forecaster:
    """Forecasts from one log. Times are in seconds if it has dates, and else in its own numbers.

    Args:
        log: what `read_log` returned.
        ends_with: the events with which a finished case ends. Other cases are still running, and
            are not learned from. By default every case is finished.
    """

    def __init__(self, log: EventLog, *, ends_with: str | Sequence[str] | None = None) -> None:
        if not isinstance(log, EventLog):
            raise TypeError(f"log must be what read_log returns, not {type(log).__name__}")
        self.log, self._finished = log, np.ones(len(log), bool)
        if names := [ends_with] if isinstance(ends_with, str | int) else list(ends_with or ()):
            if not log.case_names:
                raise ValueError("`ends_with` needs a log with cases; set `case_column`")
            final = [find_event(log, name, "`ends_with`") for name in names]
            self._finished = np.isin(log.events[np.roll(log.starts, -1)], final)[log.cases]
            if not self._finished.any():
                raise ValueError(f"`ends_with`: no case ends with one of {names}")
        self._sequences = Sequences.of(log).only(self._finished)
        self._names = [*log.event_names, CASE_ENDS]

    @property
    def running(self) -> int:
        """The number of cases that `ends_with` shows to be unfinished."""
        return int((self.log.starts & ~self._finished).sum())

    def after(
        self,
        event: str | None = None,
        *,
        horizon: float | None = None,
        rho: float | None = None,
        top: int = 12,
    ) -> Forecast:
        """What has followed an event within its case, whatever came before it.

        Args:
            event: the cue. By default the log's last event.
            horizon: how far to look. By default to the end of the case. In a stream, half the
                median time between cues, or longer to take in 95% of the next events.
            rho: how much a trial weighs, relative to the one after it. By default all weigh the
                same if the log has cases, and it is 0.99 in a stream.
            top: the most outcomes to return.
        """
        if rho is None:
            rho = 1.0 if self.log.case_names else _STREAM_RHO
        elif not 0 < (rho := checks.finite("`rho`", rho)) < 1:
            raise ValueError(f"`rho` must be above 0 and below 1, not {rho:g}")
        top = checks.count("`top`", top)
        horizon = None if horizon is None else checks.positive("`horizon`", horizon)
        log = self.log
        cue = log.events[last_row(log)] if event is None else find_event(log, event, "`after`")
        trials = Trials(self._sequences, cue, horizon, rho)
        ranking = trials.ranking()
        outcomes = {outcome: self._names[outcome] for outcome in ranking[:top].tolist()}
        expected, taus = expect(trials, outcomes, rho) if outcomes else ([], np.empty(0))
        left_out = len(ranking) - len(expected)
        return Forecast(
            self._names[cue], len(trials), trials.horizon, rho, expected, left_out, taus
        )

    def predict(self, case: str | int | History) -> list[Candidate]:
        """What comes next in one case, given all that has happened in it. The likeliest is first.

        Args:
            case: its events so far, as pairs of a time and a name; the model is learned at the
                first such call. Or the name of a case in the log; if that is finished, a model
                is then learned from the other cases.
        """
        history = self._history(case)
        guess = self._model_for(case).guess(history, shares=(0.5,))
        names = (self._names[target] for target in guess.targets)
        found = map(Candidate, names, guess.probability.tolist(), guess.waits[:, 0].tolist())
        return sorted((c for c in found if c.probability), key=lambda c: -c.probability)

    def outlook(
        self, case: str | int | History | None = None, *, now: datetime | float | None = None
    ) -> Outlook:
        """`predict`, with the whole spread of each wait, and for a case that is still running.

        Args:
            case: as for `predict`. None is the end of a log without cases.
            now: a time up to which nothing more has happened in the case.
        """
        if case is None and self.log.case_names:
            raise ValueError("this log has cases, so `case` must say which one")
        time = None if now is None else self._time(now)
        history = self._sequences if case is None else self._history(case)
        elapsed = 0.0 if time is None else float(time - history.times[-1])
        if elapsed < 0:
            last = say_time(self.log, history.times[-1])
            if elapsed <= -1 or say_time(self.log, history.times[-1] + elapsed) != last:
                raise ValueError(f"`now` must not be before the last event, at {last}")
            elapsed = 0.0  # it is that event's time as printed, without its last digits
        guess, found = self._model_for(case).guess(history, elapsed, _PERCENTILES), []
        for target, probability, waits in zip(*guess, strict=True):
            spread = Spread(*waits[[9, 49, 89]].tolist())
            found.append(Prospect(self._names[target], float(probability), spread, waits))
        return Outlook(
            elapsed, sorted((p for p in found if p.probability), key=lambda p: -p.probability)
        )

    def save(self, path: FilePath) -> None:
        """Write the log and the model, which is learned first if it has not been, to one file."""
        saved.write(path, self.log, self._finished, lambda: self._model)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """What `save` wrote. It answers as it did then, and without training."""
        log, finished, learned = saved.read(path)
        forecaster = cls(log)
        forecaster._finished, forecaster._sequences = finished, Sequences.of(log).only(finished)
        with saved.blaming(path):
            forecaster._model = HistoryModel(forecaster._sequences, forecaster._monday, learned)
        return forecaster

    def _model_for(self, case: str | int | History | None) -> HistoryModel:
        """A model that has not learned from the case."""
        if not isinstance(case, str | int):
            return self._model
        own = self.log.cases == find_case(self.log, case)
        if not (others := self._finished & ~own).any():
            raise ValueError("`case`: the log has no other finished case to learn from")
        if not self._finished[own].any():
            return self._model
        return HistoryModel(Sequences.of(self.log).only(others), self._monday)

    def accuracy(self) -> Accuracy | None:
        """Score the last third of the cases, having learned from the others. None if too few."""
        return held_out(self._sequences, self._monday)

    @cached_property
    def _model(self) -> HistoryModel:
        return HistoryModel(self._sequences, self._monday)

    @property
    def _monday(self) -> float | None:
        if (end := self.log.end) is None or self.log.reading.time_style != FULL:
            return None
        midnight = end.replace(hour=0, minute=0, second=0, microsecond=0)
        return (midnight - end).total_seconds() - 86_400 * end.weekday()

    def _history(self, pairs: str | int | History) -> Sequences:
        if isinstance(pairs, str | int):
            return Sequences.of(self.log).only(self.log.cases == find_case(self.log, pairs))
        if not len(pairs):
            raise ValueError("a case needs at least one event to look ahead from")
        events = np.array([find_event(self.log, name, "`case`") for _, name in pairs])
        times = np.array([self._time(time) for time, _ in pairs])
        history = self._sequences._replace(
            events=events, times=times, starts=np.zeros_like(events, bool)
        )
        return history.only(times.argsort(kind="stable"))

    def _time(self, time: datetime | float) -> float:
        if (end := self.log.end) is None:
            return checks.finite("a time in this log", time)
        if not isinstance(time, datetime) or (time.tzinfo is None) != (end.tzinfo is None):
            zone = "with" if end.tzinfo else "without"
            raise ValueError(f"a time in this log is a datetime {zone} a zone, not {time!r}")
        return (time - end).total_seconds()
