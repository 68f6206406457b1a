"""Weights as a sorted list of the entries that are not zero."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from laplace_nn.ops.system import NEGLIGIBLE


@dataclass(frozen=True)
class Table:
    """A sparse `[*sizes,K]`, whose first axes are the set of weights and the source."""

    sizes: tuple[int, ...]
    keys: Tensor  # [E], the flat index of each entry, rising
    values: Tensor  # [E,K]

    @classmethod
    def unpack(cls, packed: Tensor, sizes: tuple[int, ...]) -> Self:
        """The inverse of `pack`. `sizes` leaves out the first axis."""
        rows, sets = packed.flatten(0, 1), len(packed)
        keys = torch.arange(sets, device=packed.device).repeat_interleave(packed.shape[1])
        for axis, size in enumerate(sizes):
            keys = keys * size + rows[:, axis].long()
        table = cls((sets, *sizes), keys, rows[:, len(sizes) :])
        return table.only(table.values.abs().amax(1) > 0)

    def pack(self) -> Tensor:
        """One tensor `[sets,E,indices + K]`, in which shorter sets are filled up with zeros."""
        table = self.only(self.values.abs().amax(1) > NEGLIGIBLE)
        group, *indices = table.indices()
        rows = torch.cat([torch.stack(indices, 1).to(table.values), table.values], 1)
        if self.sizes[0] == 1:
            return rows[None]
        counts = torch.bincount(group, minlength=self.sizes[0])
        packed = rows.new_zeros(len(counts), int(counts.max()), rows.shape[1])
        packed[group, ranges(torch.zeros_like(counts), counts)[1]] = rows
        return packed

    def indices(self) -> list[Tensor]:
        """Where each entry stands on each axis."""
        return unravel(self.keys, self.sizes)

    def only(self, kept: Tensor) -> Self:
        """The entries where the boolean `kept` `[E]` is true."""
        return self if kept.all() else replace(self, keys=self.keys[kept], values=self.values[kept])

    def sources(self) -> Tensor:
        """Each entry's place in `[sets * sources]`."""
        return self.keys // math.prod(self.sizes[2:])

    def of(self, sources: Tensor) -> tuple[Tensor, Tensor]:
        """All entries of each of the flat `sources`, as from `ranges`."""
        span = math.prod(self.sizes[2:])
        return ranges(*(torch.searchsorted(self.keys, (sources + i) * span) for i in (0, 1)))

    def update(self, kept: Tensor, keys: Tensor, values: Tensor) -> Self:
        """Scale each source's entries by `kept` `[sets * sources,R]`, and add new ones.

        Each of the R factors takes an equal part of the K values.
        """
        distinct, which = keys.unique(return_inverse=True)
        place = torch.searchsorted(self.keys, distinct)
        new = torch.searchsorted(self.keys, distinct, right=True) == place
        place += new.cumsum(0) - new.long()
        old = torch.ones(len(self.keys) + int(new.sum()), dtype=torch.bool, device=keys.device)
        old[place[new]] = False
        moved = old.nonzero()[:, 0]
        merged = keys.new_empty(len(old)).index_copy_(0, moved, self.keys)
        total = values.new_zeros(len(old), values.shape[1]).index_copy_(0, moved, self.values)
        table = replace(self, keys=merged.index_copy_(0, place, distinct), values=total)
        total.unflatten(1, (kept.shape[1], -1)).mul_(kept[table.sources(), :, None])
        total.index_add_(0, place[which], values)
        return table


def spread(packed: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """A packed table as `[sets,*sizes,K]`. Unlike a `Table`, it reads no values."""
    index = ravel(sizes, *packed[..., : len(sizes)].long().unbind(2))
    values = packed[..., len(sizes) :]
    whole = values.new_zeros(packed.shape[0], math.prod(sizes), values.shape[2])
    return whole.scatter_add_(1, index[..., None].expand_as(values), values).unflatten(1, sizes)


def ravel(sizes: tuple[int, ...], *indices: Tensor) -> Tensor:
    """The flat index, from one on each axis."""
    keys = indices[0]
    for size, index in zip(sizes[1:], indices[1:], strict=True):
        keys = keys * size + index
    return keys


def unravel(keys: Tensor, sizes: tuple[int, ...]) -> list[Tensor]:
    """The inverse of `ravel`."""
    indices = []
    for size in sizes[:0:-1]:
        rest = keys // size
        indices.append(keys - rest * size)
        keys = rest
    return [keys, *indices[::-1]]


def ranges(start: Tensor, stop: Tensor) -> tuple[Tensor, Tensor]:
    """All of `range(start[i], stop[i])` in a row: each one's i, and its value."""
    lengths = stop - start
    owner = torch.repeat_interleave(lengths)
    shift = (stop - lengths.cumsum(0)).index_select(0, owner)
    return owner, torch.arange(len(owner), device=owner.device) + shift


def totals(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """The sum of the `values` `[E,...]` in each of `count` groups."""
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, groups, values)
