"""Which event directly follows which, and after how long.

The weights are a `Table` `[sets,source,1 + target,cell]` of a weight, and that weight times the
wait. Target -1 is the end of a sequence. The cells are spaced evenly in the logarithm of the wait,
so seconds and months are held equally well, in any unit. All numbers are float64.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.future.table import Table, ranges, ravel, totals

END = -1
_CELL = math.log(1.02)
_REACH = 2400  # cells on either side of a wait of 1: from 1e-20 to 1e20
_AT_ONCE = 2**21
_ROUNDING = 1e-6  # of times that came in float32


class Events(NamedTuple):
    """The entries of `[B,T,N]` that are not zero, in order."""

    row: Tensor
    step: Tensor
    symbol: Tensor
    amount: Tensor


class Open(NamedTuple):
    """Each row's latest events, which nothing has followed yet."""

    latest: Tensor  # [B,N], their amounts
    rank: Tensor  # [B,N], how many turns of its symbol each came after the newest in the weights
    elapsed: Tensor  # [B,1], the time since


class Outlook(NamedTuple):
    """What may come next, sorted by query, target and wait."""

    pair: Tensor  # query * N + target
    probability: Tensor
    wait: Tensor


def sizes(count: int) -> tuple[int, int, int]:
    """The axes of one set of weights for `count` symbols."""
    return count, count + 1, 2 * _REACH + 1


def events_of(x: Tensor) -> Events:
    """From amounts `[B,T,N]`, or from symbols `[B,T]` with -1 for none."""
    if x.ndim == 3:
        where = x.nonzero(as_tuple=True)
        return Events(where[0], where[1], where[2], x[where].double().abs())
    row, step = (x >= 0).nonzero(as_tuple=True)
    return Events(row, step, x[row, step].long(), torch.ones_like(row, dtype=torch.float64))


def advance(
    table: Table,
    before: Open,
    events: Events,
    gaps: Tensor,
    reset: Tensor,
    rho: float | None,
    shared: bool,
) -> Open:
    """Take in steps `gaps` `[B,T]` apart. They are learned into `table`, unless `rho` is None."""
    batch, steps = gaps.shape
    # 1. Mark the steps that hold an event or begin a sequence, one for the state before them, and
    #    one for the present after them. Then a wait is the sum of the gaps between two marks.
    old = events_of(before.latest[:, None])
    place = torch.cat([old.row * (steps + 2), events.row * (steps + 2) + events.step + 1])
    place, order = place.sort(stable=True)
    symbol, amount = (torch.cat(parts)[order] for parts in zip(old[2:], events[2:], strict=True))
    marked = functional.pad(reset, (1, 1), value=True).flatten().index_fill(0, place, True)
    marks, upcoming = marked.nonzero()[:, 0], marked.cumsum(0) - marked.long()
    spans = functional.pad(gaps, (1, 1))
    spans[:, 1] += before.elapsed[:, 0]
    waits, mark = totals(upcoming, spans.flatten(), len(marks)), upcoming[place]

    # 2. The events at a row's last mark stay open. All others are turns that have been followed.
    row, then = place // (steps + 2), marks[mark + 1] % (steps + 2) - 1
    last = then == steps
    taught = ~last
    if not shared and reset.any():  # a row's own weights go with its sequence
        table.erase(reset.any(1))
        taught &= reset.cumsum(1)[row, then.clamp(max=steps - 1)] == reset.sum(1)[row]
        taught &= ~reset[row, then.clamp(max=steps - 1)]

    # 3. A turn weighs rho for each later turn of its symbol. They are ranked by when they began,
    #    since ranking them by their outcomes would favour the slow ones and the ends.
    turn, step = taught.nonzero()[:, 0], place % (steps + 2)
    source = symbol + (0 if shared else row * table.sizes[1])
    rank = torch.where(step == 0, before.rank[row, symbol], amount)
    newest = rank.new_zeros(math.prod(table.sizes[:2]))
    if rho is not None and rho < 1:
        rank = _ranks(source, step, rank, len(newest), steps)
        newest.scatter_reduce_(0, source[turn], rank[turn], "amax")
        rank -= newest[source]
    latest, ranks = (
        torch.zeros_like(before.latest).index_put_((row[last], symbol[last]), values[last])
        for values in (amount, rank)
    )
    after = Open(latest, ranks, waits[upcoming.view(batch, -1)[:, -1:]])
    if rho is None:
        return after
    source, weight = source[turn], amount[turn] * rho ** -rank[turn]

    # 4. The events at the following mark divide that weight among them, unless the sequence ended.
    following, ended = mark[turn] + 1, reset[row[turn], then[turn]]
    counts = torch.bincount(mark, minlength=len(marks))
    first = (counts.cumsum(0) - counts)[following]
    which, event = ranges(first, first + counts[following] * ~ended)
    share = amount[event] / totals(mark, amount, len(marks))[mark[event]]
    wait = functional.pad(waits[following[which]], (0, int(ended.sum())))
    target = functional.pad(symbol[event], (0, len(wait) - len(event)), value=END)
    source = torch.cat([source[which], source[ended]])
    weight = torch.cat([weight[which] * share, weight[ended]])
    cell = (wait.log() / _CELL).round().clamp(-_REACH, _REACH).long() + _REACH
    keys = ravel(table.sizes[1:], source, target - END, cell)
    values = torch.stack([weight, weight * wait], 1)
    table.update(rho ** newest[:, None], keys, values)
    return after


