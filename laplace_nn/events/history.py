"""The next event of a case, from its whole history.

`LaplaceEncoder` holds the history as the Laplace transform of each event's past, on two clocks:
one counts events, and one is the log's. From that, two small networks correct the first-order
model's probabilities and waits. They start from no correction, and keep one only if it does better
on the last fifth of their cases.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from laplace_nn import LaplaceEncoder, Timescales
from laplace_nn.events.sequences import Sequences
from laplace_nn.events.successors import Successors

MOST_EVENTS = 20_000  # the latest ones, from which the networks learn
_FEWEST_EVENTS = 200  # with fewer, a correction cannot be told from chance
_SYMBOLS = 24  # rarer events share one
_BY_ORDER = Timescales(0.5, 32, 5, order=1)
_TIME_UNITS = 6
_HIDDEN, _DROPOUT, _BATCH, _RATE, _DECAY = 48, 0.3, 512, 8e-3, 0.1
_EPOCHS, _PATIENCE = 30, 6
_AVERAGING = 0.06  # how far the average of the weights moves in a step
_DAY = 86_400

Loss = Callable[[Tensor, Tensor], Tensor]  # of a network's output, and the rows that it is for


class Guess(NamedTuple):
    """As the rows of `Successors`, for each event of some sequences."""

    targets: np.ndarray
    probability: np.ndarray
    waits: np.ndarray


class HistoryModel:
    """`monday` is the time at which some week began, if the log has dates."""

    def __init__(self, sequences: Sequences, monday: float | None) -> None:
        self.successors, self.monday = Successors(sequences), monday
        counts = np.bincount(sequences.events, minlength=sequences.end)
        self.width = min(sequences.end, _SYMBOLS)
        ranks = (-counts).argsort(kind="stable").argsort()
        self.symbols = np.append(ranks.clip(max=self.width - 1), self.width)  # the end comes last
        sequences = latest(sequences)
        # Processes drift, so the date counts too. But the latest fifth of the dates count as one,
        # or the cases that the log's end cuts short would teach that today's cases end early.
        gaps, self.span = sequences.gaps(), np.quantile(sequences.times, [0, 0.8])
        short, long = np.quantile(gaps[gaps > 0], [0.1, 0.99]) if gaps.any() else (1.0, 1.0)
        self.unit, self.typical = float(short), float(gaps.mean() or 1)
        self.by_time = Timescales(1, min(1e9, 10 * long / short), _TIME_UNITS, order=1)
        self.networks: tuple[nn.Module, nn.Module] | None = None
        if len(sequences.events) >= _FEWEST_EVENTS:
            with torch.random.fork_rng([]), torch.inference_mode(False), torch.enable_grad():
                torch.default_generator.manual_seed(0)
                self._train(sequences)

    def guess(self, sequences: Sequences) -> Guess:
        """What comes after each event, from that event and those before it in its case."""
        table, last = self.successors, sequences.events
        if self.networks is None:
            return Guess(table.targets[last], table.probability[last], table.waits[last])
        with torch.no_grad():
            features = (self._features(sequences) - self.mean) / self.spread
            what, when = (network(features) for network in self.networks)
            probability = self._logits(what, last).double().softmax(1).numpy()
            probability *= table.probability[last].sum(1, keepdims=True)
            waits = self._waits(when, last).clamp(min=0).numpy()
            return Guess(table.targets[last], probability, waits)

    def _features(self, sequences: Sequences) -> Tensor:
        events, starts = self.symbols[sequences.events], sequences.starts
        pulses = nn.functional.one_hot(torch.tensor(events), self.width).double()
        gaps = sequences.gaps() / self.unit
        pasts = [
            _past(pulses, np.ones(len(gaps)), starts, _BY_ORDER),
            _past(pulses, gaps, starts, self.by_time),
        ]
        plain = [np.log1p(gaps), starts, np.interp(sequences.times, self.span, (-1, 1))]
        if self.monday is not None:
            days = (sequences.times - self.monday) / _DAY % 7
            plain += [wave(2 * np.pi * k * days) for wave in (np.sin, np.cos) for k in (1, 2)]
            plain += [days.astype(int) == day for day in range(7)]
        return torch.cat([pulses, *pasts, torch.tensor(np.stack(plain, 1))], 1).float()

    def _logits(self, output: Tensor, last: np.ndarray) -> Tensor:
        slots = torch.tensor(self.symbols[self.successors.targets[last]])
        return torch.tensor(self.successors.probability[last]).log() + output.gather(1, slots)

    def _waits(self, output: Tensor, last: np.ndarray) -> Tensor:
        slots = self.symbols[self.successors.targets[last]]
        slots = torch.tensor(np.pad(slots, ((0, 0), (0, 1)), constant_values=self.width + 1))
        waits = torch.tensor(self.successors.waits[last])
        floor = 0.3 * self.typical  # so that a wait of 0 can be corrected too
        return waits + (waits + floor) * output.gather(1, slots).clamp(max=30).expm1()

    def _train(self, sequences: Sequences) -> None:
        features, last = self._features(sequences), sequences.events
        self.mean, self.spread = features.mean(0), features.std(0) + 0.1
        features = (features - self.mean) / self.spread
        targets, waits = sequences.following()
        table = self.successors
        hit = (table.targets[last] == targets[:, None]) & (table.probability[last] > 0)
        slot, truth = torch.tensor(hit.argmax(1)), torch.tensor(waits)[:, None]
        asked = torch.stack([slot, torch.full_like(slot, hit.shape[1])], 1)

        def surprise(output: Tensor, rows: Tensor) -> Tensor:
            return nn.functional.cross_entropy(self._logits(output, last[rows.numpy()]), slot[rows])

        def error(output: Tensor, rows: Tensor) -> Tensor:  # least at the median
            guessed = self._waits(output, last[rows.numpy()]).gather(1, asked[rows])
            return (guessed - truth[rows]).abs().mean() / self.typical

        known = torch.tensor(np.flatnonzero(hit.any(1)))
        self.networks = (
            _fit(features, known, self.width + 1, surprise),
            _fit(features, known, self.width + 2, error),
        )


def latest(sequences: Sequences) -> Sequences:
    """At most `MOST_EVENTS` from the end, in whole cases if possible."""
    first = max(0, len(sequences.events) - MOST_EVENTS)
    return sequences.only(slice(first + sequences.starts[first:].argmax(), None))


def _past(pulses: Tensor, gaps: np.ndarray, starts: np.ndarray, scales: Timescales) -> Tensor:
    """`log(1 + F(s))` after each event, `[E,N*L]`. A long silence separates the cases."""
    silence = 50 * scales.tau_max
    dt = torch.tensor(np.where(starts, silence, gaps.clip(1e-6, silence)))[None]
    encoder = LaplaceEncoder(scales).double()
    # The layer takes a sample for a pulse of area x * dt, and an event has area 1.
    return encoder.transform(encoder(pulses / dt[..., None], dt))[0].flatten(1).log1p()


def _fit(features: Tensor, rows: Tensor, outputs: int, loss: Loss) -> nn.Module:
    """A network that starts at 0: its running average when that did best on the last fifth."""
    last = nn.Linear(_HIDDEN, outputs, dtype=features.dtype)
    for parameter in last.parameters():
        nn.init.zeros_(parameter)
    first = nn.Linear(features.shape[1], _HIDDEN, dtype=features.dtype)
    network = nn.Sequential(first, nn.GELU(), nn.Dropout(_DROPOUT), last)
    optimiser = torch.optim.AdamW(network.parameters(), _RATE, weight_decay=_DECAY, fused=True)
    taught, checked = rows.tensor_split([4 * len(rows) // 5])
    size = min(_BATCH, 1 + len(taught) // 12)  # a short log needs as many steps as a long one
    average = copy.deepcopy(network).eval().requires_grad_(False)
    best, lowest, since = average, float("inf"), 0
    for _ in range(_EPOCHS):
        if (score := float(loss(average(features[checked]), checked))) < lowest:
            best, lowest, since = copy.deepcopy(average), score, 0
        elif (since := since + 1) == _PATIENCE:
            break
        for batch in taught[torch.randperm(len(taught))].split(size):
            optimiser.zero_grad()
            loss(network(features[batch]), batch).backward()
            optimiser.step()
            for mean, now in zip(average.parameters(), network.parameters(), strict=True):
                mean.lerp_(now.detach(), _AVERAGING)
    return best
