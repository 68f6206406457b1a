"""The first-order model: what follows each event most often, whatever came before it."""

import numpy as np

from laplace_nn.events.sequences import Sequences, learn

_KEPT = 16  # successors of each event


class Successors:
    """Tables with a row for each event, and a column for each successor, the commonest first.

    An event that nothing has followed gets the row of all events together.

    Attributes:
        targets: `[N,K]`, with N for the end of the case.
        probability: `[N,K]`, 0 in spare columns.
        waits: `[N,K+1]`, the median wait for each, and last for whichever comes.
    """

    def __init__(self, sequences: Sequences) -> None:
        count = sequences.end
        source, target, weight, wait = (part.numpy() for part in learn(sequences).transitions())
        target, wait = np.where(target < 0, count, target), np.where(target < 0, 0, wait)
        source = np.append(source, np.full_like(source, count))  # all events together
        target, weight, wait = (np.tile(part, 2) for part in (target, weight, wait))

        sources, totals, medians = _medians(source, weight, wait)
        pairs, weights, waits = _medians(source * (count + 1) + target, weight, wait)
        order = np.lexsort((-weights, pairs // (count + 1)))
        row = pairs[order] // (count + 1)
        column = np.arange(len(row)) - np.searchsorted(row, row)
        row, column, order = (part[column < _KEPT] for part in (row, column, order))

        shape = count + 1, column.max() + 1
        targets, probability = np.zeros(shape, int), np.zeros(shape)
        table = np.zeros((shape[0], shape[1] + 1))
        targets[row, column], table[row, column] = pairs[order] % (count + 1), waits[order]
        probability[row, column] = weights[order] / totals[np.searchsorted(sources, row)]
        table[sources, -1] = medians
        rows = np.where(probability[:count, 0] > 0, np.arange(count), count)
        self.targets, self.probability, self.waits = targets[rows], probability[rows], table[rows]


def _medians(
    keys: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each key, with the sum of its weights and the weighted median of its values."""
    order = np.lexsort((values, keys))
    distinct, first = np.unique(keys[order], return_index=True)
    below, totals = weights[order].cumsum(), np.add.reduceat(weights[order], first)
    middle = np.searchsorted(below, below[first] - weights[order][first] + totals / 2)
    return distinct, totals, values[order][middle]
