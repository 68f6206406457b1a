"""A chunk as a list of events, each with the earlier events that it forms a pair with.

It reads values, so it is for CPUs, and it has no gradients.
"""

from abc import ABC

import torch
from torch import Tensor

from laplace_nn.ops.future import cells
from laplace_nn.ops.future.model import Chunk, Model, State, Steps
from laplace_nn.ops.future.table import ranges


class Pairs(Chunk, ABC):
    """The batch rows are laid end to end on one time axis, too far apart to meet.

    The sources are the events that the state remembers, and those of the chunk, in order of time.
    Those of event e run from `first[e]` up to `last[e]`.
    """

    def __init__(self, model: Model, state: State, steps: Steps) -> None:
        super().__init__(model, state, steps)
        batch, length, count = self.x.shape
        self.span = int(self.cell.max()) + 2 * self.width  # of a row
        self.origin = torch.arange(batch, device="cpu") * self.span
        self.time = self.cell + self.origin[:, None]
        self.events = row, step, symbol = self.x.nonzero(as_tuple=True)
        self.group = torch.zeros_like(row) if model.shared else row
        self.weights = self.group * count + symbol  # those from each event, of [G * N]

        old_row, age, old_symbol = occupied(state.recent)
        own = sizes(self.trace[self.events], state.due)
        if not cells.on_grid(state.due):
            own[:, 2] *= -self.phase[row, step]
        time = self.time[row, step]
        self.when, order = torch.cat([self.origin[old_row] + 1 - age, time]).sort(stable=True)
        self.symbol = torch.cat([old_symbol, symbol])[order]
        self.content = torch.cat([state.recent[old_row, :, age, old_symbol], own])[order]
        if self.others is not None:  # their number when each source came
            self.faded = torch.cat([self.others.new_zeros(len(age)), self.others[self.events]])[
                order
            ]
        moment = row * length + step
        self.first = torch.searchsorted(self.when, time - (self.width - 2))
        self.last = (order >= len(age)).nonzero()[torch.searchsorted(moment, moment), 0]

    def contents(self, source: Tensor, row: Tensor, step: Tensor) -> Tensor:
        """What is left of sources at those steps, `[P,D]`."""
        if self.others is None:
            return self.content[source]
        between = self.others[row, step, self.symbol[source]] - self.faded[source]
        return self.content[source] * self.kept(self.slowest, between)[:, None]

    def moved_on(self, due: Tensor) -> State:
        """The state after the last step, with the weights as they were."""
        now = self.time[:, -1].contiguous()
        row, source = ranges(
            torch.searchsorted(self.when, now - (self.width - 2)),
            torch.searchsorted(self.when, now, right=True),
        )
        recent = self.state.recent.new_zeros(self.state.recent.shape)
        place = row, now[row] - self.when[source] + 1, self.symbol[source]
        content = self.contents(source, row, torch.full_like(row, -1))
        recent.permute(0, 2, 3, 1).index_put_(place, content, accumulate=True)
        return self.state._replace(phase=self.phase[:, -1:], recent=recent, due=due)


def occupied(held: Tensor) -> tuple[Tensor, ...]:
    """The row, cell and symbol of all that `held` `[B,D,W,N]` holds."""
    masses = held[:, 0 if cells.on_grid(held) else 1]
    # Few symbols are in use, and finding those first is many times faster than one search.
    row, symbol = ((masses.amax(1) > 0) | (masses.amin(1) < 0)).nonzero(as_tuple=True)
    which, cell = masses[row, :, symbol].nonzero(as_tuple=True)
    return row[which], cell, symbol[which]


def sizes(amounts: Tensor, like: Tensor) -> Tensor:
    """What `amounts` `[E]` multiply each number of a cell by: `[E,D]`."""
    if cells.on_grid(like):
        return amounts[:, None]
    return torch.stack([amounts, amounts.abs(), amounts.abs()], 1)
