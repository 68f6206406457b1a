"""The forecast of the next event, scored as by Tax, Verenich, La Rosa & Dumas (2017)."""

import numpy as np

from laplace_nn.events.answers import Accuracy, Range, Score, Spread
from laplace_nn.events.history import HistoryModel, latest
from laplace_nn.events.sequences import Sequences
from laplace_nn.events.successors import SHARES

_FEWEST = 20  # predictions


def held_out(sequences: Sequences, monday: float | None) -> Accuracy | None:
    """Learn from the first two thirds of the cases, or of a stream, and score the rest.

    The first prediction in a case is made after its second event.
    """
    places = np.flatnonzero(sequences.starts) if sequences.ended else range(len(sequences.events))
    if len(places) < 3:
        return None
    cut = places[round(2 * len(places) / 3)]
    test = latest(sequences.only(slice(cut, None)))
    targets, waits = test.following()
    known = ~test.starts & (targets >= 0)
    asked = known & (targets != test.end)
    if asked.sum() < _FEWEST:
        return None

    def score(events: np.ndarray, times: np.ndarray) -> Score:
        right, error = events == targets, abs(times - waits)
        return Score(*(float(x.mean()) for x in (right[asked], error[asked], right[known])))

    def judge(spreads: np.ndarray) -> Range:
        excess, shares = (waits[:, None] - spreads)[asked], np.array(SHARES)
        pinball = np.maximum(shares * excess, (shares - 1) * excess).mean(0)
        slack = 1e-9 * waits[asked]
        inside = (excess[:, 0] >= -slack) & (excess[:, -1] <= slack)
        return Range(float(inside.mean()), Spread(*pinball.tolist()))

    model = HistoryModel(sequences.only(slice(cut)), monday)
    (likeliest, spreads), counts = model.score(test), model.successors
    return Accuracy(
        int(asked.sum()),
        score(likeliest, spreads[:, 1]),
        score(counts.targets[test.events, 0], counts.median[test.events]),
        judge(spreads),
        judge(counts.spreads[test.events]),
    )
