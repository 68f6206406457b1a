"""The next event of a case and its wait, from the case's whole history."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from laplace_nn.events import network
from laplace_nn.events.network import Inputs, Network
from laplace_nn.events.rhythm import Rhythm
from laplace_nn.events.sequences import Sequences
from laplace_nn.events.successors import SHARES, Successors

MOST_EVENTS = 20_000  # the latest ones, from which the network learns
_FEWEST_EVENTS = 200  # with fewer, a correction cannot be told from chance
_SYMBOLS = 64  # rarer events share one
_SCORED = 2048  # events at a time
_RANGE = 2.0**-28  # the least resolution, over the longest wait
_SILENCE = 1000  # longest waits, beyond which only the head's exponential tail is left
_DAY = 86_400
_STEPS = (7 * _DAY, _DAY, 3600, 60, 1, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6)  # of rounding


class Design(NamedTuple):
    """What a network's weights were learned for. Times are the log's."""

    symbols: list[int]  # of each event, and last of a case's end
    typical: float
    longest: float
    resolution: float  # to which the waits are rounded; 0 if they are not
    shortest: float
    first_date: float
    last_date: float
    monday: float | None  # when some week began, if the log has dates
    paces: list[float]  # of its `Rhythm`

    @classmethod
    def of(cls, sequences: Sequences, monday: float | None) -> "Design":
        counts = np.bincount(sequences.events, minlength=sequences.end)
        width = min(sequences.end, _SYMBOLS)
        ranks = (-counts).argsort(kind="stable").argsort().clip(max=width - 1)
        gaps = sequences.gaps()
        gaps = gaps[gaps > 0] if gaps.any() else np.ones(1)
        resolution = _rounding(gaps)
        shortest = max(resolution / 4, np.quantile(gaps, 0.01) / 64, _RANGE * gaps.max())
        # Processes drift, so the date counts too. But the latest fifth of the dates count as one,
        # or the cases that the log's end cuts short would teach that today's cases end early.
        dates = np.quantile(sequences.times, [0, 0.8])
        typical = max(np.exp(np.log(gaps).mean()), _RANGE * gaps.max())
        return cls(
            symbols=[*ranks.tolist(), width],
            typical=float(typical),
            longest=float(gaps.max()),
            resolution=float(resolution),
            shortest=float(shortest),
            first_date=float(dates[0]),
            last_date=float(dates[1]),
            monday=monday,
            paces=Rhythm.of(sequences, monday).paces,
        )


class Guess(NamedTuple):
    """What may come next, as in the rows of `Successors`."""

    targets: np.ndarray  # [K]
    probability: np.ndarray  # [K]
    waits: np.ndarray  # [K,shares]: for each if it comes, from the last event; 0 for the end


class HistoryModel:
    """It learns from `sequences`, unless it is given the `design` and `weights` that it learned."""

    def __init__(
        self,
        sequences: Sequences,
        monday: float | None,
        learned: tuple[Design, Mapping[str, Tensor]] | None = None,
    ) -> None:
        self.sequences, recent = sequences, latest(sequences)
        self.successors = Successors(sequences, whole=len(sequences.events) < _FEWEST_EVENTS)
        self.design = design = Design.of(recent, monday) if learned is None else learned[0]
        self.symbols, self.network = np.array(design.symbols), None
        self.rhythm = Rhythm(design.monday, design.paces)
        if len(recent.events) < _FEWEST_EVENTS:
            return
        with _seeded():
            inputs, waits = self._inputs(recent), (design.shortest, design.longest)
            sizes = inputs.prior.shape[1], inputs.calendar.shape[1]
            self.network = Network(*sizes, *(wait / design.typical for wait in waits)).float()
            if learned is None:
                self._train(self.network, recent, inputs)
            else:
                self.network.load_state_dict(learned[1])
                self.network.eval().requires_grad_(False)

    def guess(
        self, case: Sequences, elapsed: float = 0.0, shares: tuple[float, ...] = SHARES
    ) -> Guess:
        """What comes after the last event of `case`, if nothing has for the time `elapsed`.

        Silence is what a case's end looks like, and so makes that likelier.
        """
        table, last = self.successors, case.events[-1]
        kept = table.probability[last] > 0
        targets, counted = table.targets[last][kept], table.probability[last][kept]
        is_end, (earliest, slack) = targets == case.end, self._earliest(case.times[-1], elapsed)
        if self.network is None:
            left, waits = self._counted(last, targets, max(0, earliest - slack), shares)
            probability = counted
        else:
            inputs = self._inputs(case.only(slice(-network.WINDOW, None)))
            features = self.network.features(inputs)[-1]
            future, symbols = self.network.head(features, inputs.prior[-1]), self.symbols[targets]
            probability = (
                counted * (future.logits - inputs.prior[-1])[symbols].double().exp().numpy()
            )
            kinds, last_time = torch.tensor(symbols), case.times[-1:]
            since = max(0, self.rhythm.worked(last_time, earliest).item() - slack)
            since /= self.design.typical
            # That tail has no memory, and float32 would lose a wait beside so long a silence.
            near = min(since, _SILENCE * self.design.longest / self.design.typical)
            left = future.log_survival(near, kinds).double().numpy()
            if near < since and is_end.any():
                left[:] = -np.inf
            found = future.given_none_by(near).quantile(torch.tensor(shares)[:, None], kinds)
            found = found.T.double() + (since - near)
            waits = self._as_logged(found, last_time)
        odds = np.log(probability.clip(1e-300)) + np.where(is_end, 0, left)
        odds = np.exp(odds - odds.max()) if np.isfinite(odds.max()) else np.zeros(len(odds))
        odds, rarer = odds / (odds.sum() or 1), max(0, 1 - counted.sum())
        if before := probability[~is_end].sum() / probability.sum():
            # Silence tells as much against the successors that were too rare to keep.
            rarer *= odds[~is_end].sum() / before
        share = counted.sum() / (counted.sum() + rarer)
        return Guess(targets, odds * share, np.where(is_end[:, None], 0, waits.clip(elapsed)))

    def score(self, sequences: Sequences) -> tuple[np.ndarray, np.ndarray]:
        """After each event, the likeliest next one `[E]`, and the `SHARES` of the wait `[E,3]` for
        whichever comes."""
        table, last = self.successors, sequences.events
        likeliest, waits = table.targets[last, 0], table.spreads[last]
        if self.network is None:
            return likeliest, waits
        inputs, shares = self._inputs(sequences), torch.tensor(SHARES)[:, None]
        for rows in network.batches(inputs.reset, _SCORED):
            own, features = rows.numpy(), self.network.features(inputs.take(rows))
            prior, targets = inputs.prior[own], table.targets[last[own]]
            gains = self.network.head(features, prior).logits - prior
            gains = gains.gather(1, torch.tensor(self.symbols[targets])).exp().numpy()
            best = (table.probability[last[own]] * gains).argmax(1)
            likeliest[own], prior[:, -1] = targets[np.arange(len(own)), best], -torch.inf
            found = self.network.head(features, prior).quantile(shares)
            waits[own] = self._as_logged(found.T, sequences.times[own])
        return likeliest, waits

    def _earliest(self, last: float, elapsed: float) -> tuple[float, float]:
        """The least wait that the log could still show, and by how much a true one may be less.

        In a log of whole days, what happens later today will be dated today.
        """
        if not elapsed:
            return elapsed, 0.0
        times = np.unique(latest(self.sequences).times)
        if not (step := _rounding(np.diff(times))):
            return elapsed, 0.0
        then, now = np.floor((last - times[0] + np.array([0, elapsed])) / step + 1e-6)
        return float(now - then) * step, step / 2

    def _as_logged(self, waits: Tensor, since: np.ndarray) -> np.ndarray:
        """The network's `waits` `[E,shares]` on the log's clock, rounded as it would have them."""
        times = self.rhythm.waited(since[:, None], waits.double().numpy() * self.design.typical)
        step = self.design.resolution
        return (times / step).round() * step if step else times

    def _counted(
        self, last: int, targets: np.ndarray, elapsed: float, shares: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each target, the log share of its waits that outlast `elapsed`, and their spread."""
        following, waits = self.sequences.following()
        after = (self.sequences.events == last) & (following >= 0)
        left, spreads = np.full(len(targets), -np.inf), np.zeros((len(targets), len(shares)))
        for index, target in enumerate(targets):
            own = waits[(after if after.any() else True) & (following == target)]
            if len(longer := own[own > elapsed] if elapsed else own):
                left[index] = np.log(len(longer) / len(own))
                spreads[index] = np.quantile(longer, shares, method="inverted_cdf")
        return left, spreads

    def _inputs(self, sequences: Sequences) -> Inputs:
        design, table, last = self.design, self.successors, sequences.events
        span = design.first_date, design.last_date
        calendar = [sequences.starts, np.interp(sequences.times, span, (-1, 1))]
        if design.monday is not None:
            days = (sequences.times - design.monday) / _DAY % 7
            calendar += [wave(2 * np.pi * k * days) for wave in (np.sin, np.cos) for k in (1, 2)]
            calendar += [days.astype(int) == day for day in range(7)]
        prior = torch.full((len(last), design.symbols[-1] + 1), 1e-9, dtype=torch.float64)
        slots, counted = self.symbols[table.targets[last]], table.probability[last]
        prior.scatter_add_(1, torch.tensor(slots), torch.tensor(counted))
        return Inputs(
            torch.tensor(self.symbols[last]),
            torch.tensor(sequences.gaps() / design.typical).clamp(max=1e15).float(),
            torch.tensor(np.stack(calendar, 1)).float(),
            prior.log().float(),
            network.resets(sequences.starts),
        )

    def _train(self, learner: Network, sequences: Sequences, inputs: Inputs) -> None:
        (targets, waits), table = sequences.following(), self.successors
        last, unit = sequences.events, self.design.typical
        known = ((table.targets[last] == targets[:, None]) & (table.probability[last] > 0)).any(1)
        symbols = torch.tensor(np.where(known, self.symbols[targets], -1))
        waits = self.rhythm.worked(sequences.times, waits)
        times = torch.tensor(np.where(targets == sequences.end, np.nan, waits / unit)).float()
        network.train(learner, inputs, symbols, times, self.design.resolution / unit)


def latest(sequences: Sequences) -> Sequences:
    """At most `MOST_EVENTS` from the end, in whole cases if possible."""
    first = max(0, len(sequences.events) - MOST_EVENTS)
    return sequences.only(slice(first + sequences.starts[first:].argmax(), None))


def _rounding(gaps: np.ndarray) -> float:
    """The largest usual step of which all these positive `gaps` are multiples, or else 0."""
    for step in _STEPS if len(gaps) else ():
        if step < 2 * gaps.min() and (abs(gaps / step - (gaps / step).round()) < 1e-3).all():
            return step
    return 0.0


@contextmanager
def _seeded() -> Iterator[None]:
    """The same log gives the same model, and the caller's random numbers and modes are kept."""
    with torch.random.fork_rng([]), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        yield
