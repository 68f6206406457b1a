"""Weights of many symbols, as tables of the pairs that occur. The work follows their number.

Between calls each is a packed `Table`, which has three axes: `lags` by source, cell and target,
with the D numbers of a cell; and `outcomes` and `priors` by source and target, with `R * (1 + L)`.
"""

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.future import cells
from laplace_nn.ops.future.model import Model, State, Steps
from laplace_nn.ops.future.pairs import Pairs, occupied, sizes
from laplace_nn.ops.future.table import Table, ranges, ravel, spread, totals, unravel

_LONGEST = 96  # steps in a chunk
_WORK = 2**19  # elements of a temporary, beyond which a chunk ends
_MOST_PAIRS = 2**26  # in one step
# Weights in full take over once more than one in so many is in use, on the grid and off it.
_CROWDED, _CROWDED_OFF_GRID = 32, 4
_LARGEST_FULL = 2**27  # elements, beyond which they do not


def suits(x: Tensor) -> bool:
    """Most of the amounts `x` `[B,T,N]` are zero."""
    return int(x.count_nonzero()) <= x.shape[:2].numel() * max(4, x.shape[2] / 16)


def is_listed(lags: Tensor) -> bool:
    """Whether stored weights have this form."""
    return lags.ndim == 3


def unpack(state: State) -> State:
    """`state` with a `Table` for each packed tensor. Weights in full are left as they are."""
    if not is_listed(state.lags):
        return state
    width, count = state.due.shape[2:]
    return state._replace(
        lags=Table(state.lags, (count, width, count)),
        outcomes=Table(state.outcomes, (count, count)),
        priors=Table(state.priors, (count, count)),
    )


def pack(state: State) -> State:
    """The inverse of `unpack`."""
    return State(*(part.pack() if isinstance(part, Table) else part for part in state))


def in_full(state: State) -> State:
    """`state` with its packed weights written out."""
    (width, count), columns = state.due.shape[2:], 1 + state.state.shape[2]
    return state._replace(
        lags=spread(state.lags, (count, width, count)).permute(0, 4, 1, 2, 3).contiguous(),
        outcomes=transforms_in_full(state.outcomes, count, columns),
        priors=transforms_in_full(state.priors, count, columns),
    )


def transforms_in_full(packed: Tensor, count: int, columns: int) -> Tensor:
    """Packed `outcomes` or `priors` as `[G,R,N target,N source,1+L]`."""
    return spread(packed, (count, count)).unflatten(3, (-1, columns)).permute(0, 3, 2, 1, 4)


def off_grid(packed: Tensor) -> Tensor:
    """Packed `lags`, with the same content and D = 3."""
    mass = packed[..., 3:]
    return packed if mass.shape[2] > 1 else torch.cat([packed, mass.abs(), 0 * mass], 2)


def is_crowded(state: State) -> bool:
    """The tables have grown so far that weights in full would serve better."""
    slots = state.lags.sizes[0] * state.due[0, 0].numel() * state.due.shape[3]
    limit = _CROWDED if cells.on_grid(state.due) else _CROWDED_OFF_GRID
    return len(state.lags.keys) * limit > slots and slots * state.due.shape[1] <= _LARGEST_FULL


def chunk_length(model: Model, state: State, x: Tensor) -> int:
    """How many of the steps `x` make a chunk whose temporaries stay small."""
    if x.shape[1] == 1 and int(x.count_nonzero()) <= len(x):
        return 1
    present = x[:, :_LONGEST] != 0
    batch, steps, count = present.shape
    bounds = torch.arange(state.lags.sizes[0] * count + 1, device="cpu") * state.due[0, 0].numel()
    known = torch.searchsorted(state.lags.keys, bounds).diff().view(-1, 1, count)
    predictions = len(occupied(state.due)[0]) + (present * known).sum((0, 2)).cumsum(0)
    events = present.sum(2)
    remembered = torch.bincount(occupied(state.recent)[0], minlength=batch)[:, None]
    pairs = (events * (remembered + events.cumsum(1) - events)).sum(0).cumsum(0) * model.learning
    if (most := int(pairs[0] + predictions[0])) > _MOST_PAIRS:
        raise MemoryError(f"one step makes {most:,} pairs of events; pass fewer events or rows")
    turns = (present.sum(0, keepdim=True) if model.shared else present).cumsum(1).amax((0, 2))
    work = predictions * torch.arange(1, steps + 1, device="cpu") + 4 * pairs * turns
    return max(1, int((work <= max(_WORK, 4 * len(state.lags.keys))).sum()))


