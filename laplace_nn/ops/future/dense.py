"""A chunk as matrix products of fixed shapes: for any input, on any device, with gradients."""

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.future import cells
from laplace_nn.ops.future.model import Chunk, State
from laplace_nn.ops.system import round_like


class Dense(Chunk):
    """Every step meets every earlier step of the chunk, whether or not it holds an event."""

    def advance(self) -> State:
        model, state = self.model, self.state
        own = self.trace[:, None] if cells.on_grid(state.due) else cells.at(self.trace, -self.phase)
        ages = self._ages(own)
        past = cells.delay(ages.transpose(1, 2), self.phase)  # [B,C,D,W,N]
        recent = ages[:, :, -1] + functional.pad(own[:, :, -1:], (0, 0, 1, self.width - 2))

        made = self._joined(self._sizes(self.asking())) @ state.lags.flatten(3)
        if model.learning:
            events, sources = self._joined(self._sizes(self.x)), self._joined(past.transpose(1, 2))
            if self.x.shape[1] > 1:
                made = made + self._echoes(events, sources).view_as(made)
            taught = past * self.gains(self.slowest)[:, 0, :, None, None]
            learned = self._joined(taught.permute(0, 2, 1, 4, 3)).flatten(3).mT @ events
            left = self.left(self.slowest)[..., None, None]
            lags = torch.addcmul(learned.view_as(state.lags), state.lags, left)
            state = state._replace(lags=round_like(lags, self.x))

        made = made.unflatten(3, past.shape[3:])
        if model.shared:
            made = made[0].unflatten(1, self.x.shape[:2]).transpose(0, 1)
        made = cells.delay(made.transpose(1, 2), self.phase)
        before = _standing(state.due, made.transpose(1, 2), self.cell).transpose(1, 2)
        self._after = before + made  # Eq. 15
        if model.learning and model.recording:
            behind = cells.transform(past, model.rates, model.table)
            ahead = cells.transform(before, model.rates, model.table, self.phase)
            state = self._record_steps(state, behind, ahead)
        due = self._after[:, -1].clone()
        return state._replace(phase=self.phase[:, -1:], recent=recent, due=due)

    def after(self) -> Tensor:
        return self._after

    def _record_steps(self, state: State, behind: Tensor, ahead: Tensor) -> State:
        """`record`, from the transforms `[B,C,N,1+L]` of the past and future before each step."""
        taught = behind[:, None] * self.gains(self.model.log_rho)[..., None]
        return self.record(
            state,
            torch.einsum("gbct,gbrcsl->grtsl", self._by_set(self.x), self._by_set(taught)),
            torch.einsum("gbrcs,gbctl->grtsl", self._by_set(self.shares()), self._by_set(ahead)),
        )

    def _by_set(self, rows: Tensor) -> Tensor:
        """`[B,...]` as `[G,rows that share a set,...]`."""
        return rows[None] if self.model.shared else rows[:, None]

    def _sizes(self, x: Tensor) -> Tensor:
        """What the events `[B,C,N]` multiply each number of a cell by: `[B,D,C,N]`."""
        if cells.on_grid(self.state.due):
            return x[:, None]
        return torch.stack([x, x.abs(), x.abs()], 1)

    def _joined(self, rows: Tensor) -> Tensor:
        """`[B,D,C,...]` as `[G,D,steps of all rows that share a set,...]`."""
        return self._by_set(rows).transpose(1, 2).flatten(2, 3)

    def _echoes(self, events: Tensor, sources: Tensor) -> Tensor:
        """What each step predicts from that which earlier steps of the chunk have taught."""
        step = torch.arange(self.x.shape[1], device=self.x.device)
        hears = (step[:, None] < step)[None]  # [G,the step that taught,the step that asks]
        if self.sequence is not None:
            hears = hears & (self.sequence[..., None] == self.sequence[:, None])
        between = (self.earlier[:, None] - self.seen[:, :, None]).clamp(min=0).to(self.x)
        kept = self.kept(self.slowest.to(self.x), between) * hears[..., None]
        if self.model.shared:
            kept = kept.repeat(1, self.x.shape[0], self.x.shape[0], 1)
        echoes = (kept[:, None] * events[:, :, None]) @ sources.mT
        return echoes.flatten(3).mT @ (events * -self.slowest.expm1().to(events))

    def _ages(self, own: Tensor) -> Tensor:
        """What lies how far behind each step, itself not included: `[B,D,C,W,N]`."""
        batch, depth, width, features = self.state.recent.shape
        cell, place = self.cell, torch.arange(width, device=own.device)
        then = (place - cell[..., None]).clamp(min=0)  # cell 0 of a past is always empty
        old = _take(self.state.recent, then)
        step = torch.arange(cell.shape[1], device=cell.device)
        lag = cell[..., None] - cell[:, None] + 1
        within = (step[:, None] > step) & (lag < width)
        reach = within[..., None]
        if self.others is not None:
            old = old * self.kept(self.slowest, self.others)[:, None, :, None]
            between = (self.others[:, :, None] - self.others[:, None]).clamp(min=0)
            reach = reach * self.kept(self.slowest, between)
        shape = batch, depth, *lag.shape[1:], features
        index = (lag * within)[:, None, :, :, None].expand(shape)
        return old.scatter_add(3, index, own[:, :, None] * reach[:, None])


def _standing(due: Tensor, made: Tensor, cell: Tensor) -> Tensor:
    """`due`, plus all that earlier steps `made`, as seen from each step: `[B,D,C,W,N]`.

    On a ring of W places a due time stays where it is. So a step sums, place by place, what the
    steps before it have put there since the present last passed by. Nothing is ever subtracted.
    """
    steps, width = made.shape[2:4]
    place = torch.arange(width, device=cell.device)
    step = torch.arange(steps, device=cell.device)
    origin = functional.pad(cell[:, :-1], (1, 0))
    slot = (place[:, None] - origin[:, None]) % width  # [B,W,source]
    sources = torch.cat([due[:, :, None], made[:, :, :-1]], 2).flatten(2, 3)
    ring = _take(sources, step * width + slot)
    # Whole numbers, so the clamp gives 1 where a due time is still in a step's window, or else 0.
    reach = (slot + origin[:, None] + 1).to(due)[:, :, None]
    start = torch.where(step[:, None] >= step, cell[..., None].to(due), torch.inf)
    sums = (reach - start[:, None]).clamp(0, 1)[:, None] @ ring
    return _take(sums.flatten(2, 3), (place + cell[..., None]) % width * steps + step[:, None])


def _take(rows: Tensor, index: Tensor) -> Tensor:
    """`cells.take` for `rows` `[B,D,M,N]`."""
    index = index[:, None].expand(-1, rows.shape[1], -1, -1)
    return cells.take(rows.flatten(0, 1), index.flatten(0, 1)).unflatten(0, rows.shape[:2])
