"""The forecast of the next event, scored as by Tax, Verenich, La Rosa & Dumas (2017)."""

import numpy as np

from laplace_nn.events.answers import Accuracy, Score
from laplace_nn.events.history import HistoryModel, latest
from laplace_nn.events.sequences import Sequences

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

    model = HistoryModel(sequences.only(slice(cut)), monday)
    guess, counts = model.guess(test), model.successors
    likeliest = np.take_along_axis(guess.targets, guess.probability.argmax(1)[:, None], 1)[:, 0]
    return Accuracy(
        int(asked.sum()),
        score(likeliest, guess.waits[:, -1]),
        score(counts.targets[test.events, 0], counts.waits[test.events, -1]),
    )
