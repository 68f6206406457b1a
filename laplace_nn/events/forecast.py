"""What an event log leads one to expect after an event, with what probability, and when.

The model's weights are probabilities if each symbol comes at most once in a trial. So the log is
cut into trials: each time that the cue came, and the first of each event after it.
"""

import difflib
import math
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import torch

from laplace_nn import LaplaceFuture, Timescales
from laplace_nn.core import checks
from laplace_nn.events.log import EventLog, event_name

# Each event has a batch row, with a clock of its own on which its longest lag is 1.
_SCALES = Timescales(1 / 500, 2, 80, order=40, g=1)
_RESOLUTION = 1 / 400
_CUE, _COMES, _COMES_NEXT = range(3)
_FORGOTTEN = 1e-3  # the share of the weights below which old trials are left out


@dataclass(frozen=True)
class Expected:
    """One event that may follow the cue. Times are in the log's unit, from the cue."""

    name: str
    probability: float  # that it comes within the horizon
    comes_next: float  # that nothing comes before it
    early: float  # the 10th percentile of its lag
    median: float
    late: float  # the 90th
    if_next: float  # the median when it comes next
    taus: np.ndarray
    timeline: np.ndarray


@dataclass(frozen=True)
class Forecast:
    cue: str
    trials: int
    horizon: float
    expected: list[Expected]  # the most probable first
    left_out: int  # rarer events


def forecast(
    log: EventLog, cue: str | None, horizon: float | None, rho: float, top: int
) -> Forecast:
    if not 0 < (rho := checks.finite("log.rho", rho)) < 1:
        raise ValueError(f"log.rho must be above 0 and below 1, not {rho:g}")
    future = LaplaceFuture(3, _SCALES, rho=rho, horizon=1, resolution=_RESOLUTION)
    top = checks.count("log.top", top)
    cue, names = _cue(log, cue), np.array(log.names, dtype=object)
    starts = log.times[names == cue]
    later = np.searchsorted(log.times, starts, side="right")
    waits = np.append(log.times, np.inf)[later] - starts
    if horizon is not None:
        horizon = checks.positive("log.horizon", horizon)
    elif len(starts) > 1:
        horizon = float(max(np.median(np.diff(starts)) / 2, np.quantile(waits[:-1], 0.95)))
    else:
        horizon = float(log.times[-1] - starts[0])
    # A trial that the end of the log cuts short would count as one in which nothing came.
    whole = np.flatnonzero((starts + horizon <= log.times[-1]) & np.isfinite(waits))
    whole = whole[-math.ceil(math.log(_FORGOTTEN) / math.log(rho)) :]
    starts, later, waits = starts[whole], later[whole], waits[whole]

    ends = np.searchsorted(log.times, starts + horizon * (1 + 1e-9), side="right")
    counts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))  # comes next, and at all
    for ago, (first, end) in enumerate(zip(later[::-1], ends[::-1], strict=True)):
        soonest = set(names[first:end][log.times[first:end] == log.times[first]])
        for name in set(names[first:end]):
            counts[name] += rho**ago * np.array([name in soonest, 1])
    chosen = sorted(counts, key=lambda name: (*-counts[name], name))[:top]
    if not chosen:
        return Forecast(cue, len(starts), horizon, [], 0)
    lags = np.stack([_lags(log.times[names == name], starts) for name in chosen])
    lags[lags > horizon * (1 + 1e-9)] = np.nan
    longest = np.nanmax(lags, 1)
    _learn(future, lags / longest[:, None], lags == waits)

    # Weights start at zero, so those of n trials add up to 1 - rho^n.
    total = 1 - rho ** len(starts)
    mass, time = (part.double().numpy() for part in future.pending())
    mass, time = mass / total, time * longest[:, None, None]
    timeline = future.timeline()[:, _COMES].numpy() / total
    expected = [
        Expected(
            name,
            min(1.0, float(mass[row, _COMES].sum())),
            min(1.0, float(mass[row, _COMES_NEXT].sum())),
            early=_quantile(mass[row, _COMES], time[row, _COMES], 0.1),
            median=_quantile(mass[row, _COMES], time[row, _COMES], 0.5),
            late=_quantile(mass[row, _COMES], time[row, _COMES], 0.9),
            if_next=_quantile(mass[row, _COMES_NEXT], time[row, _COMES_NEXT], 0.5),
            taus=_SCALES.taus.numpy() * longest[row],
            timeline=timeline[row],
        )
        for row, name in enumerate(chosen)
    ]
    return Forecast(cue, len(starts), horizon, expected, len(counts) - len(chosen))


def _cue(log: EventLog, given: str | None) -> str:
    """By default the last event; of several at that time, the one that is best known."""
    counts = Counter(log.names)
    if given is None:
        last = log.names[np.searchsorted(log.times, log.times[-1]) :]
        return max(last, key=counts.__getitem__)
    if (cue := event_name(str(given))) not in counts:
        close = difflib.get_close_matches(cue, counts, n=5, cutoff=0)
        raise ValueError(f"log.cue: the log has no event {cue!r}; the closest are {close}")
    return cue


def _quantile(mass: np.ndarray, time: np.ndarray, share: float) -> float:
    order = time.argsort()
    below = mass[order].cumsum()
    return float(time[order[np.searchsorted(below, share * below[-1])]])


def _lags(times: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """From each start to the first of `times` after it."""
    return np.append(times, np.inf)[np.searchsorted(times, starts, side="right")] - starts


def _learn(future: LaplaceFuture, lags: np.ndarray, is_next: np.ndarray) -> None:
    """Two steps a trial, and then the cue once more. `lags` is NaN where nothing came."""
    rows, trials = lags.shape
    x, gaps = torch.zeros(rows, 2 * trials + 1, 3), torch.full((rows, 2 * trials + 1), 2.0)
    x[:, 0::2, _CUE] = 1
    x[:, 1::2, _COMES] = torch.from_numpy(~np.isnan(lags))
    x[:, 1::2, _COMES_NEXT] = torch.from_numpy(is_next)
    gaps[:, 1::2] = torch.from_numpy(lags).nan_to_num(1).clamp(min=_RESOLUTION / 100)
    for steps in zip(x.split(512, 1), gaps.split(512, 1), strict=True):
        future.write(*steps)