def _ranks(source: Tensor, step: Tensor, given: Tensor, sources: int, steps: int) -> Tensor:
    """How many turns of its source each event has seen by the end of its step. `given` is that
    number at step 0, where the open turns stand, and the event's amount at the others."""
    old = step == 0
    start = given.new_zeros(sources).scatter_reduce_(0, source[old], given[old], "amax")
    moments, which = (source * (steps + 2) + step).unique(return_inverse=True)
    counts = given * ~old
    whole = totals(source, counts, sources)
    seen = totals(which, counts, len(moments)).cumsum(0)[which] - (whole.cumsum(0) - whole)[source]
    return torch.where(old, given, start[source] + seen)


def outlook(table: Table, cues: Events, elapsed: Tensor) -> Outlook:
    """What follows the `cues` of each query, given that nothing came for `elapsed` `[Q]`.

    A cue's row is its query, and its step the set of weights to ask.
    """
    count = table.sizes[1]
    cue, entry = table.of(cues.step * count + cues.symbol)
    weight, moment = table.values(entry).unbind(1)
    query, target = cues.row[cue], table.keys[entry] // table.sizes[3] % (count + 1) + END
    wait, passed = moment / weight, elapsed[query]
    weight = weight * (cues.amount / totals(cue, weight, len(cues.row)))[cue]
    weight = weight * ((wait > passed * (1 + _ROUNDING)) | (passed == 0) | (target == END))
    comes = ((weight > 0) & (target != END)).nonzero()[:, 0]
    pair = query * count + target
    if len(cues.row.unique_consecutive()) < len(cues.row):  # several cues, each sorted by itself
        comes = comes[wait[comes].argsort(stable=True)]
        comes = comes[pair[comes].argsort(stable=True)]
    # A little more than the sum, so that rounding cannot lift the probabilities above 1.
    whole = totals(query, weight, len(elapsed)) * (1 + 1e-12)
    return Outlook(pair[comes], weight[comes] / whole[query[comes]], (wait - passed)[comes])


def forecast(table: Table, cues: Events, elapsed: Tensor, quantile: float) -> tuple[Tensor, Tensor]:
    """The `_summary` of the `outlook` as two of `[Q,N]`, a few queries at a time."""
    count, longest = table.sizes[1], int(torch.bincount(table.sources(), minlength=1).max())
    results, size = elapsed.new_empty(2, len(elapsed), count), _AT_ONCE // max(longest, count) + 1
    for start in range(0, len(elapsed), size):
        bounds = torch.searchsorted(cues.row, cues.row.new_tensor([start, start + size]))
        some, passed = Events(*(v[slice(*bounds)] for v in cues)), elapsed[start : start + size]
        ahead = outlook(table, some._replace(row=some.row - start), passed)
        found = torch.stack(_summary(ahead, len(passed) * count, quantile))
        results[:, start : start + size] = found.view(2, -1, count)
    return results[0], results[1]


def _summary(ahead: Outlook, pairs: int, quantile: float) -> tuple[Tensor, Tensor]:
    """The probability of each of the `pairs`, and a `quantile` of its wait: infinite if it does
    not come, and the mean of two where the quantile falls between them."""
    probability = totals(ahead.pair, ahead.probability, pairs)
    present, counts = ahead.pair.unique_consecutive(return_counts=True)
    below = functional.pad((ahead.probability / probability[ahead.pair]).cumsum(0), (1, 0))
    stop = counts.cumsum(0)
    start = stop - counts
    sides = [
        ahead.wait[torch.searchsorted(below[1:], below[start] + share).clamp(start, stop - 1)]
        for share in (quantile - 1e-9, quantile + 1e-9)
    ]
    wait = torch.full_like(probability, math.inf).index_copy(0, present, (sides[0] + sides[1]) / 2)
    return probability, wait


def pending(ahead: Outlook, pairs: int) -> tuple[Tensor, Tensor]:
    """The probabilities and waits of each of the `pairs` side by side, filled up with zeros."""
    counts = torch.bincount(ahead.pair, minlength=pairs)
    place = ahead.pair, ranges(torch.zeros_like(counts), counts)[1]
    empty = ahead.wait.new_zeros(pairs, max(1, int(counts.max())))
    return empty.index_put(place, ahead.probability), empty.index_put(place, ahead.wait)
