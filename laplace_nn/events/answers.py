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


@dataclass(frozen=True)
class Prospect:
    """An event that may come next in a case.

    Attributes:
        event: its name, or "(Case ends)".
        probability: that it comes next.
        wait: for it if it does, from the case's last event. All 0 for the end.
        percentiles: of that wait, from the 1st to the 99th.
    """

    event: str
    probability: float
    wait: Spread
    percentiles: np.ndarray = field(repr=False, compare=False)


@dataclass(frozen=True)
class Outlook:
    """The future of one case.

    Attributes:
        elapsed: the time since its last event, in which nothing has happened.
        next: the likeliest first. It is empty if a short log has no wait as long as that.
    """

    elapsed: float
    next: list[Prospect]


class Range(NamedTuple):
    """How well the spread of the wait for the next event was foreseen.

    Attributes:
        coverage: the share of waits from the 10th to the 90th percentile, both included.
        pinball: the mean pinball loss of each percentile.
    """

    coverage: float
    pinball: Spread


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
        history_range, first_order_range: the same two, for the spread of the waits.
    """

    predictions: int
    history: Score
    first_order: Score
    history_range: Range | None = None
    first_order_range: Range | None = None
