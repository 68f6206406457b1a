"""Events and predictions, held by how far away they are.

A tensor of cells is `[...,D,W,N]`: for each of N symbols, W cells along time, of which cell j
lies j - 1 cells away. Time is counted in cells throughout. Everything is a sum of what was put
in, so nothing can grow, and the transform is taken only when it is read.

While all times are whole cells, D is 1: the mass. Otherwise D is 3: the mass, the absolute mass,
and the absolute mass times its offset from the middle of the cell. Their ratio gives the exact
time back. Different times that fall into one cell act as one, at their mean.
"""

import torch
from torch import Tensor

from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.system import round_like

# What is no further away than this has arrived. It is no round number, so that real times do not
# land on it, where rounding would decide.
ARRIVED = 0.00113
_LEAST_MASS = 1e-18  # less than this has no time of its own
_CACHED = 2**17  # elements
_TILE = 16  # cells
_FAINTEST = -60.0  # a smaller exponent would lead to denormal numbers


def on_grid(cells: Tensor) -> bool:
    """All times are whole cells. The shape says so, and no value need be read."""
    return cells.shape[-3] == 1


def off_grid(cells: Tensor) -> Tensor:
    """`[B,D,...]`, with the same content and D = 3."""
    if cells.shape[1] > 1:
        return cells
    return torch.cat([cells, cells.abs(), torch.zeros_like(cells)], 1)


def at(x: Tensor, offset: Tensor) -> Tensor:
    """Events `[B,C,N]` at `offset` `[B,C]` from the middle of their cells: `[B,3,C,N]`."""
    return torch.stack([x, x.abs(), x.abs() * offset[..., None].to(x)], 1)


def delay(cells: Tensor, offset: Tensor) -> Tensor:
    """Move the content a part of a cell further away. `offset` has the axes before D."""
    if on_grid(cells):
        return cells
    mass, weight, moment = cells.unbind(-3)
    return torch.stack([mass, weight, moment + weight * offset[..., None, None].to(cells)], -3)


def take(rows: Tensor, index: Tensor) -> Tensor:
    """From `rows` `[B,M,N]`, those at `index` `[B,...]`: `[B,...,N]`. Much faster than gather."""
    batch, count, width = rows.shape
    start = torch.arange(batch, device=index.device)[:, None] * count
    picked = rows.reshape(batch * count, width).index_select(
        0, (index.flatten(1) + start).flatten()
    )
    return picked.view(*index.shape, width)


def contents(cells: Tensor, now: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The mass in each cell and its distance from `now`, both `[...,W,N]`."""
    mass = cells[..., 0, :, :]
    distance = torch.arange(-1, mass.shape[-2] - 1, dtype=mass.dtype, device=mass.device)[:, None]
    if now is not None:
        distance = (distance.to(now) - now[..., None, None]).to(mass)
    if on_grid(cells):
        return mass, distance.expand_as(mass)
    return mass, distance + mean_offset(cells[..., 1, :, :], cells[..., 2, :, :])


def mean_offset(weight: Tensor, moment: Tensor) -> Tensor:
    """How far a cell's content is from its middle, from its second and third number."""
    return moment / weight.clamp(min=_LEAST_MASS)


def decays(rates: Tensor, width: int, like: Tensor) -> Tensor:
    """`exp(-s * distance)` for whole cells, and zero for what has arrived: `[W,L]`."""
    distance = torch.arange(-1, width - 1, dtype=rates.dtype, device=rates.device)[:, None]
    return round_like((-distance.clamp(min=0) * rates).exp() * (distance > 0), like)


def transform(cells: Tensor, rates: Tensor, table: Tensor, now: Tensor | None = None) -> Tensor:
    """The Laplace transform of what has not arrived by `now`: `[...,N,L]`.

    `table` is `decays(rates)`. On the grid `now` must be zero.
    """
    if on_grid(cells):
        return (table.T @ cells[..., 0, :, :]).mT
    mass, distance = (part.mT.contiguous() for part in contents(cells, now))
    mass = mass * (distance > ARRIVED)
    if on_host(mass, distance, rates) and not any(v.requires_grad for v in (distance, rates)):
        return _occupied(mass, distance, rates.to(mass))
    exponent = (distance.clamp(min=0)[..., None] * -rates.to(mass)).clamp(min=_FAINTEST)
    return (mass[..., None, :] @ exponent.exp())[..., 0, :]


def _occupied(mass: Tensor, distance: Tensor, rates: Tensor) -> Tensor:
    """The transform of `[...,W]`, summed over only those cells that hold anything."""
    cell, count = mass.flatten().nonzero()[:, 0], mass.shape[:-1].numel()
    total = transform_list(
        cell // mass.shape[-1], count, mass.take(cell), distance.take(cell), rates
    )
    return total.view(*mass.shape[:-1], len(rates))


def transform_list(
    owner: Tensor, count: int, mass: Tensor, distance: Tensor, rates: Tensor
) -> Tensor:
    """The transform `[count,L]` of masses `[E]`, each of which belongs to an `owner`."""
    total, size = mass.new_zeros(count, len(rates)), _CACHED // len(rates) + 1
    for start in range(0, len(mass), size):
        part = slice(start, start + size)
        terms = torch.outer(distance[part], -rates).clamp_(min=_FAINTEST).exp_()
        total.index_add_(0, owner[part], terms.mul_(mass[part, None]))
    return total


def transform_later(
    cells: Tensor, which: Tensor, now: Tensor, rates: Tensor, table: Tensor
) -> Tensor:
    """`transform` of `cells[which]` at `now`, which are both `[P]`. It reads their values.

    On the grid, neighbouring times share one transform of all that lies beyond their tile.
    """
    if not on_grid(cells):
        return transform(cells[which], rates, table, now)
    width, waited = cells.shape[2], now.long()
    tile = min(_TILE, width - 2)
    starts, shared = (which * width + waited // tile * tile).unique_consecutive(return_inverse=True)
    place = torch.arange(width + tile, device=now.device)
    rows = (starts[:, None] % width + place).clamp(max=width - 1)
    window = take(cells.flatten(0, 2)[None], (starts[:, None] // width * width + rows)[None])[0]
    window *= (starts[:, None] % width + place < width)[..., None]
    beyond = window[:, tile:].mT @ table
    ahead = (place[: tile + 2] - waited[:, None] % tile).clamp(min=0)
    far = beyond.index_select(0, shared).mul_(table[ahead[:, -1:]])
    return far.baddbmm_(window[:, : tile + 2].index_select(0, shared).mT, table[ahead])
