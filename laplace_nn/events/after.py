"""What follows a cue, as `LaplaceFuture` learns it from the trials."""

from typing import NamedTuple

import numpy as np
import torch

from laplace_nn import Timescales
from laplace_nn.events.answers import Expected, Spread
from laplace_nn.events.sequences import Sequences, learn
from laplace_nn.events.trials import Trials

_SCALES = Timescales(1e-8, 2, 300, order=40, g=1)  # in the longest lag that a trial can have


class _Outlook(NamedTuple):
    """A value for each outcome."""

    probability: np.ndarray
    spread: list[Spread]
    timeline: np.ndarray


def expect(
    trials: Trials, outcomes: dict[int, str], rho: float
) -> tuple[list[Expected], np.ndarray]:
    """The forecast of each of the named `outcomes`, and the axis of their timelines."""
    unit = trials.longest or 1.0
    targets, waits = trials.next_outcomes()
    slots = np.full(max(*outcomes, targets.max()) + 2, -1)
    slots[list(outcomes)] = range(len(outcomes))
    first = _outlook(slots[targets], waits, len(outcomes), unit, rho)
    expected = []
    for slot, (outcome, name) in enumerate(outcomes.items()):
        lags = trials.lags(outcome)
        ever = _outlook(np.where(np.isnan(lags), -1, 0), lags, 1, unit, rho)
        chance = float(first.probability[slot])
        wait = first.spread[slot] if chance else None
        expected.append(
            Expected(
                name, chance, wait, float(ever.probability[0]), ever.spread[0], ever.timeline[0]
            )
        )
    return expected, _SCALES.taus.double().numpy() * unit


def _outlook(came: np.ndarray, lags: np.ndarray, count: int, unit: float, rho: float) -> _Outlook:
    """Each trial is a sequence: the cue, and then the outcome that `came`, unless that is -1."""
    cue, happened = np.full(len(came), count), np.stack([np.ones(len(came), bool), came >= 0], 1)
    events = np.stack([cue, came], 1)[happened]
    times = np.stack([np.zeros(len(came)), lags / unit], 1)[happened]
    future = learn(Sequences(events, times, events == count, count + 1, True), rho, _SCALES)
    future.write(torch.tensor([[count]]))
    answers = [future.next_event(quantile=quantile) for quantile in (0.1, 0.5, 0.9)]
    waits = torch.stack([wait[0] for _, wait in answers], 1) * unit
    return _Outlook(
        answers[0][0][0].numpy().round(10),
        [Spread(*(float(f"{wait:.12g}") for wait in row)) for row in waits.tolist()],
        future.timeline()[0].numpy(),
    )
