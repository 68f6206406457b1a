"""A chunk as lists of events and of their pairs. It reads values, so it is for CPUs, and it
needs times on the grid. The work follows the number of pairs, which is small in most streams."""

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.future import cells
from laplace_nn.ops.future.model import Chunk, Model, State

_CROWDED = 48  # events within one horizon, beyond which matrix products are faster


def is_sparse(state: State, x: Tensor, gaps: Tensor) -> bool:
    """`Sparse` can take this stream, and no part of it is too crowded."""
    if not cells.on_grid(state.due):
        return False
    width = state.due.shape[2]
    time = gaps.clamp(max=width).cumsum(1)
    count = functional.pad((x != 0).sum(2).cumsum(1), (1, 0))
    within = count[:, 1:] - count.gather(1, torch.searchsorted(time, time - width))
    return max(int(within.max()), int((state.recent != 0).sum((1, 2, 3)).max())) <= _CROWDED


class Sparse(Chunk):
    """The batch rows are laid end to end on one time axis, too far apart to meet."""

    def __init__(self, model: Model, state: State, x: Tensor, gaps: Tensor) -> None:
        super().__init__(model, state, x, gaps)
        self.origin = _count(len(x)) * (int(self.cell.max()) + 2 * self.width)
        self.time = self.cell + self.origin[:, None]
        self.entries = row, step, symbol = x.nonzero(as_tuple=True)
        size, time = x[self.entries], self.time[row, step]

        # The sources are the events that the state remembers, and those of the chunk.
        old_row, age, old_symbol = old = state.recent[:, 0].nonzero(as_tuple=True)
        self.when, order = torch.cat([self.origin[old_row] + 1 - age, time]).sort()
        self.symbol = torch.cat([old_symbol, symbol])[order]
        self.size = torch.cat([state.recent[:, 0][old], size])[order]

        # Each pair is an event, and a source within the horizon before it.
        target, source, _ = _ranges(
            torch.searchsorted(self.when, time - (self.width - 2)),
            torch.searchsorted(self.when, time),
        )
        self.row, self.step, self.target = row[target], step[target], symbol[target]
        self.source, self.lag = self.symbol[source], time[target] - self.when[source] + 1
        self.strength = size[target] * self.size[source]
        self.taught = self.strength * (1 - self.slowest.exp()).to(x)

    def recent(self) -> Tensor:
        now = self.time[:, -1].contiguous()
        row, source, _ = _ranges(
            torch.searchsorted(self.when, now - (self.width - 2)),
            torch.searchsorted(self.when, now, right=True),
        )
        recent = torch.zeros_like(self.state.recent)
        recent[row, 0, now[row] - self.when[source] + 1, self.symbol[source]] = self.size[source]
        return recent

    def predictions(self) -> tuple[Tensor, Tensor]:
        (batch, steps, count), width = self.x.shape, self.width
        row, step, symbol = self.entries
        size, earlier = self.x[self.entries], self.earlier[self.entries]
        # Each row has a step before its first, which makes the predictions of the state.
        slot = row * (steps + 1) + step + 1
        made = functional.embedding_bag(
            row * count + symbol,
            self.state.lags.reshape(batch * count, -1),
            torch.searchsorted(slot, _count(batch * (steps + 1))),
            mode="sum",
            per_sample_weights=size * self.kept(self.slowest, earlier * self.model.learning),
        ).view(batch, steps + 1, 1, width, count)
        made[:, 0] = self.state.due
        if self.model.learning:  # a pair is heard again at every later turn of its source
            turns, order = ((row * count + symbol) * steps + step).sort()
            first = (self.row * count + self.source) * steps
            pair, turn, _ = _ranges(
                torch.searchsorted(turns, first + self.step + 1),
                torch.searchsorted(turns, first + steps),
            )
            asking = order[turn]
            between = earlier[asking] - self.seen[self.row, self.step, self.source][pair]
            echoes = self.taught[pair] * size[asking] * self.kept(self.slowest, between)
            place = (slot[asking] * width + self.lag[pair]) * count + self.target[pair]
            made.view(-1).index_add_(0, place, echoes)

        # A cell of a step's future sums one cell of each earlier step that reaches as far.
        active = functional.pad((self.x != 0).any(2), (1, 0), value=True).flatten()
        makers = active.nonzero()[:, 0]
        when = torch.cat([self.origin[:, None], self.time], 1).flatten()[makers]
        due = (self.time[..., None] + _count(width)).flatten()
        expired = torch.bincount(when + width, minlength=int(due[-1]) + 1).cumsum(0)
        last = active.cumsum(0).view(batch, -1)[:, :-1, None].expand(-1, -1, width).flatten()
        cell, maker, starts = _ranges(expired[due].clamp(max=last), last)
        places = (makers * width - when).index_select(0, maker) + due.index_select(0, cell)
        before = functional.embedding_bag(places, made.view(-1, count), starts, mode="sum")
        return before.view(batch, steps, 1, width, count), made[:, 1:]

    def lags(self, faded: Tensor) -> Tensor:
        retained = self.kept(self.slowest, self.since[self.row, self.step, self.source])
        places = self.row, self.source, self.lag, self.target
        faded[:, 0].index_put_(places, self.taught * retained, accumulate=True)
        return faded

    def outcomes(self, faded: Tensor, gains: Tensor) -> Tensor:
        batch, spectrum, count, _, units = faded.shape
        amounts = gains[self.row, :, self.step, self.source] * self.strength[:, None]
        learned = amounts[..., None] * self.model.table[self.lag, None]
        matrix = self.row[:, None] * spectrum + _count(spectrum)
        places = (matrix * count + self.target[:, None]) * count + self.source[:, None]
        total = faded.reshape(-1, units).index_add_(0, places.flatten(), learned.flatten(0, 1))
        return total.view(batch, spectrum, count, count, units)


def _ranges(start: Tensor, stop: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """All of `range(start[i], stop[i])` in a row: each one's i and value, and where each starts."""
    lengths = stop - start
    owner, offsets = torch.repeat_interleave(lengths), lengths.cumsum(0) - lengths
    return owner, _count(len(owner)) + (start - offsets).index_select(0, owner), offsets


def _count(length: int) -> Tensor:
    return torch.arange(length, device="cpu")
