"""The first-order model: what follows each event most often, whatever came before it."""

import numpy as np

from laplace_nn.events.sequences import Sequences, learn

SHARES = (0.1, 0.5, 0.9)  # the quantiles of a spread
_KEPT = 16  # successors of each event, beside the end of the case
_USUAL = 1e-3, 1e12  # a longest wait outside these is taken as the unit, to suit the layer


class Successors:
    """Tables with a row for each event, and a column for each successor, the commonest first.

    An event that nothing has followed gets the row of all events together. Unless the tables are
    `whole`, rare successors are left out, but never the end of the case.

    Attributes:
        targets: `[N,K]`, with N for the end of the case.
        probability: `[N,K]`, 0 in spare columns.
        median: `[N]`, the median wait for whichever comes, where a case's end is a wait of 0.
        spreads: `[N,3]`, the 10th, 50th and 90th percentile of the wait, if an event comes.
    """

    def __init__(self, sequences: Sequences, whole: bool = False) -> None:
        count = sequences.end
        if len(sequences.events) < 2 and not sequences.ended:
            raise ValueError("the log has only one event, so there is nothing to learn from")
        longest = sequences.gaps().max()
        unit = 1.0 if not longest or _USUAL[0] < longest < _USUAL[1] else longest
        scaled = sequences._replace(times=sequences.times / unit)
        source, target, weight, wait = (part.numpy() for part in learn(scaled).transitions())
        wait = wait * unit
        target, wait = np.where(target < 0, count, target), np.where(target < 0, 0, wait)
        source = np.append(source, np.full_like(source, count))  # all events together
        target, weight, wait = (np.tile(part, 2) for part in (target, weight, wait))

        sources, totals, medians = _quantiles(source, weight, wait, [0.5])
        pairs, weights, _ = _quantiles(source * (count + 1) + target, weight, wait, [])
        order = np.lexsort((-weights, pairs // (count + 1)))
        row = pairs[order] // (count + 1)
        column = np.arange(len(row)) - np.searchsorted(row, row)
        if not whole:
            kept = (column < _KEPT) | (pairs[order] % (count + 1) == count)
            row, column, order = row[kept], column[kept].clip(max=_KEPT), order[kept]

        shape = count + 1, column.max() + 1
        targets, probability = np.zeros(shape, int), np.zeros(shape)
        targets[row, column] = pairs[order] % (count + 1)
        probability[row, column] = weights[order] / totals[np.searchsorted(sources, row)]
        rows = np.where(probability[:count, 0] > 0, np.arange(count), count)
        self.targets, self.probability = targets[rows], probability[rows]
        self.median = medians[np.searchsorted(sources, rows), 0]

        came, self.spreads = target < count, np.zeros((count, 3))
        if came.any():
            sources, _, spreads = _quantiles(source[came], weight[came], wait[came], list(SHARES))
            self.spreads[:] = spreads[-1]
            self.spreads[sources[:-1]] = spreads[:-1]


def _quantiles(
    keys: np.ndarray, weights: np.ndarray, values: np.ndarray, shares: list[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each key, with the sum of its weights and the weighted quantiles of its values."""
    order = np.lexsort((values, keys))
    distinct, first = np.unique(keys[order], return_index=True)
    below, totals = weights[order].cumsum(), np.add.reduceat(weights[order], first)
    before = below[first] - weights[order][first]
    places = np.searchsorted(below, before[:, None] + totals[:, None] * np.array(shares))
    return distinct, totals, values[order][places]