class Listed(Pairs):
    """Predictions are summed in slots: the cells of the future that the chunk's events reach.

    The tables of the state are updated in place.
    """

    def __init__(self, model: Model, state: State, steps: Steps) -> None:
        super().__init__(model, state, steps)
        self.on_grid = cells.on_grid(state.due)

    def advance(self) -> State:
        model, state, (row, step, symbol) = self.model, self.state, self.events
        # 1. Each event predicts from the weights before the chunk, and from what it has taught.
        event, entry = state.lags.of(self.weights)
        lag, target = unravel(state.lags.keys[entry], state.lags.sizes)[2:]
        values = state.lags.values(entry) * sizes(self.asking()[self.events], state.due)[event]
        made: tuple[Tensor, ...] = event, lag, target, values
        if model.learning:
            ending, lag, source, taught = self._pairs()
            echoes = self._echoes(ending, lag, source, taught)
            made = tuple(torch.cat(parts) for parts in zip(made, echoes, strict=True))
        self._stand(*made)
        after = self.moved_on(self._cells(slice(-1, None))[:, 0])
        if not model.learning:
            return after

        # 2. The pairs enter the weights (Eq. 9, 10).
        group, at, target = self.group[ending], step[ending], symbol[ending]
        keys = ravel(state.lags.sizes, group, source, lag, target)
        learned = taught * self.gains(self.slowest)[group, :, at, source]
        state.lags.update(self.left(self.slowest).view(-1, 1), keys, learned)
        if not model.recording:
            return after
        left, axes = self.left(model.log_rho).mT.flatten(0, 1), state.outcomes.sizes
        distance = self._distance(lag, taught, 0)
        real = (distance > cells.ARRIVED).nonzero()[:, 0]
        behind = self._transform(
            torch.arange(len(real), device="cpu"), taught[real, 0], distance[real]
        )
        behind = behind[:, None] * self.gains(model.log_rho)[group, :, at, source][real, :, None]
        keys = ravel(axes, group, source, target)[real]
        state.outcomes.update(left, keys, behind.flatten(1))

        # 3. Each event notes what was expected just before it (Eq. 16).
        places, ahead = self._futures(self.sums[:-1], (self.x != 0).any(2))
        count = self.x.shape[2]
        start = (step * len(self.x) + row) * count
        event, place = ranges(*(torch.searchsorted(places, start + i) for i in (0, count)))
        ahead = (
            ahead.index_select(0, place)[:, None]
            * self.shares()[row, :, step, symbol][event, :, None]
        )
        keys = self.weights[event] * count + places[place] % count
        state.priors.update(left, keys, ahead.flatten(1))
        return after

    def after(self) -> Tensor:
        return self._cells(slice(None))

    def transform(self) -> Tensor:
        batch, steps, count = self.x.shape
        places, values = self._futures(self.sums[1:], None)
        y = values.new_zeros(steps * batch * count, values.shape[1] - 1)
        return y.index_copy_(0, places, values[:, 1:]).view(steps, batch, count, -1).transpose(0, 1)

    def _pairs(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each pair's later event, the cell of its lag, its source, and its content `[P,D]`."""
        event, source = ranges(self.first, self.last)
        row, step = self.events[0][event], self.events[1][event]
        lag, symbol = self.time[row, step] - self.when[source] + 1, self.symbol[source]
        content = self._delayed(self.contents(source, row, step), row, step)
        if not self.on_grid:  # a symbol that comes twice within a cell acts once, at the mean
            axes = len(self.first), self.width, self.x.shape[2]
            keys, which = ravel(axes, event, lag, symbol).unique(return_inverse=True)
            (event, lag, symbol), content = unravel(keys, axes), totals(which, content, len(keys))
        return event, lag, symbol, content * sizes(self.x[self.events], self.state.due)[event]

    def _echoes(
        self, ending: Tensor, lag: Tensor, source: Tensor, taught: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A pair is heard again at every later turn of its source."""
        (_, step, symbol), (_, steps, count) = self.events, self.x.shape
        turns, order = (self.weights * steps + step).sort()
        group, at = self.group[ending], step[ending]
        start = (group * count + source) * steps
        pair, turn = ranges(*(torch.searchsorted(turns, start + i) for i in (at + 1, steps)))
        event, group, at, source = order[turn], group[pair], at[pair], source[pair]
        between = self.earlier[group, step[event], source] - self.seen[group, at, source]
        heard = self.kept(self.slowest, between) * -self.slowest.expm1().to(taught)
        if self.sequence is not None:
            heard *= self.sequence[group, at] == self.sequence[group, step[event]]
        values = taught[pair] * sizes(self.x[self.events][event] * heard, self.state.due)
        return event, lag[pair], symbol[ending][pair], values

    def _stand(self, event: Tensor, lag: Tensor, target: Tensor, values: Tensor) -> None:
        """Sum the state's predictions and the new ones: before any step, and after each."""
        (batch, steps, count), due = self.x.shape, self.state.due
        row, step = self.events[0][event], self.events[1][event]
        old_row, old_cell, old_target = occupied(due)
        axes = batch, count, self.span
        new = ravel(axes, row, target, self.cell[row, step] + lag)
        slots, slot = torch.cat([ravel(axes, old_row, old_target, old_cell), new]).unique(
            return_inverse=True
        )
        values = torch.cat(
            [due[old_row, :, old_cell, old_target], self._delayed(values, row, step)]
        )
        place = functional.pad(step + 1, (len(old_row), 0)) * len(slots) + slot
        sums = totals(place, values, (steps + 1) * len(slots))
        self.sums = sums.view(steps + 1, len(slots), values.shape[1]).cumsum_(0)
        self.row, self.target, cell = unravel(slots, axes)
        self.place = cell - self.cell.T[:, self.row]  # [C,slots], as seen from each step

    def _cells(self, steps: slice) -> Tensor:
        """The predictions after `steps`, `[B,steps,D,W,N]`."""
        place, sums = self.place[steps], self.sums[1:][steps]
        step, slot = ((place >= 0) & (place < self.width)).nonzero(as_tuple=True)
        held = sums.new_zeros(len(self.x), len(place), *self.state.due.shape[1:])
        held[self.row[slot], step, :, place[step, slot], self.target[slot]] = sums[step, slot]
        return held

    def _futures(self, sums: Tensor, wanted: Tensor | None) -> tuple[Tensor, Tensor]:
        """The transforms of `sums` `[C,slots,D]` at the `wanted` steps `[B,C]`, where they are
        not zero: their places in `[C,B,N]`, and their values `[places,1+L]`."""
        standing = (self.place >= 0) & (sums[..., 0] != 0)
        if wanted is not None:
            standing &= wanted.T[:, self.row]
        step, slot = standing.nonzero(as_tuple=True)
        row, content = self.row[slot], sums[step, slot]
        distance = self._distance(self.place[step, slot], content, self.phase[row, step])
        places = (step * len(self.x) + row) * self.x.shape[2] + self.target[slot]
        places, owner = places.unique_consecutive(return_inverse=True)
        return places, self._transform(owner, content[:, 0] * (distance > cells.ARRIVED), distance)

    def _distance(self, cell: Tensor, content: Tensor, now: Tensor | int) -> Tensor:
        """How far away the `content` `[E,D]` of those cells is: whole numbers on the grid."""
        if self.on_grid:
            return cell - 1
        return (cell - 1 - now).to(content) + cells.mean_offset(content[:, 1], content[:, 2])

    def _transform(self, owner: Tensor, mass: Tensor, distance: Tensor) -> Tensor:
        """`cells.transform_list` for owners that count up from 0."""
        count = int(owner[-1]) + 1 if len(owner) else 0
        if not self.on_grid:
            rates = self.model.rates.to(mass)
            return cells.transform_list(owner, count, mass, distance.clamp(min=0), rates)
        starts = torch.searchsorted(owner, torch.arange(count, device="cpu"))
        return functional.embedding_bag(
            distance + 1, self.model.table, starts, mode="sum", per_sample_weights=mass
        )

    def _delayed(self, content: Tensor, row: Tensor, step: Tensor) -> Tensor:
        """`cells.delay` of `content` `[E,D]`, in place, by the phase of those steps."""
        if not self.on_grid:
            content[:, 2] += content[:, 1] * self.phase[row, step].to(content)
        return content
