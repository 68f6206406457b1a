"""Weights as a sorted list of the entries that are not zero."""

import math

import torch
from torch import Tensor

from laplace_nn.ops.system import NEGLIGIBLE

_AT_ONCE = 2**14  # entries that `pack` copies


class Table:
    """A sparse `[sets,*sizes,K]` while a call works on it. The first of `sizes` is the source.

    It is made from what `pack` gives, and never writes to that. The entries are numbered in the
    order of their keys, but their values stay where they were first put.
    """

    def __init__(self, packed: Tensor, sizes: tuple[int, ...]) -> None:
        rows, self.sizes = packed.flatten(0, 1), (len(packed), *sizes)
        group = torch.arange(len(packed), device=rows.device).repeat_interleave(packed.shape[1])
        self.keys = ravel(self.sizes, group, *rows[:, : len(sizes)].long().unbind(1))
        self._places = torch.arange(len(rows), device=rows.device)
        self._store = self._room = rows[:, len(sizes) :]
        self._borrowed = True
        self._drop_empty()

    def pack(self) -> Tensor:
        """One tensor `[sets,E,indices + K]`, in which shorter sets are filled up with zeros."""
        self._drop_empty()
        group, *indices = self.indices()
        counts = torch.bincount(group, minlength=self.sizes[0])
        longest, rank = int(counts.max()), ranges(torch.zeros_like(counts), counts)[1]
        packed = self._store.new_zeros(len(counts), longest, len(indices) + self._store.shape[1])
        for start in range(0, len(group), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            where = torch.stack([index[part] for index in indices], 1).to(packed)
            rows = torch.cat([where, self.values(part)], 1)
            packed.flatten(0, 1).index_copy_(0, group[part] * longest + rank[part], rows)
        return packed

    def values(self, entries: Tensor | slice = slice(None)) -> Tensor:
        """A copy of those entries' values, `[entries,K]`."""
        return self._store.index_select(0, self._places[entries])

    def indices(self) -> list[Tensor]:
        """Where each entry stands on each axis."""
        return unravel(self.keys, self.sizes)

    def sources(self) -> Tensor:
        """Each entry's place in `[sets * sources]`."""
        return self.keys // math.prod(self.sizes[2:])

    def of(self, sources: Tensor) -> tuple[Tensor, Tensor]:
        """All entries of each of the flat `sources`, as from `ranges`."""
        span = math.prod(self.sizes[2:])
        return ranges(*(torch.searchsorted(self.keys, (sources + i) * span) for i in (0, 1)))

    def erase(self, sets: Tensor) -> None:
        """Empty the sets where the boolean `sets` is true."""
        self._keep(~sets[self.keys // math.prod(self.sizes[1:])])

    def update(self, kept: Tensor, keys: Tensor, values: Tensor) -> None:
        """Scale each source's entries by `kept` `[sets * sources,R]`, and add to those at `keys`.

        Each of the R factors takes an equal part of the K values.
        """
        distinct, which = keys.unique(return_inverse=True)
        entry = torch.searchsorted(self.keys, distinct)
        new = torch.searchsorted(self.keys, distinct, right=True) == entry
        places = self._grow(int(new.sum()))
        factors = kept.new_zeros(len(self._store), kept.shape[1])
        factors.index_copy_(0, self._places, kept.index_select(0, self.sources()))
        self._store.unflatten(1, (kept.shape[1], -1)).mul_(factors[..., None])

        entry += new.cumsum(0) - new.long()
        fresh = torch.zeros(len(self.keys) + len(places), dtype=torch.bool, device=keys.device)
        fresh[entry[new]] = True
        self.keys, self._places = (
            old.new_empty(len(fresh)).masked_scatter_(~fresh, old).masked_scatter_(fresh, added)
            for old, added in ((self.keys, distinct[new]), (self._places, places))
        )
        self._store.index_add_(0, self._places[entry][which], values)

    def _grow(self, count: int) -> Tensor:
        """The places of `count` more rows of zeros."""
        used, (room, width) = len(self._store), self._room.shape
        if self._borrowed or used + count > room:
            # Spare room costs nothing until it is written to, and each move leaves a hole.
            self._room, self._borrowed = self._store.new_empty(4 * used + count, width), False
            self._room[:used] = self._store
        self._store = self._room[: used + count]
        self._store[used:] = 0
        return torch.arange(used, used + count, device=self.keys.device)

    def _drop_empty(self) -> None:
        largest = torch.maximum(self._store.amax(1), -self._store.amin(1))
        self._keep(largest[self._places] > NEGLIGIBLE)

    def _keep(self, entries: Tensor) -> None:
        if not entries.all():
            self.keys, self._places = self.keys[entries], self._places[entries]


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
