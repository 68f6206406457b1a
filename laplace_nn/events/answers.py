"""What a `Forecaster` returns. Times are in seconds, or in the log's own numbers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

CASE_ENDS = "(Case ends)"  # no event has this name, since theirs are in lower case


class Spread(NamedTuple):
    """The 10th, 50th and 90th percentile of a time."""

    early: float
    median: float
    late: float


@dataclass(frozen=True)
class Expected:
    """One event that may follow the cue.

    Attributes:
        event: its name, or "(Case ends)".
        probability_next: that it comes next.
        wait: for it when it comes next. None if it never does.
        probability: that it comes within the horizon.
        lag: to the first time that it comes.
        timeline: how much of it is expected about `Forecast.taus` after the cue.
    """

    event: str
    probability_next: float
    wait: Spread | None
    probability: float
    lag: Spread
    timeline: np.ndarray = field(repr=False, compare=False)


@dataclass(frozen=True)
class Forecast:
    """What has followed one event, the `cue`.

    Attributes:
        trials: the times that the cue came, and that were counted.
        horizon: how far after the cue events count.
        rho: how much a trial weighs, relative to the one after it.
        expected: the likeliest to come next first.
        left_out: the number of rarer events.
    """

    cue: str
    trials: int
    horizon: float
    rho: float
    expected: list[Expected]
    left_out: int
    taus: np.ndarray = field(repr=False, compare=False)


class Candidate(NamedTuple):
    """An event that may come next in a case, and the median wait for it if it does."""

    event: str
    probability: float
    wait: float


class Score(NamedTuple):
    """How well one way of forecasting did.

    Attributes:
        accuracy: the share of next events that it named. To say that the case ends is a miss.
        wait_error: the mean absolute error of the wait for them.
        accuracy_with_ends: the share if it must also foresee the end of each case.
    """

    accuracy: float
    wait_error: float
    accuracy_with_ends: float


@dataclass(frozen=True)
class Accuracy:
    """How well the next event is foreseen in cases that were not learned from.

    Attributes:
        predictions: how many next events were scored.
        history: the score of `Forecaster.predict`.
        first_order: the score of counts of what follows each event.
    """

    predictions: int
    history: Score
    first_order: Score
