"""A chunk as matrix products of fixed shapes: for any input, on any device, with gradients."""

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.future import cells
from laplace_nn.ops.future.model import Chunk, Model, State


class Dense(Chunk):
    """Every step meets every earlier step of the chunk, whether or not it holds an event."""

    def __init__(self, model: Model, state: State, x: Tensor, gaps: Tensor) -> None:
        super().__init__(model, state, x, gaps)
        self.events = self.own = x[:, None]  # [B,D,C,N]
        if not cells.on_grid(state.due):
            self.events = torch.stack([x, x.abs(), x.abs()], 1)
            self.own = cells.at(x, -self.phase)
        self.taught = self.events * (1 - self.slowest.exp()).to(x)
        self.ages = _pasts(state.recent, self.own, self.cell)
        self.past = cells.delay(self.ages.transpose(1, 2), self.phase).transpose(1, 2)

    def recent(self) -> Tensor:
        return self.ages[:, :, -1] + functional.pad(self.own[:, :, -1:], (0, 0, 1, self.width - 2))

    def predictions(self) -> tuple[Tensor, Tensor]:
        old = self.state.lags.flatten(3)
        if self.model.learning:
            step = torch.arange(self.x.shape[1], device=self.x.device)
            between = (self.earlier[:, None] - self.seen[:, :, None]).clamp(min=0).to(self.x)
            kept = self.kept(self.slowest.to(self.x), between) * (step[:, None] < step)[..., None]
            # [B,D,the step that taught,the step that asks,W]
            echoes = (kept[:, None] * self.events[:, :, None]) @ self.past.mT
            made = (self.events * self.kept(self.slowest, self.earlier)[:, None]) @ old
            made = made + (echoes.flatten(3).mT @ self.taught).view_as(made)
        else:
            made = self.events @ old
        made = cells.delay(made.view_as(self.past).transpose(1, 2), self.phase)
        return _standing(self.state.due, made.transpose(1, 2), self.cell).transpose(1, 2), made

    def lags(self, faded: Tensor) -> Tensor:
        retained = self.past * self.kept(self.slowest, self.since)[:, None, :, None]
        learned = retained.flatten(3).mT @ self.taught
        return faded + learned.unflatten(2, retained.shape[3:]).transpose(2, 3)

    def outcomes(self, faded: Tensor, gains: Tensor) -> Tensor:
        behind = cells.transform(self.past.transpose(1, 2), self.model.rates, self.model.table)
        return faded + torch.einsum("bct,brcsl->brtsl", self.x, behind[:, None] * gains[..., None])


def _pasts(recent: Tensor, events: Tensor, cell: Tensor) -> Tensor:
    """What lies how far behind each step, itself not included: `[B,D,C,W,N]`."""
    batch, depth, width, features = recent.shape
    place = torch.arange(width, device=cell.device)
    then = (place - cell[..., None]).clamp(min=0)  # cell 0 of a past is always empty
    old = _take(recent, then)
    step = torch.arange(cell.shape[1], device=cell.device)
    lag = cell[..., None] - cell[:, None] + 1
    within = (step[:, None] > step) & (lag < width)
    shape = batch, depth, *lag.shape[1:], features
    index = (lag * within)[:, None, :, :, None].expand(shape)
    return old.scatter_add(3, index, events[:, :, None] * within[:, None, :, :, None])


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
